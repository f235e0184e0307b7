"""Derives from an unpenalised fit's Hessian which parameters can be estimated, and how precisely.

The functions take the loss, the gradient and the Hessian as sums over rows, either of all sites or
of one site alone. Everything is in the parameters of the standardised inputs. A direction is a
vector of changes to those parameters, and an array of directions has one in each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric_from_triangle
from sadmm_flwr.common.errors import SADMMError

# A diagonal entry of the Hessian below this share of the rows' total weight is rounding error.
_NO_CURVATURE = 1e-14
# A direction is collinear if its eigenvalue in the scaled Hessian is below this share of the
# largest one.
_COLLINEAR = 1e-12
# Under separation, a direction is unbounded if it retains less than this share of the curvature
# that it has where all parameters are 0.
_UNBOUNDED = 1e-8
# A direction has no robust error if the rows' gradients have less than this share of their largest
# variance in it.
_NO_RESIDUAL = 1e-8
# A fit is perfect if its mean loss is below this. A model without inputs has about 1.
_PERFECT_FIT = 1e-14
_MOST_NEWTON_STEPS = 45

# This is a function that takes the parameters, and returns the sums of `Information` there.
SumsAt = Callable[[Array], Sums]


class NoInference(SADMMError):
    """Is raised when a fit cannot have standard errors or p-values. Its message says why."""


@dataclass
class Uncertainty:
    """Holds the covariance matrix of a fit's standardised parameters, for its standard errors.

    It also says whether the matrix is model-based or robust, how many degrees of freedom the
    intervals have, and in which directions of the parameters a robust one is not valid.
    """

    kind: str  # "model" or "robust"
    covariance: Array
    df: float = np.inf  # the degrees of freedom of Student's t; infinite for normal intervals
    # In these directions the robust covariance is not valid, because a single row, cluster or site
    # determines the estimate.
    unsupported: Array = field(default_factory=lambda: np.zeros((0, 0)))
    clusters: int = 0  # the number of clusters behind robust errors; 0 if the rows are independent


@dataclass
class HessianAnalysis:
    """Holds a fit's estimate after some final Newton steps, and what the Hessian says about it.

    It divides the directions in which the parameters can move into those that the data determine,
    those that collinearity leaves open, and those in which the estimate is infinite (separation).
    """

    x: Array  # the estimate, after a last Newton step from `measured`
    measured: Array  # the point at which `sums` were computed
    sums: Sums  # the loss, the gradient and the Hessian there, as `Information` returns them
    basis: Array  # the directions with a finite estimate, scaled to make the Hessian the identity
    collinear: Array  # the directions in which the loss does not change
    unbounded: Array  # the directions in which the loss falls for ever, because of separation

    @property
    def loss(self) -> float:
        """Return the loss at the final estimate, which is a Newton step from the last point tried.

        The loss was not evaluated there, so it is predicted from that point's gradient and Hessian.
        """
        return float(self.sums["loss"]) - _squared_decrement(self.sums, self.basis) / 2

    @property
    def converged(self) -> bool:
        """Return whether the last Newton step was short enough for the estimate to be trusted."""
        tolerance = _tolerance(self.sums, separated=False)
        return _squared_decrement(self.sums, self.basis) <= 100 * tolerance


def analyse(sums_at: SumsAt, x: Array, separated: bool, tries: int = 3) -> HessianAnalysis:
    """Refine the estimate `x` by Newton's method, and find the directions that have no estimate.

    `sums_at` returns the loss, the gradient and the Hessian at a point. `separated` says that the
    loss may fall for ever in some directions; the steps then go on until the others have converged.
    Each step is tried at up to `tries` lengths, each a quarter of the last, until the loss falls.
    """
    sums = sums_at(x)
    basis, collinear = _whitening_basis(sums)
    for _ in range(_MOST_NEWTON_STEPS):
        if _squared_decrement(sums, basis) <= _tolerance(sums, separated):
            break
        better = _backtrack(sums_at, x, sums, _newton_step(sums, basis), tries)
        if better is None:
            break
        x, sums = better
        basis, collinear = _whitening_basis(sums)
    unbounded = np.zeros((0, x.size))
    if separated:
        # Far along an unbounded direction the curvature vanishes, as it does in a collinear one.
        # The Hessian at 0 tells them apart, since only the collinear ones are flat there too.
        basis_at_zero, collinear = _whitening_basis(sums_at(0 * x))
        hessian = basis_at_zero @ symmetric_from_triangle(sums["hessian"], x.size) @ basis_at_zero.T
        retained, vectors = np.linalg.eigh(hessian)
        directions = vectors.T @ basis_at_zero
        is_finite = retained > _UNBOUNDED
        basis = directions[is_finite] / np.sqrt(retained[is_finite, None])
        unbounded = directions[~is_finite]
    return HessianAnalysis(x + _newton_step(sums, basis), x, sums, basis, collinear, unbounded)


def _backtrack(
    sums_at: SumsAt, x: Array, sums: Sums, step: Array, tries: int
) -> tuple[Array, Sums] | None:
    """Try `x + step`, and then ever shorter steps, and return the first point with a lower loss.

    `sums_at` evaluates the loss and its derivatives, and `sums` has them at `x`. The point is
    returned together with their values there. Return None if the loss has not fallen after so many
    `tries`.
    """
    for length in 0.25 ** np.arange(tries):
        trial = x + length * step
        trial_sums = sums_at(trial)
        if trial_sums["loss"] < sums["loss"]:
            return trial, trial_sums
    return None


def refit_holding(analysis: HessianAnalysis, x: Array, held: Array) -> Array:
    """Return the optimum near `x` among the points at which `held @ x` keeps its value.

    This is used after a collinear column's coefficient has been fixed at 0. If the column was only
    nearly collinear, the other coefficients must shift a little to make up for it. One Newton step
    with the gradient and the Hessian in `analysis` finds that shift.
    """
    free_directions = np.linalg.svd(held)[2][len(held) :]
    if not len(free_directions):
        return x
    hessian = symmetric_from_triangle(analysis.sums["hessian"], x.size)
    gradient = analysis.sums["gradient"] + hessian @ (x - analysis.measured)
    reduced_hessian = free_directions @ hessian @ free_directions.T
    reduced = analysis.sums | {
        "hessian": reduced_hessian[np.triu_indices(len(free_directions))],
        "gradient": free_directions @ gradient,
    }
    basis, _ = _whitening_basis(reduced)
    return x + _newton_step(reduced, basis) @ free_directions


def _tolerance(sums: Sums, separated: bool) -> float:
    """Return the value of gᵀH⁻¹g below which Newton's method has converged and takes no more steps.

    Here g is the gradient and H the Hessian. The value is in proportion to the rows' mean weight.
    It is stricter for robust errors, and if the fit is `separated`, with some estimates infinite.
    """
    mean_weight = sums["weight"] / sums["rows"]
    if separated:
        return float(1e-10 * mean_weight)
    # Robust errors need a closer fit, so that a residual which should be 0 is recognised as 0.
    relative_tolerance = 1e-9 if "squares" in sums else 1e-6
    mean_loss = sums["loss"] / sums["weight"]
    return float(relative_tolerance * mean_weight * np.clip(mean_loss, _PERFECT_FIT, 1))


def _whitening_basis(sums: Sums) -> tuple[Array, Array]:
    """Return a basis in which the Hessian is the identity, and the directions in which it is 0.

    The basis, as the rows of B, makes BᵀB a generalised inverse of the Hessian in `sums`, for
    Newton steps and covariances. The other directions are those that collinearity leaves
    undetermined.
    """
    hessian = symmetric_from_triangle(sums["hessian"], sums["gradient"].size)
    has_curvature = hessian.diagonal() > _NO_CURVATURE * sums["weight"]
    scales = np.sqrt(np.where(has_curvature, hessian.diagonal(), 1.0))
    scaled_hessian = hessian * np.outer(has_curvature / scales, has_curvature / scales)
    eigenvalues, vectors = np.linalg.eigh(scaled_hessian)
    directions = vectors.T / scales
    is_estimable = eigenvalues > _COLLINEAR * max(eigenvalues[-1], 1.0)
    basis = directions[is_estimable] / np.sqrt(eigenvalues[is_estimable, None])
    return basis, directions[~is_estimable]


def _newton_step(sums: Sums, basis: Array) -> Array:
    """Return the Newton step −H⁻¹g, given a basis in which the Hessian H is the identity."""
    return -(basis @ sums["gradient"]) @ basis


def _squared_decrement(sums: Sums, basis: Array) -> float:
    """Return the squared Newton decrement gᵀH⁻¹g, given a basis in which H is the identity.

    Under a likelihood, this is the squared length of the Newton step in standard errors.
    """
    return float(np.square(basis @ sums["gradient"]).sum())


def uncertainty(analysis: HessianAnalysis, least_squares: bool) -> Uncertainty:
    """Return the covariance of the estimates. Raises `NoInference` if the fit cannot give one.

    If `analysis` has the summed outer products of the rows' gradients, this is the robust sandwich:
    HC0 for rows (White, 1980) or CR0 for clusters (Liang and Zeger, 1986), as R's `vcovCL(type =
    "HC0", cadjust = FALSE)` gives it. Otherwise it is the inverse of the information, as in R's
    `vcov`. With `least_squares`, the loss is a sum of squares, whose residuals give the variance.
    """
    sums, basis = analysis.sums, analysis.basis
    if not len(basis):
        raise NoInference("no term has a finite estimate")
    robust = "squares" in sums
    if not (robust or least_squares):
        return Uncertainty("model", basis.T @ basis)
    residual_df = float(sums["rows"]) - len(basis)
    if residual_df <= 0:
        raise NoInference("there are no more rows than coefficients")
    if analysis.loss <= _PERFECT_FIT * sums["weight"]:
        raise NoInference("the fit is perfect, so there are no residuals to estimate them from")
    if not robust:
        # The Hessian of a sum of squares is 2 XᵀX, hence the factor of 2.
        return Uncertainty("model", 2 * analysis.loss / residual_df * basis.T @ basis, residual_df)
    squares = basis @ symmetric_from_triangle(sums["squares"], basis.shape[1]) @ basis.T
    variances, vectors = np.linalg.eigh(squares)
    unsupported = vectors.T[variances <= _NO_RESIDUAL * variances[-1]] @ basis
    clusters = round(float(sums.get("clusters", 0)))
    return Uncertainty("robust", basis.T @ squares @ basis, np.inf, unsupported, clusters)


def uncertainty_between_sites(basis: Array, influence: Sums) -> Uncertainty:
    """Return the robust covariance of the estimates, with each site as one cluster.

    This is the CR3 sandwich, an approximate jackknife (Mancl and DeRouen, 2001; Bell and McCaffrey,
    2002), as R's `clubSandwich::vcovCR(type = "CR3")` gives it. Intervals then use Student's t with
    one degree of freedom less than there are sites. `influence` has the summed outer products of
    how far the estimate would move without each site, in the coordinates that `basis` has as rows.
    """
    squares = symmetric_from_triangle(influence["squares"], len(basis))
    eigenvalues, vectors = np.linalg.eigh(symmetric_from_triangle(influence["alone"], len(basis)))
    unsupported = vectors.T[eigenvalues > _NO_RESIDUAL] @ basis
    sites = round(float(influence["sites"]))
    return Uncertainty("robust", basis.T @ squares @ basis, sites - 1, unsupported, sites)
