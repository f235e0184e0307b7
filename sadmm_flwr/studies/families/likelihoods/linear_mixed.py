"""Defines a site's loss and sums in a linear model with a random intercept, as in R's `lmer`.

Both depend on the variance ratio, which is the random intercept's variance divided by the residual
variance. The module `reml` estimates that ratio from the sums.
"""

from functools import cache

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    ExtraDerivatives,
    RowDerivatives,
    RowwiseProblem,
    weighted_gram,
    with_derivatives,
)


@cache
def _squared_error_kernel() -> ElementwiseKernel:
    """Return a vectorised function for weight · (prediction − target)², with two derivatives.

    The derivatives are the first and the second by the prediction.
    """
    return with_derivatives(lambda predictor, target, weight: weight * (predictor - target) ** 2, 3)


class GeneralizedLeastSquares(RowwiseProblem):
    """A site's loss in a linear model with a random intercept, whose relative variance is known.

    It is the weighted sum of squares after a fraction of each group's mean has been subtracted from
    the inputs and the target, which makes the rows' errors independent (Fuller and Battese, 1973).
    `ids` has a number for each row's group, and `variance_ratio` is the random intercept's variance
    divided by the residual variance.
    """

    quadratic = True
    separable = False

    def __init__(
        self,
        features: Array,
        targets: Array,
        weights: Array,
        ids: Array,
        variance_ratio: float,
        intercept: bool,
    ) -> None:
        super().__init__(features, np.zeros(len(targets)), intercept)
        groups = Groups(ids)
        fractions = 1 - 1 / np.sqrt(1 + variance_ratio * groups.sums(weights))

        def decorrelated(columns: Array) -> Array:
            return columns - (fractions * groups.means(columns, weights))[..., groups.codes]

        self.inputs = decorrelated(self.inputs)
        self._targets = decorrelated(targets)
        self._weights = weights

    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        by_row = _squared_error_kernel()([predictors, self._targets, self._weights])
        return RowDerivatives(*by_row), ExtraDerivatives.empty(self.rows)


def cross_products(columns: Array, weights: Array, groups: Groups, ratios: Array) -> Sums:
    """Return a site's sums for estimating a random intercept's variance in a linear model.

    There is an entry for each of `ratios`, the candidates for that variance divided by the residual
    variance. Let X be the transpose of `columns`, and V the rows' covariance matrix divided by the
    residual variance. Then "products" has the upper triangle of Xᵀ V⁻¹ X, and "determinants" has
    log det V.
    """
    within_groups = weighted_gram(groups.deviations(columns, weights), weights)
    means = groups.means(columns, weights)
    group_weights = groups.sums(weights)
    upper = np.triu_indices(len(columns))
    products, log_determinants = [], []
    for ratio in ratios:
        between_groups = weighted_gram(means, group_weights / (1 + ratio * group_weights))
        products.append((within_groups + between_groups)[upper])
        log_determinants.append(np.log1p(ratio * group_weights).sum() - np.log(weights).sum())
    return as_sums(products=products, determinants=log_determinants)
