"""The local step against its alternatives. Each ratio is measured side by side in this run."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from sklearn.datasets import load_breast_cancer

from sadmm_flwr import SADMM, NetworkProblem, Result, SADMMClient, simulate
from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.methods.iteration import Admm
from sadmm_flwr.paper.experiments import published_start
from simulations.common import median_seconds, paper_data, parse, print_table, standardize, total

Rows = Iterator[list[Any]]
ROUNDS, RHO, SITE_ROWS = 200, 100.0, 2392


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


def power_plant(directory: Path | None) -> Rows:
    features, targets, network = paper_data("ccpp", directory)
    parts, pooled = (
        np.array_split(np.arange(len(targets)), 4),
        NetworkProblem(features, targets, **network),
    )
    start = published_start("ccpp", pooled.network, 0)

    def run(**options: Any) -> list[float]:
        problems = [NetworkProblem(features[i], targets[i], **network) for i in parts]
        strategy = SADMM(
            rho=RHO, l1=1.0, penalize_bias=True, tol=0, initial_parameters=start, **options
        )
        result = simulate(strategy, list(map(SADMMClient, problems)), ROUNDS)
        seconds = total(result, "client_seconds")
        return [seconds, pooled.metrics(flatten(result.parameters))["mse"]]

    paper = {"stationarity_tolerance": 0.01 * SITE_ROWS}  # its D
    ours, exact, automatic = np.median(
        [[run(**paper), run(method="admm"), run()] for _ in range(7)], axis=0
    )
    mse = f"MSE {ours[1]:.4f} and {exact[1]:.4f}"
    yield compare(f"Client time against warm IPOPT ADMM ({mse})", ours[0], exact[0])
    yield compare(
        f"The same, with the automatic D (MSE {automatic[1]:.4f})", automatic[0], exact[0]
    )

    x, anchor, solving = ca.MX.sym("x", 31), flatten(start), 0.0
    for rows in parts:
        terms = (casadi_loss(x, features[[row]], targets[[row]], 5) for row in rows)
        nlp = {"x": x, "f": sum(terms) + RHO / 2 * ca.sumsqr(x - anchor)}
        solver = ca.nlpsol(
            "cold", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        )
        solving += median_seconds(lambda: solver(x0=0), 1)  # noqa: B023
    yield compare(
        "Client time against the paper's ADMM (one round, extrapolated)", ours[0], ROUNDS * solving
    )


def against_dask_glm(directory: Path | None) -> Rows:
    import dask.array as da
    from dask_glm.algorithms import admm

    raw, labels = load_breast_cancer(return_X_y=True)
    features, parts = standardize(raw), np.array_split(np.arange(len(labels)), 4)
    pooled = NetworkProblem(features, labels, loss="logistic", bias=False)

    def fit(**options: Any) -> Result:
        problems = [
            NetworkProblem(features[i], labels[i], loss="logistic", bias=False) for i in parts
        ]
        return simulate(SADMM(l1=1.0, **options), list(map(SADMMClient, problems)), 300)

    optimum = fit(method="newton", tol=1e-13).objective
    assert optimum is not None

    def gap(x: Array) -> float:
        return (pooled.loss(x) + np.abs(x).sum()) / optimum - 1

    chunks = tuple(map(len, parts))
    arrays = da.from_array(features, (chunks, -1)), da.from_array(labels, (chunks,))
    # dask-glm gets the first of these limits that is enough, and only that run is counted.
    for limit in (25, 50, 75, 100, 125, 150, 200, 250, 350, 500, 1000):
        started = time.perf_counter()
        found = admm(
            *arrays,
            regularizer="l1",
            lamduh=1.0,
            normalize=False,
            max_iter=limit,
            abstol=1e-12,
            reltol=1e-12,
        )
        theirs = time.perf_counter() - started
        if gap(found) <= 1e-8:
            break
    for method in ("newton", "sadmm"):
        ours = median_seconds(lambda: fit(method=method), 5)  # noqa: B023
        gaps = f"gaps {abs(gap(flatten(fit(method=method).parameters))):.0e} and {gap(found):.0e}"
        yield compare(
            f"ℓ1 logistic, {method} against dask-glm's {limit} iterations ({gaps})", ours, theirs
        )


def overhead(directory: Path | None) -> Rows:
    features, targets, network = paper_data("ccpp", directory)
    step, collector = Admm.step, [0.0]

    def timed_step(*arguments: Any) -> Any:
        started = time.perf_counter()
        record = step(*arguments)
        collector[0] += time.perf_counter() - started
        return record

    Admm.step = timed_step  # type: ignore[method-assign, assignment]
    sites = [
        SADMMClient(NetworkProblem(features[i::4], targets[i::4], **network)) for i in range(4)
    ]
    started = time.perf_counter()
    result = simulate(SADMM(l1=1.0, tol=0), sites, ROUNDS)
    whole, arithmetic = (
        time.perf_counter() - started,
        total(result, "client_seconds") + collector[0],
    )
    Admm.step = step  # type: ignore[method-assign]
    extra = f"+{1e3 * (whole - arithmetic) / (4 * ROUNDS):.2f} ms a client and round"
    yield [
        "A whole `local` run against its arithmetic",
        f"{whole:.3g} s",
        f"{arithmetic:.3g} s",
        extra,
    ]


def main() -> None:
    parts = {part.__name__: part for part in (derivatives, power_plant, against_dask_glm, overhead)}
    arguments = parse(__doc__, parts)
    rows = (row for name in arguments.only for row in parts[name](arguments.data))
    print_table(["Work", "Ours", "Theirs", "Ratio"], rows)


if __name__ == "__main__":
    main()
