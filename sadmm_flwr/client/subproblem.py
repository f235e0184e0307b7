"""Defines the function that a site minimises in one round: its loss plus the proximal term.

The proximal term is ADMM's quadratic penalty on the distance from a point that the server sends.
"""

from functools import cached_property

import numpy as np

from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.sparsity import SparsityPattern


class Subproblem:
    """Evaluates L_i(x) = J_i(x) + ½ Σ_j rho_j ((C x)_j − anchor_j)², which a site minimises.

    J_i is the site's loss. The sum is the proximal term, which draws the site's solution towards
    `anchor`, a point that the server sends in each round. C x are the values that the site shares
    with the server. Usually C is the identity. If the site keeps some variables private, C drops
    those. If it holds only some of the features, C x are its partial predictions.
    """

    def __init__(self, problem: Problem, anchor: Array, rho: Array) -> None:
        self.problem = problem
        self.anchor = anchor
        self.rho = rho
        self._output_map = problem.output_map
        # The solvers ask for the same x more than once, so each last result is kept with its x.
        self._last_proximal_gradient: tuple[Array, Array] | None = None
        self._last_loss_and_gradient: tuple[Array, float, Array] | None = None
        self._last_loss_hessian: tuple[Array, Array] | None = None

    def shared_variables(self, x: Array) -> Array:
        """Return the values that the site sends to the server if its own variables are `x`.

        They are `x` without any private variables, or the partial predictions of a site that holds
        only some of the features.
        """
        return x[: self.anchor.size] if self._output_map is None else self._output_map @ x

    def proximal_value(self, x: Array) -> float:
        """Return ADMM's penalty, half the ρ-weighted squared distance from the server's target."""
        return 0.5 * float(self.rho @ (self.shared_variables(x) - self.anchor) ** 2)

    def proximal_gradient(self, x: Array) -> Array:
        """Return the gradient at `x` of ADMM's quadratic penalty alone, without the loss.

        It is zero for the variables that the site does not share with the server.
        """
        if self._last_proximal_gradient is None or self._last_proximal_gradient[0] is not x:
            gradient = self.rho * (self.shared_variables(x) - self.anchor)
            if self._output_map is not None:
                gradient = gradient @ self._output_map
            elif x.size > gradient.size:
                gradient = np.concatenate([gradient, np.zeros(x.size - gradient.size)])
            self._last_proximal_gradient = x, gradient
        return self._last_proximal_gradient[1]

    def proximal_gradient_bound(self, x: Array) -> float:
        """Return the norm that the gradient of ADMM's penalty would have if no terms cancelled.

        The rounding error of that gradient at `x` is proportional to this number.
        """
        terms = self.rho * (np.abs(self.shared_variables(x)) + np.abs(self.anchor))
        return norm(terms if self._output_map is None else terms @ np.abs(self._output_map))

    @cached_property
    def proximal_hessian(self) -> Array:
        """This is the Hessian of ADMM's quadratic penalty, as a dense matrix.

        It is diag(rho), or Cᵀ diag(rho) C for a site that shares C x in place of its variables x.
        """
        if self._output_map is None:
            return np.diag(self.rho)
        return (self._output_map.T * self.rho) @ self._output_map

    def proximal_hessian_entries(self, pattern: SparsityPattern) -> Array:
        """Return the Hessian of ADMM's quadratic penalty, as the entries that `pattern` lists."""
        if self._output_map is not None:
            return np.asarray(self.proximal_hessian[pattern.rows, pattern.columns])
        entries = np.zeros(pattern.rows.size)
        entries[pattern.diagonal[: self.rho.size]] = self.rho
        return entries

    def loss_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return the site's loss and its gradient at `x`, without ADMM's penalty."""
        last = self._last_loss_and_gradient
        if last is None or not np.array_equal(x, last[0]):
            last = self._last_loss_and_gradient = (x, *self.problem.gradient(x))
        return last[1:]

    def value(self, iterate: SiteIterate) -> float:
        """Return the loss plus ADMM's penalty at `iterate`, a point whose loss is already known."""
        return iterate.loss + self.proximal_value(iterate.x)

    def residual(self, iterate: SiteIterate) -> Array:
        """Return the gradient of the loss plus ADMM's penalty at `iterate`.

        It is zero at a solution, so it measures the error. The paper calls it ε, in equation (12).
        """
        return iterate.gradient + self.proximal_gradient(iterate.x)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return the site's loss plus ADMM's penalty at `x`, and the gradient of that sum."""
        iterate = SiteIterate(x, *self.loss_and_gradient(x))
        return self.value(iterate), self.residual(iterate)

    def hessian(self, x: Array) -> Array:
        """Return the Hessian of the site's loss plus ADMM's penalty at `x`, as a dense matrix."""
        if self._last_loss_hessian is None or not np.array_equal(x, self._last_loss_hessian[0]):
            self._last_loss_hessian = x, self.problem.hessian(x)[2]
        return np.asarray(self._last_loss_hessian[1] + self.proximal_hessian)
