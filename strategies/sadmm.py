"""Runs the server of the paper's Algorithm 1, on an MLP with an ℓ1 penalty.

Algorithm 1 is sensitivity-assisted ADMM. In each round a site either solves its problem exactly, or
updates its last solution by Newton steps: one predictor, and correctors if they are needed. The
server prints how many of each the sites took, and the residuals, which fall to zero as the run
converges. The sites are clients/sadmm.py.

The example differs from the printed algorithm mainly in these ways:

- A site reuses the Hessian M for as long as its steps converge quickly. `fresh_hessian=True`
  evaluates it for every step, as the paper does.
- Biases are not penalised. `penalize_bias=True` penalises them too, as the paper does.
- A site's first round is always an exact solve, whatever `switch_radius` is, since the predictor
  needs a solution to start from.
"""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM

SHAPES = [(5, 10), (5,), (1, 5), (1,)]  # These are the two layers' weights and biases.
INITIAL = [np.random.default_rng(k).normal(0, 0.3, shape) for k, shape in enumerate(SHAPES)]
OPTIONS: dict[str, Any] = {
    "rho": 40.0,  # This is the paper's ρ, ADMM's weight. A fixed value selects Algorithm 1.
    "l1": 8.0,  # This is the paper's ω, the weight of the ℓ1 penalty.
    "switch_radius": 0.1,  # A site solves exactly while it is further than this R from x_0.
    "stationarity_tolerance": 0.01,  # It takes correctors while its error is above this D.
    "tol": 0.01,
}


def print_round(record: dict[str, Any]) -> None:
    """Print a line with how far a round is from convergence, and the steps that the sites took.

    The primal residual measures the sites' disagreement with the server's model, and the dual
    residual measures how far their solutions have moved since the last round.
    """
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
