"""Defines the family of logistic regressions for a number of events in a number of trials."""

from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.dispersion import dispersion_figures, overdispersion_notes
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


def _check_shares(shares: Array) -> str | None:
    """Return None if all of a target's shares of events lie from 0 to 1.

    Otherwise return a phrase for the error message, which says what the column must hold.
    """
    if ((shares < 0) | (shares > 1)).any():
        return "shares from 0 to 1, or no negative number of events or failures"
    return None


def _weighted_trials(rows: Rows) -> Array:
    """Return each row's number of binomial trials times its weight.

    Unless the formula gives the trials by `cbind(events, failures)`, this is the weight alone.
    """
    return rows["weights"] * rows.outcomes.get("trials", 1.0)


class Binomial(Family):
    """Models each row's share of events by logistic regression, as R's `glm(family = binomial)`.

    A row's number of trials comes from `cbind(events, failures)`, or else from its weight.
    """

    task = "binomial"
    title = "Binomial logistic regression"
    target = Target(NUMBERS, classes=False, check=_check_shares)
    understands = ("offset", "trials")
    ratio = "odds_ratio"
    random_intercept = True
    predicted = "probability"

    @property
    def subject(self) -> str:
        return f"the odds of an event in {quoted(self.preparation.target)}"

    def prepare(self, pooled: PooledSummaries) -> None:
        """Raise an `InputError` if the rows have only events, or only failures."""
        mean, _ = pooled.moments(self.preparation.target)
        if mean in (0, 1):
            raise InputError(f"{quoted(self.preparation.target)} is {mean:g} in every row")

    def targets(self, column: Column) -> Array:
        """Return each row's share of events, with NaN for a value below 0 or above 1."""
        shares = super().targets(column)
        return np.where((shares < 0) | (shares > 1), np.nan, shares)

    def problem(self, network: Network, rows: Rows) -> Problem:
        trials = _weighted_trials(rows)
        return BinomialProblem(rows.features, rows["target"], rows.offsets, trials, *network.biases)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return each row's probability of an event."""
        return self.probabilities(outputs)[:, 1]

    def probabilities(self, outputs: Array) -> Array:
        """Return two columns, with each row's probability of a failure and that of an event."""
        from scipy.special import expit

        return expit(outputs * [-1, 1])

    @property
    def classes(self) -> list[str]:
        return ["failure", "event"]

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's sums for the deviance, the log-likelihood and Pearson's χ².

        "perfect_loss" is the loss of the saturated model, which predicts every share exactly.
        "constant" is the sum of the logarithms of the binomial coefficients.
        """
        from scipy.special import entr, expit, gammaln

        shares = rows["target"]
        trials = rows.outcomes.get("trials", rows["weights"])
        weighted_trials = _weighted_trials(rows)
        log_coefficients = gammaln(trials + 1) - (
            gammaln(trials * shares + 1) + gammaln(trials * (1 - shares) + 1)
        )
        logits = cast(BinomialProblem, problem).linear_predictors(x)
        variances = np.maximum(expit(logits) * expit(-logits), 1e-300)
        return super().score(problem, rows, x) | as_sums(
            trials=weighted_trials.sum(),
            events=weighted_trials @ shares,
            perfect_loss=weighted_trials @ (entr(shares) + entr(1 - shares)),
            constant=(weighted_trials / trials) @ log_coefficients,
            pearson=weighted_trials @ ((shares - expit(logits)) ** 2 / variances),
        )

    def metrics(self, score: Sums) -> Metrics:
        return {"deviance": 2 * float(score["loss"] - score["perfect_loss"])}

    def baseline(self, score: Sums) -> Metrics:
        """Return the deviance of a model that predicts the overall share of events for all rows."""
        from scipy.special import entr

        share = min(float(score["events"] / score["trials"]), 1.0)
        loss = score["trials"] * (entr(share) + entr(1 - share))
        return {"deviance": 2 * float(loss - score["perfect_loss"])}

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Return the numbers of events and trials and Pearson's dispersion, for the summary."""
        pearson_chi2 = float(score["pearson"])
        if self.preparation.trials:  # The weights are then not trials, so their mean is made 1.
            pearson_chi2 *= float(score["rows"] / score["weight"])
        dispersion = dispersion_figures(pearson_chi2, float(score["rows"]), parameters)
        return super().figures(score, parameters) | dispersion | {"trials": float(score["trials"])}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        return overdispersion_notes(figures, errors, "shares", "binomial")
