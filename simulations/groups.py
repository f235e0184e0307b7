"""Sites that differ: how often the 95% intervals cover, and a random intercept beside R's glmer."""

import logging
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from sadmm_flwr import fit
from sadmm_flwr.common.arrays import Array
from simulations.common import parse, print_table

RUNS = 400
TRUTH = {"(Intercept)": -0.3, "x": 0.5, "level": 0.3}
INPUTS, GROUP_SIZE, SITES = 5, 20, 4
GLMER = """
suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1]); f <- commandArgs(TRUE)[2]
for (nodes in c(1, 9)) {
  took <- system.time(m <- glmer(f, d, binomial, nAGQ = nodes, glmerControl("bobyqa")))
  cat(took[1] + took[2], fixef(m), "\\n")
}
"""


def differing_sites(sites: int, linear: bool, slopes: float, draw: np.random.Generator) -> Any:
    """Of 30 to 120 rows. Their intercepts deviate by 0.5, and their slopes by `slopes`."""
    site = np.repeat(np.arange(sites), draw.integers(30, 121, sites))
    shift, tilt, level, center = draw.normal(size=(4, sites))[:, site]
    x = draw.normal(center / 2)
    index = TRUTH["(Intercept)"] + 0.5 * shift + (TRUTH["x"] + slopes * tilt) * x
    index += 0.0 if slopes else TRUTH["level"] * level
    y = index + draw.normal(size=x.size) if linear else 1 * (index + draw.logistic(size=x.size) > 0)
    return pd.DataFrame({"y": y, "x": x, "level": level, "centre": site})


def covered(result: Any, truth: dict[str, float]) -> list[bool]:
    intervals = result.conf_int()
    return [low <= truth[term] <= high for term, (low, high) in intervals.iterrows()]


def cluster_coverage(sites: int, runs: int, cluster: str = "site") -> Array:
    """Of the intercept and the slope, in a linear model whose sites differ in both."""
    draw = np.random.default_rng(sites)
    options: dict[str, Any] = {"errors": "robust", "cluster": cluster}
    tables = (differing_sites(sites, True, 0.3, draw) for _ in range(runs))
    results = (fit(own, formula="y ~ x", site_column="centre", **options) for own in tables)
    return np.mean([covered(own, TRUTH) for own in results], axis=0)


def random_coverage(linear: bool, runs: int, sites: int = 20) -> Array:
    """Of the intercept, a slope within the sites, and one between them.

    The sites are groups of one table, which gives the same answer sooner.
    """
    draw, formula = np.random.default_rng(sites), "y ~ x + level + (1 | centre)"
    tables = (differing_sites(sites, linear, 0.0, draw) for _ in range(runs))
    results = (fit(own, formula=formula, errors="model", clients=1) for own in tables)
    return np.mean([covered(own, TRUTH) for own in results], axis=0)


def coverage() -> None:
    def rows() -> Iterator[list[str]]:
        def line(name: str, shares: Array) -> list[str]:
            return [name, *(f"{share:.1%}" for share in shares), ""][:4]

        for sites in (3, 5, 10):
            yield line(f"`--cluster site`, {sites} sites", cluster_coverage(sites, RUNS))
        for name in ("linear", "logistic"):
            yield line(f"Random intercept, {name}, 20", random_coverage(name == "linear", RUNS))
        yield line("Neither, robust errors, 5 sites", cluster_coverage(5, RUNS, cluster=""))

    print_table(["Errors", "Intercept", "Slope", "Slope between sites"], rows())


def grouped_table(rows: int) -> Any:
    draw, group = np.random.default_rng(0), np.arange(rows) // GROUP_SIZE
    inputs = draw.normal(size=(rows, INPUTS))
    index = inputs @ np.linspace(-0.5, 0.5, INPUTS) + 0.8 * draw.normal(size=rows)[group]
    table = pd.DataFrame(inputs, columns=[f"x{k}" for k in range(INPUTS)])
    return table.assign(y=1 * (index + draw.logistic(size=rows) > 0), g=group)


def speed() -> None:
    formula = f"y ~ {' + '.join(f'x{k}' for k in range(INPUTS))} + (1 | g)"

    def ours(rows: int) -> tuple[float, Any]:
        table, started = grouped_table(rows), time.process_time()
        result = fit(table, formula=formula, errors="model", clients=SITES)
        assert result.status == "converged"
        return time.process_time() - started, result

    ours(1000)  # the imports
    (small, result), (large, _) = ours(10**5), ours(10**6)
    lines = [["Ours, 10⁵ rows", f"{small:.1f} s", "1×", ""]]
    lines.append(["Ours, 10⁶ rows", f"{large:.1f} s", f"{large / small:.1f}×", ""])
    with TemporaryDirectory() as folder:
        grouped_table(10**5).to_csv(path := Path(folder) / "rows.csv", index=False)
        (script := Path(folder) / "glmer.R").write_text(GLMER)
        command = ["Rscript", str(script), str(path), formula]
        printed = subprocess.check_output(command, text=True) if shutil.which("Rscript") else ""
    for name, line in zip(("Laplace", "9 nodes"), printed.splitlines(), strict=False):
        seconds, *estimates = map(float, line.split())
        gap = ((result.params - estimates).abs() / result.bse).max()
        times = f"{seconds:.1f} s", f"{seconds / small:.1f}×"
        lines.append([f"`glmer`, {name}, 10⁵ rows", *times, f"{gap:.0e}"])
    print_table(["Fit", "Processor time", "Against the first", "Gap"], lines)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {"coverage": coverage, "speed": speed}
    for part in parse(__doc__, parts).only:
        parts[part]()
