"""Defines the family of Poisson regressions, for counts of events and their rates."""

import math
from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.checks import check_not_negative, require_events
from sadmm_flwr.studies.families.dispersion import dispersion_figures, overdispersion_notes
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.poisson import PoissonProblem
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Table


def _check_counts(values: Array) -> str | None:
    """Return None if all values are whole and not negative, as a target of counts must be.

    Otherwise return a phrase for the error message, which says what the column must hold.
    """
    if requirement := check_not_negative(values):
        return requirement
    if (values % 1).any():
        return (
            "whole numbers; for a rate, give the count and --exposure; for other amounts, "
            "use --task count with --errors robust"
        )
    return None


def _has_fractions(score: Sums) -> bool:
    """Return whether some site has reported in `score` that a count is not a whole number."""
    return bool(score["fractions"] > 0.5)


class Count(Family):
    """Models counts by Poisson regression with a log link, as R's `glm(family = poisson)` does.

    The logarithm of the exposure is an offset. With robust errors, the target need not be whole.
    """

    task = "count"
    title = "Poisson regression"
    target = Target(NUMBERS, classes=False, check=_check_counts, robust_check=check_not_negative)
    takes = ("weights", "exposure")
    understands = ("offset",)
    ratio = "rate_ratio"
    random_intercept = True

    @property
    def subject(self) -> str:
        rate = f"the rate of {quoted(self.preparation.target)}"
        if self.preparation.exposure:
            return f"{rate} for each {quoted(self.preparation.exposure)}"
        return rate if self.preparation.offset else f"{rate} for each row"

    def prepare(self, pooled: PooledSummaries) -> None:
        """Store the log of all sites' overall rate as `target_mean`, where the intercept starts.

        A model without an intercept gets 0. Raises an `InputError` if all counts are 0.
        """
        preparation = self.preparation
        require_events(pooled, preparation.target)
        mean_count, _ = pooled.moments(preparation.target)
        mean_exposure = pooled.moments(preparation.exposure)[0] if preparation.exposure else 1
        mean_offset = pooled.moments(preparation.offset)[0] if preparation.offset else 0
        log_rate = math.log(mean_count / mean_exposure) - mean_offset
        preparation.target_mean = log_rate if preparation.centered else 0.0

    def offsets(self, rows: Rows) -> Array:
        """Return the part of each row's log mean that is fixed, and not fitted.

        It is the sum of the row's log exposure, the formula's offset, and the log of all sites'
        overall rate. The last lets the fitted intercept start from 0.
        """
        return self.preparation.target_mean + np.log(rows["exposure"]) + rows.offsets

    def problem(self, network: Network, rows: Rows) -> Problem:
        return PoissonProblem(
            rows.features, rows["target"], self.offsets(rows), rows["weights"], *network.biases
        )

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return each row's expected count, or its rate if the table has no exposure."""
        rates = np.exp(outputs[:, 0] + self.preparation.target_mean)
        exposure = self.preparation.column(table, self.preparation.exposure) if table else None
        return rates * exposure.values if exposure else rates

    def is_one_sided(self, target: ColumnSummary) -> bool:
        """Return whether all of a site's counts are 0, which makes its own intercept infinite."""
        return not target.mean

    @property
    def stratum_names(self) -> list[str]:
        return ["a count of 0", "a count above 0"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return (outcomes["target"] > 0).astype(int)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's sums for the deviance, the log-likelihood and Pearson's χ².

        "null_loss" and "null_total" are the loss and the expected number of events when all
        parameters are 0. "fractions" is 1 if some target is not a whole number.
        """
        poisson = cast(PoissonProblem, problem)
        counts, weights = rows["target"], rows["weights"]
        means = np.exp(poisson.linear_predictors(x))
        return super().score(problem, rows, x) | as_sums(
            events=weights @ counts,
            fractions=(counts % 1).any(),
            constant=poisson.saturated_log_likelihood(),
            pearson=weights @ ((counts - means) ** 2 / np.maximum(means, 1e-300)),
            null_loss=problem.loss(0 * x),
            null_total=weights @ np.exp(poisson.offsets),
        )

    def latent_variance(self, score: Sums) -> float:
        """Return the variance within groups, for a random intercept's intraclass correlation.

        It is needed on the scale of the log rate, where it is about log(1 + 1 / mean count). This
        is the log-normal approximation of Nakagawa and Schielzeth (2010).
        """
        return math.log1p(float(score["weight"] / score["events"]))

    def metrics(self, score: Sums) -> Metrics:
        return {"deviance": 2 * float(score["loss"])}

    def baseline(self, score: Sums) -> Metrics:
        """Return the null deviance, which is that of a model with one rate for all rows."""
        observed, expected = float(score["events"]), float(score["null_total"])
        # The best intercept, log(observed / expected), changes the loss by these three terms.
        gain = observed * math.log(observed / expected) if observed else 0.0
        return {"deviance": 2 * (float(score["null_loss"]) - expected + observed - gain)}

    def log_likelihood(self, score: Sums) -> float | None:
        """Return the log-likelihood, or None if the target has values that are not whole."""
        return None if _has_fractions(score) else super().log_likelihood(score)

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Return Pearson's dispersion and, if all counts are whole, the number of events."""
        rows = float(score["rows"])
        pearson_chi2 = float(score["pearson"] * rows / score["weight"])  # at a mean weight of 1
        figures = dispersion_figures(pearson_chi2, rows, parameters)
        if not _has_fractions(score):
            figures |= super().figures(score, parameters)
        return figures

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        remedies = "--errors robust or --task negative-binomial"
        return overdispersion_notes(figures, errors, "counts", "Poisson", remedies)
