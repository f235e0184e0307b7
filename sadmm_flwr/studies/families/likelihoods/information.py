"""What the Hessian says of an unpenalised fit: its errors, and what has no estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric
from sadmm_flwr.common.errors import SADMMError

_COLLINEAR = 1e-12  # an eigenvalue, as a share of the largest
_WORN_AWAY = 1e-8  # a curvature, as a share of that before any fit
_NO_RESIDUAL = 1e-8  # a variance of the rows' gradients, as a share of the largest
_PERFECT = 1e-14  # a loss for each row, where a model without inputs has about 1
_MOST_STEPS = 45

Measure = Callable[[Array], Sums]  # the sum of all sites' `Information` at a point


class NoInference(SADMMError):
    """Says why a fit has no standard errors or p-values."""


@dataclass
class Uncertainty:
    kind: str  # "model" or "robust"
    covariance: Array  # of the standardised parameters
    freedom: float = np.inf  # of Student's t; infinite for the normal distribution
    # The directions in which no row has a residual, as when one row alone decides.
    unsupported: Array = field(default_factory=lambda: np.zeros((0, 0)))
    clusters: int = 0  # that robust errors rest on, unless each row is one


@dataclass
class Analysis:
    """Directions are rows, in the standardised parameters."""

    x: Array  # the estimate, taken to its last digits
    measured: Array  # the point just before the last step
    sums: Sums  # there
    basis: Array  # of the directions with an estimate; the Hessian in it is the identity
    collinear: Array  # the directions that the data say nothing about
    unbounded: Array  # those in which the loss falls for ever

    @property
    def loss(self) -> float:
        return float(self.sums["loss"]) - _decrement(self.sums, self.basis) / 2

    @property
    def settled(self) -> bool:
        return _decrement(self.sums, self.basis) <= 100 * _tolerance(self.sums, separated=False)


def refitted(analysis: Analysis, x: Array, fixed: Array) -> Array:
    """The optimum near `x` among the points at which the rows of `fixed` times it stay the same.

    Columns that are collinear only to the last digits still leave the others something to take up.
    """
    sums, hessian = analysis.sums, symmetric(analysis.sums["hessian"], x.size)
    free = np.linalg.svd(fixed)[2][len(fixed) :]
    gradient = free @ (sums["gradient"] + hessian @ (x - analysis.measured))
    within = {
        "hessian": (free @ hessian @ free.T)[np.triu_indices(len(free))],
        "gradient": gradient,
    }
    return x + _newton_step(within, _whiten(sums | within)[0]) @ free if len(free) else x


def analyse(measure: Measure, x: Array, separated: bool, tries: int = 3) -> Analysis:
    """Under separation, Newton steps go on until the finite terms have settled.

    A step that does not lower the loss is quartered, until it has had so many `tries`.
    """
    sums = measure(x)
    basis, collinear = _whiten(sums)
    for _ in range(_MOST_STEPS):
        if _decrement(sums, basis) <= _tolerance(sums, separated):
            break
        step = _newton_step(sums, basis)
        for length in 0.25 ** np.arange(tries):
            if (tried := measure(x + length * step))["loss"] < sums["loss"]:
                break
        else:
            break
        x, sums = x + length * step, tried
        basis, collinear = _whiten(sums)
    unbounded = np.zeros((0, x.size))
    if separated:
        first, collinear = _whiten(measure(0 * x))
        shares, vectors = np.linalg.eigh(first @ symmetric(sums["hessian"], x.size) @ first.T)
        finite, directions = shares > _WORN_AWAY, vectors.T @ first
        basis, unbounded = directions[finite] / np.sqrt(shares[finite, None]), directions[~finite]
    return Analysis(x + _newton_step(sums, basis), x, sums, basis, collinear, unbounded)


def _tolerance(sums: Sums, separated: bool) -> float:
    """Of the squared Newton step, which is in standard errors."""
    mean_loss, mean_weight = sums["loss"] / sums["weight"], sums["weight"] / sums["rows"]
    if separated:
        return float(1e-10 * mean_weight)
    # A residual that should be zero must be seen to be.
    share = 1e-9 if "squares" in sums else 1e-6
    return float(share * mean_weight * np.clip(mean_loss, _PERFECT, 1))


def _whiten(sums: Sums) -> tuple[Array, Array]:
    """A basis in which the Hessian is the identity, and the directions in which it is zero."""
    hessian = symmetric(sums["hessian"], sums["gradient"].size)
    curved = hessian.diagonal() > 1e-14 * sums["weight"]  # the rest is rounding error
    units = np.sqrt(np.where(curved, hessian.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(curved / units, curved / units))
    known, directions = values > _COLLINEAR * max(values[-1], 1.0), vectors.T / units
    return directions[known] / np.sqrt(values[known, None]), directions[~known]


def _newton_step(sums: Sums, basis: Array) -> Array:
    return -(basis @ sums["gradient"]) @ basis


def _decrement(sums: Sums, basis: Array) -> float:
    return float(np.square(basis @ sums["gradient"]).sum())


def uncertainty(analysis: Analysis, least_squares: bool) -> Uncertainty:
    """Return the covariance of the estimates. Raises `NoInference` if the fit cannot give one."""
    sums, basis = analysis.sums, analysis.basis
    robust, freedom = "squares" in sums, float(sums["rows"]) - len(basis)
    if not len(basis):
        raise NoInference("no term has a finite estimate")
    if not (robust or least_squares):  # the likelihood fixes the variance
        return Uncertainty("model", basis.T @ basis)
    if freedom <= 0:
        raise NoInference("there are no more rows than coefficients")
    if analysis.loss <= _PERFECT * sums["weight"]:
        raise NoInference("the fit is perfect, so there are no residuals to estimate them from")
    if not robust:
        return Uncertainty("model", 2 * analysis.loss / freedom * basis.T @ basis, freedom)
    squares = basis @ symmetric(sums["squares"], basis.shape[1]) @ basis.T
    variances, vectors = np.linalg.eigh(squares)
    unsupported = vectors.T[variances <= _NO_RESIDUAL * variances[-1]] @ basis
    clusters = round(float(sums.get("clusters", 0)))
    return Uncertainty("robust", basis.T @ squares @ basis, np.inf, unsupported, clusters)


def uncertainty_between_sites(basis: Array, influence: Sums) -> Uncertainty:
    """The CR3 sandwich, from the sum of the sites' `Influence`. It holds for few of them too."""
    squares, alone = (symmetric(influence[name], len(basis)) for name in ("squares", "alone"))
    shares, vectors = np.linalg.eigh(alone)
    unsupported, sites = vectors.T[shares > _NO_RESIDUAL] @ basis, round(float(influence["sites"]))
    return Uncertainty("robust", basis.T @ squares @ basis, sites - 1, unsupported, sites)
