"""Poisson regression, with the logarithm of an exposure as its offset."""

import math
from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import (
    Family,
    Metrics,
    Rows,
    dispersion,
    no_negatives,
    overdispersion,
    require_events,
)
from sadmm_flwr.studies.families.likelihoods.poisson import PoissonProblem
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Table


def _check(values: Array) -> str | None:
    whole = (
        "whole numbers; for a rate, give the count and --exposure; for other amounts, "
        "use --task count with --errors robust"
    )
    return no_negatives(values) or (whole if (values % 1).any() else None)


class Count(Family):
    task = "count"
    target = Target(NUMBERS, classes=False, check=_check, robust_check=no_negatives)
    takes = ("weights", "exposure")
    understands = ("offset",)
    ratio = "rate_ratio"
    random_intercept = True

    title = "Poisson regression"

    @property
    def subject(self) -> str:
        target, exposure = self.preparation.target, self.preparation.exposure
        if self.preparation.offset and not exposure:
            return f"the rate of {quoted(target)}"
        return f"the rate of {quoted(target)} for each {quoted(exposure) if exposure else 'row'}"

    def prepare(self, pooled: Pooled) -> None:
        """The model is about the departure from the overall rate."""
        preparation = self.preparation
        exposure = pooled.moments(preparation.exposure)[0] if preparation.exposure else 1
        offset = pooled.moments(preparation.offset)[0] if preparation.offset else 0
        rate = math.log(require_events(pooled, preparation.target) / exposure) - offset
        preparation.target_mean = rate if preparation.centered else 0.0

    def offsets(self, rows: Rows) -> Array:
        return self.preparation.target_mean + np.log(rows["exposure"]) + rows.offsets

    def problem(self, network: Network, rows: Rows) -> Problem:
        counts, weights = rows["target"], rows["weights"]
        return PoissonProblem(rows.features, counts, self.offsets(rows), weights, *network.biases)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """The expected count; without exposures, the rate."""
        exposure = table and self.preparation.column(table, self.preparation.exposure)
        rates = np.exp(outputs[:, 0] + self.preparation.target_mean)
        return rates * (exposure.values if exposure else 1)

    def is_one_sided(self, target: ColumnSummary) -> bool:
        return not target.mean

    @property
    def stratum_names(self) -> list[str]:
        return ["a count of 0", "a count above 0"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return (outcomes["target"] > 0).astype(int)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        poisson, counts, weights = cast(PoissonProblem, problem), rows["target"], rows["weights"]
        means = np.exp(poisson.index(x))
        return super().score(problem, rows, x) | as_sums(
            events=weights @ counts,
            fractions=(counts % 1).any(),
            constant=poisson.perfect_log_likelihood(),
            pearson=weights @ ((counts - means) ** 2 / np.maximum(means, 1e-300)),
            null_loss=problem.loss(0 * x),
            null_total=weights @ np.exp(poisson.offsets),
        )

    def latent_variance(self, score: Sums) -> float:
        """Of a count's logarithm at the mean count, by the log-normal approximation."""
        return math.log1p(float(score["weight"] / score["events"]))

    def metrics(self, score: Sums) -> Metrics:
        return {"deviance": 2 * float(score["loss"])}

    def baseline(self, score: Sums) -> Metrics:
        total, expected = float(score["events"]), float(score["null_total"])
        refit = total * math.log(total / expected) if total else 0.0
        return {"deviance": 2 * (float(score["null_loss"]) - expected + total - refit)}

    def log_likelihood(self, score: Sums) -> float | None:
        """Amounts that are not whole have none."""
        return None if score["fractions"] > 0.5 else super().log_likelihood(score)

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        rows = float(score["rows"])
        found = dispersion(float(score["pearson"] * rows / score["weight"]), rows, parameters)
        return found | ({} if score["fractions"] > 0.5 else super().figures(score, parameters))

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        other = " or --task negative-binomial"
        return overdispersion(figures, errors, "the counts", "Poisson's", other)
