"""Fits a sparse linear model on basis functions, which each site applies to its own inputs."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

INITIAL = [np.zeros((1, 12)), np.zeros(1)]
OPTIONS: dict[str, Any] = {"l1": 8.0}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    print(result.status, "weights:", result.parameters[0].round(3))
