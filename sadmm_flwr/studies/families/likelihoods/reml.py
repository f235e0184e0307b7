"""Estimates the variances of a linear model with a random intercept, as R's `lmer` does.

The method is restricted maximum likelihood, or REML (Patterson and Thompson, 1971). Its criterion
is not a sum over sites, but it follows from `linear_mixed.cross_products`, which are. With the
coefficients and the residual variance profiled out, it depends only on the variance ratio: the
random intercept's variance divided by the residual variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric_from_triangle
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.former_names import former_names

# A column is collinear if the earlier ones leave less than this share of its sum of squares.
_COLLINEAR = 1e-11
# The search for the variance ratio begins at the first of these, divided by the rows' total weight.
# It ends at the second, divided by their mean weight.
_SMALLEST_RATIO = 1e-4
_LARGEST_RATIO = 1e8
# Each refinement interpolates the criterion around the best ratio so far. A pair gives the
# half-width of its interval, in the ratio's logarithm, and the degree of its polynomial.
_REFINEMENTS = ((math.log(10), 10), (0.02, 4))


@former_names(ratio="variance_ratio", variance="residual_variance", kept="independent_inputs")
@dataclass(frozen=True)
class RemlFit:
    """Holds a linear mixed model's variances, estimated by restricted maximum likelihood (REML).

    It has the residual variance, in the units of the standardised target, and the ratio of the
    random intercept's variance to that. Of several candidate ratios, the one with the lowest
    `criterion` is the estimate.
    """

    variance_ratio: float  # the random intercept's variance divided by the residual variance
    residual_variance: float  # of a row whose weight is 1
    criterion: float  # minus twice the restricted log-likelihood
    independent_inputs: list[int]  # the indices of the inputs that earlier ones do not determine


def independent_columns(gram: Array) -> list[int]:
    """Return the indices of the columns of X that are not linear combinations of earlier ones.

    `gram` is the cross-product matrix XᵀX.
    """
    unexplained = gram.copy()
    independent = []
    for index in range(len(gram)):
        pivot = unexplained[index, index]
        if pivot > _COLLINEAR * gram[index, index]:
            independent.append(index)
            unexplained -= np.outer(unexplained[index], unexplained[index] / pivot)
    return independent


def fit_reml(
    products_at: Callable[[Array], Sums], input_count: int, rows: float, total_weight: float
) -> RemlFit:
    """Estimate a linear random-intercept model's variances by restricted maximum likelihood.

    The search is over the ratio of the intercept's variance to the residual variance. `products_at`
    takes an array of such ratios, and returns all sites' `cross_products` of the inputs followed by
    the target. It is called at most four times: for powers of ten, twice to refine the best of
    those, and at the result. Raises an `InputError` if the residual variance is 0.
    """
    lowest = math.log10(_SMALLEST_RATIO / total_weight)
    highest = math.log10(_LARGEST_RATIO * rows / total_weight)
    ratios = np.append(0.0, 10 ** np.arange(lowest, highest + 1))
    sums = products_at(ratios)
    independent = independent_columns(symmetric_from_triangle(sums["products"][0], input_count + 1))
    if input_count not in independent:  # The target is a linear combination of the inputs.
        raise _no_residuals()
    inputs = independent[:-1]
    fits = _fits(ratios, sums, inputs, input_count, rows)
    best = min(range(len(fits)), key=lambda index: fits[index].criterion)
    if best == len(ratios) - 1:
        raise _no_residuals()
    if best <= 1:  # The smallest positive ratio cannot be told from 0.
        return fits[0]

    def fits_at(log_ratios: Array) -> list[RemlFit]:
        ratios = np.exp(log_ratios)
        return _fits(ratios, products_at(ratios), inputs, input_count, rows)

    log_ratio = math.log(ratios[best])
    for half_width, degree in _REFINEMENTS:
        offsets = half_width * np.polynomial.chebyshev.chebpts1(degree + 1)
        criteria = np.array([fit.criterion for fit in fits_at(log_ratio + offsets)])
        log_ratio += _interpolated_minimum(offsets, criteria)
    return fits_at(np.array([log_ratio]))[0]


def _no_residuals() -> InputError:
    """Return the error to raise for a model that fits every row exactly."""
    return InputError(
        "the terms and the groups explain the outcome exactly, so there is no residual variance "
        "to compare the random intercept's variance with"
    )


def _fits(
    ratios: Array, sums: Sums, inputs: list[int], input_count: int, rows: float
) -> list[RemlFit]:
    """Return a linear mixed model's residual variance and REML criterion for each of `ratios`.

    Those are candidates for the random intercept's variance divided by the residual variance. The
    criterion is minus twice the restricted log-likelihood. `sums` has the cross-products of the
    inputs and the target at each ratio, and `inputs` the indices of the inputs that are used.
    """
    df = rows - len(inputs)
    with_target = [*inputs, input_count]
    fits = []
    for ratio, upper, log_det_v in zip(ratios, sums["products"], sums["determinants"], strict=True):
        gram = symmetric_from_triangle(upper, input_count + 1)[np.ix_(with_target, with_target)]
        log_det_inputs = np.linalg.slogdet(gram[:-1, :-1])[1]
        # The residual sum of squares is the ratio of the determinants with and without the target.
        log_squares = np.linalg.slogdet(gram)[1] - log_det_inputs
        constant = df * (1 + math.log(2 * math.pi / df))
        criterion = log_det_v + log_det_inputs + constant + df * log_squares
        fits.append(RemlFit(float(ratio), math.exp(log_squares) / df, criterion, inputs))
    return fits


def _interpolated_minimum(points: Array, values: Array) -> float:
    """Return where the polynomial through the given values is lowest, within the points' range.

    This refines the search for the best variance ratio without asking the sites for more values.
    """
    polynomial = np.polynomial.Chebyshev.fit(points, values - values.min(), len(points) - 1)
    stationary = np.clip(polynomial.deriv().roots().real, points.min(), points.max())
    candidates = np.append(points, stationary)
    return float(candidates[polynomial(candidates).argmin()])
