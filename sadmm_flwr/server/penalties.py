"""Defines the regulariser h, such as the lasso's, which the server adds to the sites' losses.

It is a sum of one term for each parameter, and the sites need not know it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.l1_active_set import minimize_with_l1
from sadmm_flwr.server.linear_systems import DiagonalPlusLowRank, LinearOperator, subset_solver

_MOST_PROXIMAL_STEPS = 400
_POWER_ITERATIONS = 12
# With so large a ρ, the proximal step only enforces bounds. A power of two scales without rounding.
_HUGE_RHO = 2.0**200


def shrinkage(values: Array, threshold: Array) -> Array:
    """Move each value towards zero by its threshold. This is S in the paper's equation (6):

        S_κ(a) = max(0, a − κ) − max(0, −a − κ)

    It is the soft thresholding by which an ℓ1 penalty of weight ω gives exact zeros. ADMM's server
    applies it with κ = ω to Σ_i (ρ x_i + λ_i), over the N sites' solutions and duals, and then
    divides by Nρ. That gives the paper's model x_0 = S_{ω/Nρ}(mean of x_i + λ_i/ρ).
    """
    return np.asarray(values - np.clip(values, -threshold, threshold))


class Penalty(ABC):
    """The base class of a convex regulariser h(x) = Σ_j h_j(x_j), for a strategy's `penalty`.

    A subclass needs only `value` and `shrink`. The other methods are derived from these two, and
    may be overridden to be faster or more exact. Every array that they take or return is a vector
    with one entry for each of the model's parameters.

    Examples
    --------
    This penalty keeps every parameter at zero or above:

    >>> class NonNegative(Penalty):
    ...     def value(self, x):
    ...         return 0.0
    ...
    ...     def shrink(self, force, stiffness):
    ...         return np.maximum(force / stiffness, 0.0)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep `unpenalized` and its alias `spared` the same, whichever a subclass overrides."""
        super().__init_subclass__(**options)
        names = ("unpenalized", "spared")
        method = next(
            vars(base)[name] for base in cls.__mro__ for name in names if name in vars(base)
        )
        for name in names:
            setattr(cls, name, method)

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the penalty h(x). A penalty that only sets bounds returns zero.

        Parameters
        ----------
        x : numpy.ndarray
            The model's parameters.

        Returns
        -------
        float
            The value that is added to the sum of the sites' losses.
        """

    @abstractmethod
    def shrink(self, force: Array, stiffness: Array) -> Array:
        """Return the x that minimises h(x) + Σ_j (½ stiffness_j x_j² − force_j x_j).

        This is the proximal operator of h at the point force/stiffness, with the step size
        1/stiffness. Without a penalty the result would be force/stiffness.

        Parameters
        ----------
        force : numpy.ndarray
            The coefficients of the linear term. In ADMM's server step they are Σ_i (ρ x_i + λ_i).
        stiffness : numpy.ndarray
            The positive coefficients of the quadratic term. In ADMM's server step they are Nρ.

        Returns
        -------
        numpy.ndarray
            The minimiser.
        """

    def unpenalized(self, size: int) -> Array:
        """Return which parameters the penalty does not depend on. `spared` is an alias.

        Parameters
        ----------
        size : int
            The number of the model's parameters.

        Returns
        -------
        numpy.ndarray of bool
            The mask of the parameters without a penalty. By default these are the ones that
            `shrink` leaves unchanged both at 1000 and at −1000.
        """
        far = np.full(size, 1e3)
        return np.all([self.shrink(side, np.ones(size)) == side for side in (far, -far)], axis=0)

    spared = unpenalized  # its name in earlier releases

    def slopes(self, force: Array, stiffness: Array) -> Array:
        """Return the derivative of the proximal operator `shrink` by its argument `force`.

        It tells the server how each parameter responds to a change in the gradient. The default
        takes central differences.

        Parameters
        ----------
        force : numpy.ndarray
            The coefficients of the linear term, as for `shrink`.
        stiffness : numpy.ndarray
            The coefficients of the quadratic term, as for `shrink`.

        Returns
        -------
        numpy.ndarray
            The derivatives. They are zero where h holds a parameter at a bound or a kink.
        """
        change = 1e-6 * np.abs(force) + 1e-100
        above = self.shrink(force + change, stiffness)
        below = self.shrink(force - change, stiffness)
        return (above - below) / (2 * change)

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        """Return the residual of the optimality condition 0 ∈ gradient + ∂h(x).

        The default is the gradient mapping: a proximal gradient step, divided by its step size.

        Parameters
        ----------
        x : numpy.ndarray
            The model's parameters.
        gradient : numpy.ndarray
            The gradient of the summed loss at `x`.
        curvature : numpy.ndarray
            A positive estimate of the Hessian's diagonal. Its inverse is the step size.

        Returns
        -------
        numpy.ndarray
            The residual, which is zero at a stationary point of the loss plus the penalty.
        """
        return curvature * (x - self.shrink(curvature * x - gradient, curvature))

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """Return which parameters are free to move from `x`, and the penalty's curvature in them.

        The others are held at a bound or a kink of h, as a lasso holds its zeros.

        Parameters
        ----------
        x : numpy.ndarray
            The model's parameters.
        gradient : numpy.ndarray
            The gradient of the summed loss at `x`.
        curvature : numpy.ndarray
            A positive estimate of the diagonal of that loss's Hessian.

        Returns
        -------
        moving : numpy.ndarray of bool
            The mask of the parameters that can move.
        penalty_curvature : numpy.ndarray
            The second derivative of h by each parameter.
        """
        linear_term = curvature * x - gradient
        slopes = self.slopes(linear_term, curvature)
        # A parameter that is heading for a bound or a kink is held only once it is there.
        on_its_way = np.abs(self.shrink(linear_term, curvature) - x) > 1e-14 * np.abs(x)
        penalty_curvature = np.maximum(1 / np.where(slopes > 0, slopes, np.inf) - curvature, 0.0)
        return (slopes > 0) | on_its_way, penalty_curvature

    def nearest_allowed(self, x: Array) -> Array:
        """Return the nearest point to `x` that is within any bounds that the penalty sets.

        Parameters
        ----------
        x : numpy.ndarray
            The model's parameters.

        Returns
        -------
        numpy.ndarray
            The projection of `x` on the domain of h.
        """
        rho = np.full(x.size, _HUGE_RHO)
        with np.errstate(all="ignore"):
            nearest = self.shrink(rho * x, rho)
        return np.where(np.isfinite(nearest), nearest, x)

    def minimize_model(self, center: Array, gradient: Array, hessian: LinearOperator) -> Array:
        """Minimise the penalty plus a quadratic model of the loss, for a trust-region step.

        The objective is h(x) + gradientᵀ d + ½ dᵀ hessian d, with d = x − center. The default
        solves it approximately, by accelerated proximal gradient steps.

        Parameters
        ----------
        center : numpy.ndarray
            The point about which the loss is expanded.
        gradient : numpy.ndarray
            The gradient of the summed loss at `center`.
        hessian : numpy.ndarray or LinearOperator
            A positive definite matrix. For a large model it is not stored, and offers only
            `hessian @ vector` and `hessian.diagonal()`.

        Returns
        -------
        numpy.ndarray
            The minimiser x.
        """
        diagonal = hessian.diagonal()
        if isinstance(hessian, DiagonalPlusLowRank):
            # Products with a large matrix are dear, so held parameters wait for the next round.
            moving = self.face(center, gradient, diagonal)[0]
            if not moving.any():
                return center
            if not moving.all():
                indices = np.flatnonzero(moving)
                block = hessian.restricted(indices)
                return _proximal_gradient(self, center, gradient, diagonal, block, indices)
        return _proximal_gradient(self, center, gradient, diagonal, hessian, slice(None))


def _proximal_gradient(
    penalty: Penalty,
    center: Array,
    gradient: Array,
    diagonal: Array,
    block: LinearOperator,
    indices: Array | slice,
) -> Array:
    """Minimise the penalty plus a quadratic approximation of the loss about `center`.

    Only the entries at `indices` move, and the whole vector is returned. `diagonal` is that of the
    quadratic's whole Hessian, and `block` is that Hessian's part among `indices`. The method is
    FISTA (Beck and Teboulle, 2009), preconditioned by the diagonal, with the adaptive restarts of
    O'Donoghue and Candès (2015).
    """
    start = center[indices]
    block_diagonal = diagonal[indices]
    units = np.sqrt(block_diagonal)
    inverse_step = 1.2 * _largest_eigenvalue(block, units) * diagonal
    linear_term = np.zeros(center.size)
    x = extrapolated = start
    steps_since_restart = 0
    first_length = 0.0
    for _ in range(_MOST_PROXIMAL_STEPS):
        linear_term[indices] = (
            inverse_step[indices] * extrapolated
            - gradient[indices]
            - block @ (extrapolated - start)
        )
        moved = penalty.shrink(linear_term, inverse_step)[indices]
        length = norm(units * (moved - extrapolated))
        first_length = first_length or length
        overshot = (block_diagonal * (extrapolated - moved)) @ (moved - x) > 0
        steps_since_restart = 0 if overshot else steps_since_restart + 1
        momentum = steps_since_restart / (steps_since_restart + 3)
        extrapolated = moved + momentum * (moved - x)
        x = moved
        if length <= 1e-3 * first_length:
            break
    minimum = center.copy()
    minimum[indices] = x
    return minimum


def _largest_eigenvalue(matrix: LinearOperator, units: Array) -> float:
    """Estimate the largest eigenvalue of matrix_jk / (units_j units_k), by power iteration.

    Its inverse is the longest safe step size of a proximal gradient method.
    """
    vector = np.cos(np.arange(units.size))
    for _ in range(_POWER_ITERATIONS):
        vector = (matrix @ (vector / units)) / units / norm(vector)
    return norm(vector)


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """The built-in penalty is Σ_j (l1_j |x_j| + l2_j x_j²), with two weights for each parameter."""

    l1: Array
    l2: Array

    def value(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ x**2)

    def shrink(self, force: Array, stiffness: Array) -> Array:
        return np.asarray(shrinkage(force, self.l1) / (stiffness + 2 * self.l2))

    def unpenalized(self, size: int) -> Array:
        return (self.l1 == 0) & (self.l2 == 0)

    def slopes(self, force: Array, stiffness: Array) -> Array:
        return (np.abs(force) >= self.l1) / (stiffness + 2 * self.l2)

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        return (x != 0) | (np.abs(gradient) >= self.l1), 2 * self.l2

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        smooth = gradient + 2 * self.l2 * x
        at_zero = shrinkage(smooth, self.l1)
        return np.where(x == 0, at_zero, smooth + self.l1 * np.sign(x))

    def minimize_model(self, center: Array, gradient: Array, hessian: LinearOperator) -> Array:
        if not isinstance(hessian, np.ndarray | DiagonalPlusLowRank):
            return super().minimize_model(center, gradient, hessian)
        solver = subset_solver(hessian, 2 * self.l2)
        return minimize_with_l1(solver, center, gradient + 2 * self.l2 * center, self.l1)
