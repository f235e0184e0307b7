"""The server of the paper's Algorithm 1, on an MLP with an ℓ1 penalty.

It prints each round's residuals, and how many sites solved exactly, took the predictor, and needed
correctors. The sites are clients/sadmm.py.
"""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

SHAPES = [(5, 10), (5,), (1, 5), (1,)]  # the weights and biases of the two layers
INITIAL = [np.random.default_rng(k).normal(0, 0.3, shape) for k, shape in enumerate(SHAPES)]
OPTIONS: dict[str, Any] = {
    "rho": 40.0,  # ρ. To fix it is what selects Algorithm 1.
    "l1": 8.0,  # ω
    "switch_radius": 0.1,  # R: a site solves exactly while it is further than this from x_0
    "stationarity_tolerance": 0.01,  # D: it takes correctors while its error is larger than this
    "tol": 0.01,
}


def print_round(record: dict[str, Any]) -> None:
    if record["primal_residual"] is not None:  # the last rounds only check the result
        print(
            f"round {record['round']:3}"
            f"  primal residual {record['primal_residual']:.2e}"
            f"  dual residual {record['dual_residual']:.2e}"
            f"  exact solves {record['exact_solves']}"
            f"  predictors {record['sensitivity_steps']}"
            f"  correctors {record['correctors']}"
        )


app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, on_round=print_round, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    zeros = sum(np.count_nonzero(array == 0) for array in result.parameters)
    print(f"{result.algorithm}: {result.status} after {result.rounds} rounds")
    print(f"The objective is {result.objective:.6g}, and {zeros} weights are exactly zero.")
