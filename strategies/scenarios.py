"""Finds the first feed of a reactor that is best over several scenarios for its reaction rate."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

INITIAL = [np.array([0.5])]
OPTIONS: dict[str, Any] = {}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=100).details
    print(result.status, "first feed:", result.parameters[0].round(4), "cost:", result.objective)
