"""Compares lasso and ℓ1-logistic fits of far more columns than rows with pooled solvers."""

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

SEED = 7  # The constants of the working sets were tuned on the seeds 0 to 2.
BLOCK = 20  # the number of inputs in each correlated block
TRUE_INPUTS = 20
# Each size has its rows, its columns, and ℓ1 weights as shares of the one that zeroes the model.
SIZES = {"small": (200, 2000, (0.1, 0.01)), "large": (500, 20_000, (0.1,))}


def data(rows: int, columns: int, loss: str) -> tuple[Array, Array]:
    """Draw features that are correlated at 0.9 within blocks, and targets that use a few."""
    generator = np.random.default_rng(SEED)
    features = np.sqrt(0.1) * generator.normal(size=(rows, columns))
    features += np.sqrt(0.9) * generator.normal(size=(rows, columns // BLOCK)).repeat(BLOCK, 1)
    used = features[:, generator.choice(columns, TRUE_INPUTS, replace=False)]
    targets = used @ generator.normal(0, 1.5, TRUE_INPUTS) + generator.normal(size=rows)
    return features, targets if loss == "squared" else 1.0 * (targets > 0)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Call `function`, and return its result and the processor time that it took."""
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def peers(rows: int, loss: str, l1: float) -> tuple[Any, Any]:
    """Return scikit-learn's and skglm's estimators, with tolerances that find the support."""
    if loss == "squared":
        alpha = l1 / (2 * rows)
        return Lasso(alpha, tol=1e-8, max_iter=10**5), skglm.Lasso(alpha, tol=1e-8, max_iter=500)
    # liblinear penalises the intercept, but hardly so if its input is large.
    options = {"solver": "liblinear", "intercept_scaling": 1e3, "tol": 1e-6, "random_state": 0}
    return (
        LogisticRegression(l1_ratio=1, C=1 / l1, **options),
        skglm.SparseLogisticRegression(l1 / rows, tol=1e-8, max_iter=500),
    )


def uneven_sorted_parts(targets: Array, count: int) -> list[Array]:
    """Sort the rows by target, and split their indices over `count` sites of growing size."""
    ends = np.cumsum(np.linspace(1, 5, count))
    cuts = (len(targets) * ends[:-1] / ends[-1]).astype(int)
    return np.split(np.argsort(targets, kind="stable"), cuts)


def federated_cell(sites: list[NetworkProblem], l1: float, method: str, support: Array) -> str:
    """Fit the sites, and return the rounds and seconds, with a note if `support` is not found."""
    result, seconds = timed(fit, sites, 200, l1=l1, method=method)
    wrong = np.count_nonzero((result.parameters[0][0] != 0) != support)
    cell = f"{result.rounds}, {seconds:.2f} s"
    if wrong or result.status != "converged":
        cell += f" ({result.status}, {wrong} wrong)"
    return cell


def cases(rows: int, columns: int, shares: tuple[float, ...]) -> Iterator[list[Any]]:
    """Yield the table's row for each loss, ℓ1 weight and number of sites, at one size."""
    for loss in ("squared", "logistic"):
        features, targets = data(rows, columns, loss)
        by_column = np.asfortranarray(features)  # The pooled solvers are fastest in this order.
        largest_l1 = np.abs((targets - targets.mean()) @ features).max()
        if loss == "squared":
            largest_l1 *= 2
        peers(rows, loss, 0.5 * largest_l1)[1].fit(by_column, targets)  # This compiles skglm.
        for share in shares:
            l1 = share * largest_l1
            pooled = [timed(peer.fit, by_column, targets) for peer in peers(rows, loss, l1)]
            support = pooled[1][0].coef_.ravel() != 0
            for count in (4, 16):
                parts = uneven_sorted_parts(targets, count)
                row: list[Any] = [f"{rows} × {columns:,}, {loss}, {share}", count, support.sum()]
                for method in ("sadmm", "newton"):
                    sites = [NetworkProblem(features[i], targets[i], loss=loss) for i in parts]
                    row.append(federated_cell(sites, l1, method, support))
                yield row + [f"{seconds:.2f} s" for _, seconds in pooled]


def main() -> None:
    arguments = parse(__doc__, SIZES)
    header = ["Size, loss, λ/λmax", "Sites", "Support", "sadmm", "newton", "scikit-learn", "skglm"]
    print_table(header, (row for name in arguments.only for row in cases(*SIZES[name])))


if __name__ == "__main__":
    main()
