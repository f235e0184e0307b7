"""Runs the server of the paper's Algorithm 1, on an MLP with an ℓ1 penalty.

It prints each round's residuals, and how many sites solved exactly, took the predictor, and needed
correctors. The sites are clients/sadmm.py.
"""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

SHAPES = [(5, 10), (5,), (1, 5), (1,)]  # These are the two layers' weights and biases.
INITIAL = [np.random.default_rng(k).normal(0, 0.3, shape) for k, shape in enumerate(SHAPES)]
OPTIONS: dict[str, Any] = {
    "rho": 40.0,  # This is the paper's ρ. A fixed value selects Algorithm 1.
    "l1": 8.0,  # This is the paper's ω.
    "switch_radius": 0.1,  # A site solves exactly while it is further than this R from x_0.
    "stationarity_tolerance": 0.01,  # It takes correctors while its error is above this D.
    "tol": 0.01,
}


def print_round(record: dict[str, Any]) -> None:
    """Print a line with a round's residuals, and the kinds of step that the sites took."""
    if record["primal_residual"] is not None:  # The last rounds only check the result.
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
