"""Defines the family of Cox regressions, for times to an event."""

from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.checks import check_not_negative, require_events
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.cox import CoxProblem
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Table


class Survival(Family):
    """Models times to an event by Cox regression, as R's `coxph` does with `strata(site)`.

    Each site has a baseline hazard of its own, so that no event time has to leave it.
    """

    task = "survival"
    title = "Cox regression"
    target = Target(NUMBERS, classes=False, check=check_not_negative)
    needs = ("event",)
    understands = ("start", "offset", "strata")
    ratio = "hazard_ratio"
    stratified = True
    predicted = "relative hazard"

    @property
    def subject(self) -> str:
        preparation = self.preparation
        return f"the hazard of {quoted(preparation.event)} over {quoted(preparation.target)}"

    @property
    def details(self) -> list[str]:
        preparation = self.preparation
        strata = f"site and {quoted(preparation.strata)}" if preparation.strata else "site"
        details = [f"stratified by {strata}, with Efron's ties"]
        if preparation.start:
            details.append(f"at risk from {quoted(preparation.start)} on")
        return details + super().details

    def prepare(self, pooled: PooledSummaries) -> None:
        """Raise an `InputError` if no row at any site has an event."""
        require_events(pooled, self.preparation.event)

    def problem(self, network: Network, rows: Rows) -> Problem:
        # A shift does not change the partial likelihood. This one makes an input that is constant
        # at the site exactly 0, where subtracting the mean would leave rounding error.
        features = rows.features - rows.features[0]
        return CoxProblem(
            features,
            rows["target"],
            rows["event"],
            rows["weights"],
            starts=rows.outcomes.get("start"),
            offsets=rows.outcomes.get("offset"),
            strata=rows.outcomes.get("strata"),
        )

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return each row's hazard, relative to that of a row whose inputs are the pooled means."""
        return np.exp(outputs[:, 0])

    @property
    def stratum_names(self) -> list[str]:
        return ["a censored time", "an event"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return outcomes["event"].astype(int)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's loss, its number of events, and its counts of pairs for Harrell's C."""
        concordant, comparable = cast(CoxProblem, problem).concordance(x)
        return super().score(problem, rows, x) | as_sums(
            right=concordant, pairs=comparable, events=rows["event"].sum()
        )

    def sample_size(self, score: Sums) -> float:
        """Return the number of events, which is a Cox model's sample size for the BIC, as in R."""
        return float(score["events"])

    def metrics(self, score: Sums) -> Metrics:
        """Return Harrell's concordance over the pairs within each site, or None without pairs."""
        return {"concordance": float(score["right"] / score["pairs"]) if score["pairs"] else None}

    def baseline(self, score: Sums) -> Metrics:
        return {"concordance": 0.5}
