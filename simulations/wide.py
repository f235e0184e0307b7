"""Lasso and ℓ1-logistic fits with far more columns than rows, beside pooled solvers."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import skglm
from sklearn.linear_model import Lasso, LogisticRegression

from sadmm_flwr import NetworkProblem
from sadmm_flwr.common.arrays import Array
from simulations.common import parse, print_table
from simulations.rounds import fit

SEED = 7  # seed 0 chose the constants
BLOCK, TRUE_INPUTS = 20, 20
# Rows, columns, and the penalty as a share of the least that leaves no coefficient.
SIZES = {"small": (200, 2000, (0.1, 0.01)), "large": (500, 20_000, (0.1,))}


def data(rows: int, columns: int, loss: str) -> tuple[Array, Array]:
    """Blocks of inputs are correlated at 0.9."""
    generator = np.random.default_rng(SEED)
    features = np.sqrt(0.1) * generator.normal(size=(rows, columns))
    features += np.sqrt(0.9) * generator.normal(size=(rows, columns // BLOCK)).repeat(BLOCK, 1)
    used = features[:, generator.choice(columns, TRUE_INPUTS, replace=False)]
    targets = used @ generator.normal(0, 1.5, TRUE_INPUTS) + generator.normal(size=rows)
    return features, targets if loss == "squared" else 1.0 * (targets > 0)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def peers(rows: int, loss: str, l1: float) -> tuple[Any, Any]:
    """scikit-learn's and skglm's, with tolerances that find the support."""
    if loss == "squared":
        alpha = l1 / (2 * rows)
        return Lasso(alpha, tol=1e-8, max_iter=10**5), skglm.Lasso(alpha, tol=1e-8, max_iter=500)
    # liblinear penalises the intercept, but hardly so if its input is large.
    options = {"solver": "liblinear", "intercept_scaling": 1e3, "tol": 1e-6, "random_state": 0}
    return (
        LogisticRegression(l1_ratio=1, C=1 / l1, **options),
        skglm.SparseLogisticRegression(l1 / rows, tol=1e-8, max_iter=500),
    )


def cases(rows: int, columns: int, shares: tuple[float, ...]) -> Iterator[list[Any]]:
    for loss in ("squared", "logistic"):
        features, targets = data(rows, columns, loss)
        by_column = np.asfortranarray(features)  # as the peers want them
        largest = np.abs((targets - targets.mean()) @ features).max() * (1 + (loss == "squared"))
        peers(rows, loss, 0.5 * largest)[1].fit(by_column, targets)  # compiles skglm
        for share in shares:
            l1 = share * largest
            theirs = [timed(peer.fit, by_column, targets) for peer in peers(rows, loss, l1)]
            support = theirs[1][0].coef_.ravel() != 0
            for count in (4, 16):
                ends = np.cumsum(np.linspace(1, 5, count))
                cuts = (rows * ends[:-1] / ends[-1]).astype(int)
                parts = np.split(np.argsort(targets, kind="stable"), cuts)
                row: list[Any] = [f"{rows} × {columns:,}, {loss}, {share}", count, support.sum()]
                for method in ("sadmm", "newton"):
                    sites = [NetworkProblem(features[i], targets[i], loss=loss) for i in parts]
                    result, seconds = timed(fit, sites, 200, l1=l1, method=method)
                    wrong = np.count_nonzero((result.parameters[0][0] != 0) != support)
                    fault = f" ({result.status}, {wrong} wrong)"
                    sound = result.status == "converged" and not wrong
                    row.append(f"{result.rounds}, {seconds:.2f} s{'' if sound else fault}")
                yield row + [f"{seconds:.2f} s" for _, seconds in theirs]


def main() -> None:
    arguments = parse(__doc__, SIZES)
    header = ["Size, loss, λ/λmax", "Sites", "Support", "sadmm", "newton", "scikit-learn", "skglm"]
    print_table(header, (row for name in arguments.only for row in cases(*SIZES[name])))


if __name__ == "__main__":
    main()
