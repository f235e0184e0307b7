"""A formula with an interaction and a spline on four sites, beside statsmodels' formula interface
on the pooled frame; and how start-stop Cox grows."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sadmm_flwr import fit
from simulations.common import parse, print_table

SITES = 4
TERMS = "arm * dose + np.log(weight) + sex + "
# patsy's cr() spans the same natural splines, in a basis with the constant taken out.
SPLINE = "ns(age, knots = c(50, 60, 70), Boundary.knots = c(20, 100))"
THEIR_SPLINE = "cr(age, knots=[50, 60, 70], lower_bound=20, upper_bound=100, constraints='center')"
RESPONSES = {"linear": "amount", "logistic": "ill", "Cox": "Surv(start, stop, ill)"}


def patients(rows: int) -> Any:
    draw = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "arm": draw.choice(["a", "b", "c"], rows),
            "sex": draw.choice(["f", "m"], rows),
            "dose": draw.gamma(3, 1, rows),
            "weight": draw.lognormal(4.3, 0.2, rows),
            "age": draw.normal(60, 12, rows).clip(20, 100),
            "start": draw.uniform(0, 2, rows),
        }
    )
    index = (
        0.2 * frame.dose * (frame.arm == "b") + np.sin(frame.age / 15) + np.log(frame.weight / 75)
    )
    frame["amount"] = index + draw.normal(size=rows)
    frame["ill"] = 1 * (index + draw.logistic(size=rows) > 0)
    frame["stop"] = frame.start + draw.exponential(np.exp(-index))
    return frame


def cost(work: Callable[[], float]) -> tuple[float, float, float]:
    """Processor seconds, the peak megabytes of a second run, and the log-likelihood."""
    started, found = time.process_time(), work()
    seconds = time.process_time() - started
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak, found


def measure(model: str, rows: int) -> tuple[float, float, float | None, float | None]:
    """Our seconds and megabytes, their seconds, and the gap between the log-likelihoods."""
    frame, left = patients(rows), f"{RESPONSES[model]} ~ {TERMS}"
    sites = [frame[k::SITES].copy() for k in range(SITES)]
    seconds, peak, ours = cost(lambda: fit(sites, formula=left + SPLINE, errors="model").llf or 0)
    if model == "Cox":
        return seconds, peak, None, None
    started, quietly = time.process_time(), {} if model == "linear" else {"disp": 0}
    theirs = (smf.ols if model == "linear" else smf.logit)(left + THEIR_SPLINE, frame).fit(
        **quietly
    )
    assert np.isfinite(theirs.bse).all()
    return seconds, peak, time.process_time() - started, abs(theirs.llf - ours)


def rows(models: list[str]) -> Iterator[list[Any]]:
    for model in models:
        measure(model, 2000)  # the imports
        small, large = measure(model, 10**5), measure(model, 10**6)
        yield [
            model,
            *(f"{r[0]:.2f} s" + (f" / {r[2]:.2f} s" if r[2] else "") for r in (small, large)),
            f"{large[0] / small[0]:.1f}×",
            f"{small[1]:.0f} → {large[1]:.0f} MB",
            "–" if large[3] is None else f"{large[3]:.0e}",
        ]


if __name__ == "__main__":
    header = ["Model", "10⁵ rows, ours / theirs", "10⁶ rows", "Our time", "Our memory", "Gap"]
    print_table(header, rows(parse(__doc__, RESPONSES).only))
