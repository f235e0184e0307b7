"""The local step against its alternatives. Each ratio is measured side by side in this run."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from sklearn.datasets import load_breast_cancer

from sadmm_flwr import SADMM, CasadiProblem, NetworkProblem, Result, SADMMClient, simulate
from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.problems.problem import Problem
from simulations.common import (
    median_seconds,
    paper_data,
    parse,
    print_table,
    standardize,
)
from simulations.rounds import fit

Rows = Iterator[list[Any]]
SITE_ROWS = 2392


def compare(work: str, ours: float, theirs: float) -> list[Any]:
    return [work, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:,.1f}×"]


def casadi_loss(x: ca.MX, features: Array, targets: Array, hidden: int) -> ca.MX:
    weights, biases, outputs, offset = ca.vertsplit(
        x, [0, 4 * hidden, 5 * hidden, 6 * hidden, x.numel()]
    )
    inner = ca.DM(features) @ ca.reshape(weights, 4, hidden) + ca.repmat(biases.T, len(features), 1)
    return ca.sumsqr(1 / (1 + ca.exp(-inner)) @ outputs + offset - targets)


def derivatives(directory: Path | None) -> Rows:
    features, targets = (values[:SITE_ROWS] for values in paper_data("ccpp", directory)[:2])
    for hidden in (5, 30):
        problem = NetworkProblem(features, targets, hidden=[hidden])
        x, at = ca.MX.sym("x", problem.size), problem.start()
        loss = casadi_loss(x, features, targets, hidden)
        whole = ca.Function("whole", [x], [*ca.hessian(loss, x), loss])
        np.testing.assert_allclose(problem.hessian(at)[2], whole(at)[0].full(), atol=1e-8)
        ours = median_seconds(lambda: problem.hessian(at), 50)  # noqa: B023
        theirs = median_seconds(lambda: whole(at), 15)  # noqa: B023
        yield compare(f"Loss, gradient and Hessian, n = {problem.size}", ours, theirs)


class PlainMap(Problem):
    """CasADi's per-sample derivatives, mapped over the rows and summed."""

    def __init__(self, x: ca.SX, sample: ca.SX, loss: ca.SX, data: Array) -> None:
        self.shapes, self.rows, self._data = [(x.numel(),)], len(data), ca.DM(data.T)
        hessian, gradient = ca.hessian(loss, x)
        self._orders = [
            ca.Function("f", [x, sample], [loss, gradient, hessian][:count]).map(
                "sum", "serial", len(data), [0], list(range(count))
            )
            for count in (1, 2, 3)
        ]

    def loss(self, x: Array) -> float:
        return float(self._orders[0](x, self._data))

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = self._orders[1](x, self._data)
        return float(loss), gradient.full().ravel()

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = self._orders[2](x, self._data)
        return float(loss), gradient.full().ravel(), hessian.full()

    def hessian_operator(self, x: Array) -> Any:
        return self.hessian(x)[2].dot


def own_model(directory: Path | None) -> Rows:
    for size in (24, 60):
        generator, x, row = (
            np.random.default_rng(0),
            ca.SX.sym("x", size),
            ca.SX.sym("row", size + 1),
        )
        features = generator.normal(size=(6000, size))
        data = np.c_[features, generator.poisson(np.exp(features @ generator.normal(0, 0.1, size)))]
        loss = ca.exp(ca.dot(x, row[:-1])) - row[-1] * ca.dot(x, row[:-1])
        ours, theirs = (
            median_seconds(lambda: fit([build(x, row, loss, data[i::3]) for i in range(3)], 200), 3)  # noqa: B023
            for build in (CasadiProblem.from_samples, PlainMap)
        )
        yield compare(
            f"A Poisson fit by `from_samples`, n = {size}, against the plain map", ours, theirs
        )


def against_dask_glm(directory: Path | None) -> Rows:
    import dask
    import dask.array as da
    from dask_glm.algorithms import admm

    raw, labels = load_breast_cancer(return_X_y=True)
    features, parts = standardize(raw), np.array_split(np.arange(len(labels)), 4)
    pooled = NetworkProblem(features, labels, loss="logistic", bias=False)

    def sparse(**options: Any) -> Result:
        problems = [
            NetworkProblem(features[i], labels[i], loss="logistic", bias=False) for i in parts
        ]
        return simulate(SADMM(l1=1.0, **options), list(map(SADMMClient, problems)), 300)

    optimum = sparse(method="newton", tol=1e-13).objective
    assert optimum is not None

    def gap(x: Array) -> float:
        return (pooled.loss(x) + np.abs(x).sum()) / optimum - 1

    chunks = tuple(map(len, parts))
    arrays = da.from_array(features, (chunks, -1)), da.from_array(labels, (chunks,))
    dask.config.set(scheduler="synchronous")  # its fastest on so little data

    def attempt(limit: int, **setting: float) -> tuple[float, Array]:
        started, never = time.process_time(), {"abstol": 0.0, "reltol": 0.0, "normalize": False}
        found = admm(*arrays, regularizer="l1", lamduh=1.0, max_iter=limit, **never, **setting)
        return time.process_time() - started, found

    # The setting that is ahead after 100 iterations, and then the fewest that reach the gap.
    grid = [
        {"rho": r, "over_relax": a} for r in (0.1, 0.2, 0.4, 0.7, 1, 2) for a in (1, 1.5, 1.8, 1.95)
    ]
    setting = min(grid, key=lambda setting: gap(attempt(100, **setting)[1]))
    low, limit = 0, 512
    while limit - low > 1:
        middle = (low + limit) // 2
        low, limit = (
            (low, middle) if gap(attempt(middle, **setting)[1]) <= 1e-8 else (middle, limit)
        )
    theirs, found = attempt(limit, **setting)
    for method in ("newton", "sadmm"):
        ours = median_seconds(lambda: sparse(method=method), 5)  # noqa: B023
        gaps = (
            f"gaps {abs(gap(flatten(sparse(method=method).parameters))):.0e} and {gap(found):.0e}"
        )
        yield compare(
            f"ℓ1 logistic, {method} against dask-glm's {limit} iterations at {setting} ({gaps})",
            ours,
            theirs,
        )


def main() -> None:
    parts = {part.__name__: part for part in (derivatives, own_model, against_dask_glm)}
    arguments = parse(__doc__, parts)
    rows = (row for name in arguments.only for row in parts[name](arguments.data))
    print_table(["Work", "Ours", "Theirs", "Ratio"], rows)


if __name__ == "__main__":
    main()
