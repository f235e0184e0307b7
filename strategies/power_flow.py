"""Solves the AC optimal power flow of the IEEE 14-bus grid, which is divided into four areas."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

BOUNDARY_BUSES = [2, 3, 4, 5, 6, 7, 9, 10, 11, 13, 14]
# The areas share the angles of these buses, followed by their voltages.
INITIAL = [np.repeat([0.0, 1.0], len(BOUNDARY_BUSES))]
OPTIONS: dict[str, Any] = {}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=200).details
    print(result.status, "cost an hour:", result.objective)
    angles, voltages = result.parameters[0].reshape(2, -1)
    for bus, angle, voltage in zip(BOUNDARY_BUSES, angles, voltages, strict=True):
        print(f"bus {bus}: {voltage:.4f} per unit at {np.degrees(angle):.2f} degrees")
