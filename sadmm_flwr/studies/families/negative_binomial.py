"""Negative binomial regression, for counts that vary more than Poisson's."""

import math
from dataclasses import replace
from typing import cast

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.count import Count
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.negative_binomial import NegativeBinomialProblem
from sadmm_flwr.studies.tables.design.pooling import Pooled

_LARGEST_THETA = 1e10  # beyond it, the fit cannot tell θ from infinity


class NegativeBinomial(Count):
    """The variance is μ + μ²/θ, and the extra parameter is 1/√θ."""

    task = "negative-binomial"
    target = replace(Count.target, robust_check=None)
    random_intercept = False
    title = "Negative binomial regression"

    def prepare(self, pooled: Pooled) -> None:
        """It starts from the spread of the counts themselves, kept away from the ends."""
        super().prepare(pooled)
        mean, deviation = pooled.moments(self.preparation.target)
        excess = (deviation**2 - mean) / mean**2
        self.preparation.origins = [math.sqrt(min(max(excess, 0.04), 1.0))]

    def problem(self, network: Network, rows: Rows) -> Problem:
        counts, offsets, (origin,) = rows["target"], self.offsets(rows), self.preparation.origins
        return NegativeBinomialProblem(
            rows.features, counts, offsets, rows["weights"], origin, *network.biases
        )

    def information(self, problem: Problem, x: Array) -> tuple[float, Array, Array]:
        return cast(NegativeBinomialProblem, problem).information(x)

    @property
    def theta(self) -> float:
        inverse = float(self.extras[0]) ** 2
        return 1 / inverse if inverse * _LARGEST_THETA > 1 else math.inf

    def metrics(self, score: Sums) -> Metrics:
        return {"loss": float((score["loss"] - score["constant"]) / score["weight"])}

    def baseline(self, score: Sums) -> Metrics:
        return Family.baseline(self, score)

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        return Family.figures(self, score, parameters) | {"theta": self.theta}

    def error_figures(self, errors: Array) -> dict[str, float]:
        finite = math.isfinite(self.theta)
        return {"theta_std_error": 2 * self.theta**1.5 * float(errors[0])} if finite else {}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        poisson = "the counts vary no more than Poisson's, so theta is infinite: this is its model"
        return [poisson] * math.isinf(self.theta)
