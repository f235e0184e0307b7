"""Solves an economic dispatch, in which the plants must meet each hour's demand at least cost."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import FixedTotal, MessageSADMM

DEMAND = np.array([250.0, 380.0, 560.0, 720.0, 610.0, 400.0])
INITIAL = [np.zeros(len(DEMAND))]
OPTIONS: dict[str, Any] = {"coupling": FixedTotal(DEMAND)}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    print(result.status, "prices:", result.prices, "output:", result.allocations)
