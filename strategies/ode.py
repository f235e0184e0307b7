"""Labs fit the rate constants of an ODE model together."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

INITIAL = [np.array([0.0, -0.5])]  # logarithms; the order of the rates picks the branch
OPTIONS: dict[str, Any] = {"method": "sadmm"}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    print(result.status, "rates:", np.exp(result.parameters[0]).round(4))
