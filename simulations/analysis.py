"""Fits with standard errors on four sites, beside statsmodels on the pooled rows."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm

from sadmm_flwr import fit
from sadmm_flwr.common.arrays import Array
from simulations.common import parse, print_table

INPUTS, SITES = 10, 4
OPTIONS: dict[str, dict[str, Any]] = {
    "linear": {},
    "logistic": {},
    "Poisson": {"task": "count"},
    "Cox": {"task": "survival", "event": "event"},
}


def outcomes(model: str, index: Array, generator: np.random.Generator) -> dict[str, Array]:
    if model == "linear":
        return {"y": index + generator.normal(size=index.size)}
    if model == "logistic":
        return {"y": 1.0 * (index + generator.logistic(size=index.size) > 0)}
    if model == "Poisson":
        return {"y": 1.0 * generator.poisson(np.exp(index))}
    months = np.ceil(12 * generator.exponential(np.exp(-index))).clip(max=60)
    return {"y": months, "event": 1.0 * generator.binomial(1, 0.7, index.size)}


def pooled(model: str, inputs: Array, columns: dict[str, Array]) -> tuple[Array, Array]:
    """By statsmodels' fastest route."""
    if model == "Cox":
        strata = np.arange(len(inputs)) * SITES // len(inputs)
        found = sm.PHReg(columns["y"], inputs, columns["event"], strata=strata, ties="efron").fit()
    else:
        kind = {"linear": sm.OLS, "logistic": sm.Logit, "Poisson": sm.Poisson}[model]
        quietly = {} if model == "linear" else {"disp": 0}
        found = kind(columns["y"], np.c_[inputs, np.ones(len(inputs))]).fit(**quietly)
    return found.params, found.bse


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started, found = time.process_time(), work()
    return time.process_time() - started, found


def measure(model: str, rows: int) -> tuple[float, float, float, float]:
    """Our seconds, theirs, our peak megabytes, and the largest gap in standard errors."""
    generator = np.random.default_rng(0)
    inputs = generator.normal(size=(rows, INPUTS)) + 0.5 * generator.normal(size=(rows, 1))
    columns = outcomes(model, inputs @ np.linspace(-0.3, 0.3, INPUTS), generator)
    table = {f"x{k}": column.copy() for k, column in enumerate(inputs.T)} | columns

    parts = [slice(k * rows // SITES, (k + 1) * rows // SITES) for k in range(SITES)]
    sites = [{name: column[part] for name, column in table.items()} for part in parts]

    def ours() -> Any:
        return fit(sites, "y", errors="model", **OPTIONS[model]).table()

    own, terms = min((timed(ours) for _ in range(2)), key=lambda run: run[0])
    runs = [
        timed(lambda: pooled(model, inputs, columns)) for _ in range(1 if model == "Cox" else 2)
    ]
    theirs, (estimates, errors) = min(runs, key=lambda run: run[0])
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    gaps = np.abs([term["estimate"] for term in terms] - estimates) / errors
    return own, theirs, peak, float(gaps.max())


def rows(models: list[str]) -> Iterator[list[Any]]:
    for model in models:
        small, large = measure(model, 10**5), measure(model, 10**6)
        yield [
            model,
            *(f"{run[0]:.2f} s / {run[1]:.2f} s" for run in (small, large)),
            f"{large[0] / small[0]:.1f}×",
            f"{small[2]:.0f} → {large[2]:.0f} MB",
            f"{max(small[3], large[3]):.0e}",
        ]


if __name__ == "__main__":
    header = ["Model", "10⁵ rows, ours / theirs", "10⁶ rows", "Our time", "Our memory", "Gap"]
    print_table(header, rows(parse(__doc__, OPTIONS).only))
