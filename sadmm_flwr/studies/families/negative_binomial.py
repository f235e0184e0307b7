"""Defines the family of negative binomial regressions, for overdispersed counts."""

import math
from dataclasses import replace
from typing import cast

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.count import Count
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.negative_binomial import NegativeBinomialProblem
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries

_LARGEST_THETA = 1e10  # The fit cannot tell a larger θ from infinity.
# The starting value of 1/θ is kept within these limits. At 0 its gradient would vanish.
_SMALLEST_START = 0.04
_LARGEST_START = 1.0


class NegativeBinomial(Count):
    """Models counts that have the mean μ and the variance μ + μ²/θ, as R's `MASS::glm.nb` does.

    Besides the coefficients, it fits one more parameter, which is 1/√θ.
    """

    task = "negative-binomial"
    title = "Negative binomial regression"
    target = replace(Count.target, robust_check=None)
    random_intercept = False

    def prepare(self, pooled: PooledSummaries) -> None:
        """Store the values from which the training starts: the overall log rate, and 1/√θ.

        The dispersion parameter θ is guessed from the mean and the variance of all sites' counts.
        """
        super().prepare(pooled)
        mean, standard_deviation = pooled.moments(self.preparation.target)
        inverse_theta = (standard_deviation**2 - mean) / mean**2
        start = min(max(inverse_theta, _SMALLEST_START), _LARGEST_START)
        self.preparation.origins = [math.sqrt(start)]

    def problem(self, network: Network, rows: Rows) -> Problem:
        (origin,) = self.preparation.origins
        offsets = self.offsets(rows)
        return NegativeBinomialProblem(
            rows.features, rows["target"], offsets, rows["weights"], origin, *network.biases
        )

    def information(self, problem: Problem, x: Array) -> tuple[float, Array, Array]:
        """Return the loss, its gradient, and the expected information, which `glm.nb` uses too."""
        return cast(NegativeBinomialProblem, problem).information(x)

    @property
    def theta(self) -> float:
        """Return the fitted θ of the variance μ + μ²/θ. It is infinite without overdispersion."""
        inverse = float(self.extras[0]) ** 2
        return 1 / inverse if inverse * _LARGEST_THETA > 1 else math.inf

    def metrics(self, score: Sums) -> Metrics:
        """Return the mean negative log-likelihood of a row, under the name "loss"."""
        return {"loss": float((score["loss"] - score["constant"]) / score["weight"])}

    def baseline(self, score: Sums) -> Metrics:
        """Return None as the loss of a model without inputs, with which the fit is compared.

        That model would need a separate fit of the dispersion parameter θ, so its loss is unknown.
        """
        return Family.baseline(self, score)

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Return the number of events and the dispersion parameter θ, for the fit's summary."""
        return Family.figures(self, score, parameters) | {"theta": self.theta}

    def error_figures(self, errors: Array) -> dict[str, float]:
        """Return the standard error of the dispersion parameter θ, or nothing if θ is infinite.

        The fit estimates 1/√θ, whose standard error in `errors` is converted by the delta method.
        """
        if not math.isfinite(self.theta):
            return {}
        return {"theta_std_error": 2 * self.theta**1.5 * float(errors[0])}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        """Return a note if θ is infinite, which makes the model a Poisson regression."""
        if math.isfinite(self.theta):
            return []
        return [
            "the counts vary no more than a Poisson model expects, so theta is infinite, and the "
            "fit is that of a Poisson regression"
        ]
