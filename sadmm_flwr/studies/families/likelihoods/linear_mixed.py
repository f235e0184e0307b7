"""A random intercept in a linear model, by restricted maximum likelihood (REML).

Given the ratio of the groups' variance to the rows', the model is least squares on rows from which
a part of their group's mean is taken. REML's criterion for that ratio is no sum over sites, but it
follows from cross-products that are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums, symmetric
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.index import (
    ExtraTerms,
    RowTerms,
    RowwiseProblem,
    derivatives,
    weighted_gram,
)

_COLLINEAR = 1e-11  # what is left of a column's sum of squares, as a share
_NIL, _LARGEST = 1e-4, 1e8  # the ratio: times all rows' weight, and times a row's
_REFINEMENTS = ((math.log(10), 10), (0.02, 4))  # the reach in the ratio's logarithm, and a degree


@cache
def _kernel() -> Kernel:
    return derivatives(lambda z, y, weight: weight * (z - y) ** 2, 3)


class GeneralizedLeastSquares(RowwiseProblem):
    quadratic, separable = True, False

    def __init__(
        self,
        features: Array,
        targets: Array,
        weights: Array,
        ids: Array,
        ratio: float,
        intercept: bool,
    ) -> None:
        super().__init__(features, np.zeros(len(targets)), intercept)
        groups, self._weights = Groups(ids), weights
        taken = 1 - 1 / np.sqrt(1 + ratio * groups.sums(weights))
        self.inputs, self._targets = (
            own - (taken * groups.means(own, weights))[..., groups.codes]
            for own in (self.inputs, targets)
        )

    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]:
        return self._without_extras(_kernel()([index, self._targets, self._weights]))


def cross_products(columns: Array, weights: Array, groups: Groups, ratios: Array) -> Sums:
    """For each ratio, with V the rows' covariance: columns V⁻¹ columnsᵀ, and log det V."""
    within = weighted_gram(groups.deviations(columns, weights), weights)
    means, totals = groups.means(columns, weights), groups.sums(weights)
    upper = np.triu_indices(len(columns))
    return as_sums(
        products=[
            (within + weighted_gram(means, totals / (1 + ratio * totals)))[upper]
            for ratio in ratios
        ],
        determinants=[np.log1p(ratio * totals).sum() - np.log(weights).sum() for ratio in ratios],
    )


def independent_columns(gram: Array) -> list[int]:
    """Those that the earlier ones do not explain."""
    rest, kept = gram.copy(), []
    for place in range(len(gram)):
        if rest[place, place] > _COLLINEAR * gram[place, place]:
            kept.append(place)
            rest -= np.outer(rest[place], rest[place] / rest[place, place])
    return kept


@dataclass(frozen=True)
class Reml:
    """In the units of the columns that were summed."""

    ratio: float
    variance: float  # of a row of weight 1 about its group
    criterion: float  # minus twice the restricted log-likelihood
    kept: list[int]  # the inputs that are not collinear


def estimate(products_at: Callable[[Array], Sums], inputs: int, rows: float, weight: float) -> Reml:
    """`products_at` gives all rows' `cross_products` of the inputs and then the target.

    It is asked four times at most: for powers of ten, twice about the best so far, and there.
    """
    powers = np.arange(math.log10(_NIL / weight), math.log10(_LARGEST * rows / weight) + 1)
    ratios = np.append(0.0, 10**powers)
    sums = products_at(ratios)
    gram = symmetric(sums["products"][0], inputs + 1)
    *kept, last = independent_columns(gram) or [-1]
    fits = _fits(ratios, sums, kept, inputs, rows) if last == inputs else []
    best = min(range(len(fits)), key=lambda k: fits[k].criterion, default=-1)
    if best in (-1, len(ratios) - 1):
        raise InputError(
            "the terms and the groups explain the outcome exactly, so a random intercept cannot "
            "be told from the rows' own errors"
        )
    if best <= 1:
        return fits[0]

    def fits_at(logarithms: Array) -> list[Reml]:
        return _fits(np.exp(logarithms), products_at(np.exp(logarithms)), kept, inputs, rows)

    center = math.log(ratios[best])
    for reach, degree in _REFINEMENTS:
        offsets = reach * np.polynomial.chebyshev.chebpts1(degree + 1)
        center += _lowest(offsets, np.array([fit.criterion for fit in fits_at(center + offsets)]))
    return fits_at(np.array([center]))[0]


def _fits(ratios: Array, sums: Sums, kept: list[int], inputs: int, rows: float) -> list[Reml]:
    fits, freedom, places = [], rows - len(kept), [*kept, inputs]
    for ratio, packed, spread in zip(ratios, sums["products"], sums["determinants"], strict=True):
        gram = symmetric(packed, inputs + 1)[np.ix_(places, places)]
        design, whole = (np.linalg.slogdet(own)[1] for own in (gram[:-1, :-1], gram))
        variance = math.exp(whole - design) / freedom
        criterion = spread + design + freedom * (1 + math.log(2 * math.pi / freedom))
        fits.append(Reml(float(ratio), variance, criterion + freedom * (whole - design), kept))
    return fits


def _lowest(points: Array, values: Array) -> float:
    """Where the polynomial through them is least."""
    curve = np.polynomial.Chebyshev.fit(points, values - values.min(), len(points) - 1)
    tried = np.append(points, np.clip(curve.deriv().roots().real, points.min(), points.max()))
    return float(tried[curve(tried).argmin()])
