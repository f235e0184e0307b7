"""Finds the mixing weights that fit all sites best and meet every site's private constraints."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

INITIAL = [np.zeros(5)]
OPTIONS: dict[str, Any] = {"on_active_change": "qp"}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    print(result.status, "weights:", result.parameters[0].round(4))
