"""Cox regression, with a baseline hazard for each site so that no event time leaves one."""

from typing import cast

import numpy as np

from sadmm_flwr.arrays import Array, Sums, as_sums
from sadmm_flwr.families.family import Family, Metrics, Rows, no_negatives, require_events
from sadmm_flwr.models.cox import CoxProblem
from sadmm_flwr.models.network import Network
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.tables.column_reader import NUMBERS
from sadmm_flwr.tables.pooling import Pooled
from sadmm_flwr.tables.selection import Target
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import quoted

_ROUND_OFF = np.finfo(float).eps ** 0.5  # as a share of the mean time, as in R's coxph


class Survival(Family):
    task = "survival"
    target = Target(NUMBERS, classes=False, check=no_negatives)
    needs = ("event",)
    ratio = "hazard_ratio"
    stratified = True

    title = "Cox regression"
    predicted = "relative hazard"

    @property
    def subject(self) -> str:
        preparation = self.preparation
        return f"the hazard of {quoted(preparation.event)} over {quoted(preparation.target)}"

    @property
    def details(self) -> list[str]:
        return ["stratified by site, with Efron's ties", *super().details]

    def prepare(self, pooled: Pooled) -> None:
        require_events(pooled, self.preparation.event)

    def problem(self, network: Network, rows: Rows) -> Problem:
        # An input that is constant at this site becomes exactly 0, and not rounding error.
        features = rows.features - rows.features[0]
        return CoxProblem(features, tied(rows["target"]), rows["event"], rows["weights"])

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Relative to the mean row's hazard."""
        return np.exp(outputs[:, 0])

    @property
    def stratum_names(self) -> list[str]:
        return ["a censored time", "an event"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return outcomes["event"].astype(int)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        right, pairs = cast(CoxProblem, problem).concordance(x)
        return super().score(problem, rows, x) | as_sums(right=right, pairs=pairs)

    def metrics(self, score: Sums) -> Metrics:
        return {"concordance": float(score["right"] / score["pairs"]) if score["pairs"] else None}

    def baseline(self, score: Sums) -> Metrics:
        return {"concordance": 0.5}


def tied(times: Array) -> Array:
    """Times that differ only by round-off all become the earliest of them."""
    distinct, places = np.unique(times, return_inverse=True)
    starts = np.append(True, np.diff(distinct) > _ROUND_OFF * np.abs(distinct).mean())
    return distinct[starts][np.cumsum(starts) - 1][places]
