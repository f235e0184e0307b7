"""Cox regression, with a baseline hazard for each site so that no event time leaves one."""

from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family, Metrics, Rows, no_negatives, require_events
from sadmm_flwr.studies.families.likelihoods.cox import CoxProblem
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Table


class Survival(Family):
    task = "survival"
    target = Target(NUMBERS, classes=False, check=no_negatives)
    needs = ("event",)
    understands = ("start", "offset", "strata")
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
        own = self.preparation
        strata = f"site and {quoted(own.strata)}" if own.strata else "site"
        entry = [f"at risk from {quoted(own.start)} on"] * bool(own.start)
        return [f"stratified by {strata}, with Efron's ties", *entry, *super().details]

    def prepare(self, pooled: Pooled) -> None:
        require_events(pooled, self.preparation.event)

    def problem(self, network: Network, rows: Rows) -> Problem:
        # An input that is constant at this site becomes exactly 0, and not rounding error.
        features = rows.features - rows.features[0]
        more = map(rows.outcomes.get, ("start", "offset", "strata"))
        return CoxProblem(features, rows["target"], rows["event"], rows["weights"], *more)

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
        own = as_sums(right=right, pairs=pairs, events=rows["event"].sum())
        return super().score(problem, rows, x) | own

    def sample_size(self, score: Sums) -> float:
        return float(score["events"])

    def metrics(self, score: Sums) -> Metrics:
        return {"concordance": float(score["right"] / score["pairs"]) if score["pairs"] else None}

    def baseline(self, score: Sums) -> Metrics:
        return {"concordance": 0.5}
