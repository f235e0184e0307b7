"""Logistic regression for shares: so many events in so many trials."""

from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family, Metrics, Rows, dispersion, overdispersion
from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


def _check(shares: Array) -> str | None:
    wanted = "shares from 0 to 1, or no negative number of events or failures"
    return wanted if ((shares < 0) | (shares > 1)).any() else None


class Binomial(Family):
    """The trials are those of `cbind(events, failures)`, or else the weights."""

    task = "binomial"
    target = Target(NUMBERS, classes=False, check=_check)
    understands = ("offset", "trials")
    ratio = "odds_ratio"
    random_intercept = True

    title = "Binomial logistic regression"
    predicted = "probability"

    @property
    def subject(self) -> str:
        return f"the odds of an event in {quoted(self.preparation.target)}"

    def prepare(self, pooled: Pooled) -> None:
        if (mean := pooled.moments(self.preparation.target)[0]) in (0, 1):
            raise InputError(f"{quoted(self.preparation.target)} is {mean:g} in every row")

    def targets(self, column: Column) -> Array:
        shares = super().targets(column)
        return np.where((shares < 0) | (shares > 1), np.nan, shares)

    def problem(self, network: Network, rows: Rows) -> Problem:
        trials = rows["weights"] * rows.outcomes.get("trials", 1.0)
        return BinomialProblem(rows.features, rows["target"], rows.offsets, trials, *network.biases)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        return self.probabilities(outputs)[:, 1]

    def probabilities(self, outputs: Array) -> Array:
        """Of a failure, and of an event."""
        from scipy.special import expit

        return expit(outputs * [-1, 1])

    @property
    def classes(self) -> list[str]:
        return ["failure", "event"]

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        from scipy.special import entr, expit, gammaln

        shares, logits = rows["target"], cast(BinomialProblem, problem).index(x)
        trials = rows.outcomes.get("trials", rows["weights"])
        weights = rows["weights"] * rows.outcomes.get("trials", 1.0)
        orders = gammaln(trials + 1) - sum(gammaln(trials * s + 1) for s in (shares, 1 - shares))
        variances = np.maximum(expit(logits) * expit(-logits), 1e-300)
        return super().score(problem, rows, x) | as_sums(
            trials=weights.sum(),
            events=weights @ shares,
            perfect_loss=weights @ (entr(shares) + entr(1 - shares)),
            constant=(weights / trials) @ orders,
            pearson=weights @ ((shares - expit(logits)) ** 2 / variances),
        )

    def metrics(self, score: Sums) -> Metrics:
        return {"deviance": 2 * float(score["loss"] - score["perfect_loss"])}

    def baseline(self, score: Sums) -> Metrics:
        from scipy.special import entr

        share = min(float(score["events"] / score["trials"]), 1.0)
        loss = score["trials"] * (entr(share) + entr(1 - share))
        return {"deviance": 2 * float(loss - score["perfect_loss"])}

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        scale = float(score["rows"] / score["weight"]) if self.preparation.trials else 1.0
        found = dispersion(float(score["pearson"]) * scale, float(score["rows"]), parameters)
        return super().figures(score, parameters) | found | {"trials": float(score["trials"])}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        return overdispersion(figures, errors, "the shares", "binomial ones")
