"""Solves the linear systems of a site's Newton steps, whose matrix is M_i = ∇²J_i + diag(ρ).

∇²J_i is the Hessian of the site's loss, and ρ holds the weights of ADMM's quadratic penalty. A
small Hessian is stored as a matrix. Of a large one, only products with vectors are formed. The two
classes have the same methods.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array, norm

_MOST_CG_STEPS = 250  # This limits the conjugate gradient steps of an accurate solve.
_MOST_ROUGH_CG_STEPS = 15  # This limits those of a solve that need only give a descent direction.
_LANCZOS_STEPS = 25  # This many steps estimate the lowest eigenvalue.
_TRACE_SAMPLES = 4  # This many random vectors estimate the mean of the diagonal.


class IndefiniteError(Exception):
    """The matrix of a Newton step is not positive definite, so the step leads to no minimum."""


class Eigendecomposition(NamedTuple):
    """Holds the solutions of the generalised eigenproblem H v = value · diag(rho) v.

    H is the Hessian of a site's loss. With them, systems with H + diag(rho) are cheap to solve. The
    values ascend, and the vectors are the columns of a matrix V with Vᵀ diag(rho) V = I.
    """

    rho: Array
    values: Array
    vectors: Array


class DenseHessian:
    """Stores the Hessian of a site's loss as a matrix, and solves systems with Hessian + diag(ρ).

    ρ holds the weights of ADMM's quadratic penalty. One eigendecomposition serves every multiple of
    the same ρ, so rescaling ρ costs no new one.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.decomposition: Eigendecomposition | None = None

    def _eigenpairs(self, rho: Array) -> tuple[Array, Array]:
        """Return the ascending values and the vectors v with Hessian v = value · diag(rho) v.

        They are stored, and reused while `rho` is a multiple of the one that they were made for.
        """
        if self.decomposition is not None:
            stored_rho, values, vectors = self.decomposition
            if rho.tobytes() == stored_rho.tobytes():
                return values, vectors
            ratio = rho / stored_rho
            if ratio.max() - ratio.min() <= 1e-14 * ratio[0]:
                return values / ratio[0], vectors / np.sqrt(ratio[0])
        scale = rho**-0.5
        values, vectors = np.linalg.eigh(self.matrix * scale * scale[:, None])
        self.decomposition = Eigendecomposition(rho, values, vectors * scale[:, None])
        return self.decomposition.values, self.decomposition.vectors

    def solve(self, right_side: Array, rho: Array, accuracy: float) -> Array:
        """Solve (Hessian + diag(rho)) x = `right_side` directly, so `accuracy` is not needed.

        Raise an `IndefiniteError` unless that matrix is positive definite.
        """
        values, vectors = self._eigenpairs(rho)
        if not values[0] > -1 + 1e-10:
            raise IndefiniteError
        return np.asarray(vectors @ (right_side @ vectors / (values + 1)))

    def solve_for_descent(self, right_side: Array, rho: Array, single_use: bool) -> Array:
        """Solve (Hessian + diag(rho)) x = `right_side`, with negative eigenvalues made positive.

        The resulting step goes downhill even where the loss is not convex (Nocedal and Wright,
        "Numerical Optimization", 2nd edition, section 3.4). `single_use` promises that the Hessian
        has no negative eigenvalue and will not be used again, so that a cheaper LU solve will do.
        """
        if single_use:
            scale = np.sqrt(self.absolute_diagonal() + rho)
            scaled = (self.matrix + np.diag(rho)) / scale / scale[:, None]
            return np.linalg.solve(scaled, right_side / scale) / scale
        values, vectors = self._eigenpairs(rho)
        x = vectors @ (right_side @ vectors / (np.abs(values) + 1))
        if values[0] > -1e-6:
            # A small ρ magnifies the rounding error, which one step of refinement removes.
            residual = right_side - self.matrix @ x - rho * x
            x += vectors @ (residual @ vectors / (values + 1))
        return np.asarray(x)

    def multiply(self, vector: Array) -> Array:
        """Return the product of the Hessian and `vector`."""
        return self.matrix @ vector

    def absolute_diagonal(self) -> Array:
        """Return the absolute values of the Hessian's diagonal entries."""
        return np.abs(self.matrix.diagonal())

    def concavity(self, rho: Array) -> float:
        """Return the least c ≥ 0 for which Hessian + c · diag(rho) has no negative eigenvalue.

        It shows by what factor `rho`, the weights of ADMM's quadratic penalty, must be multiplied
        to make the loss plus that penalty convex here.
        """
        return _size_of_negative_eigenvalue(self._eigenpairs(rho)[0])


class MatrixFreeHessian:
    """Solves systems with a Hessian that is too large to store, using only products with vectors.

    `multiply` gives those products. `diagonal` is the problem's own estimate of the Hessian's
    diagonal, if it has one.
    """

    def __init__(
        self, multiply: Callable[[Array], Array], size: int, diagonal: Array | None
    ) -> None:
        self.multiply = multiply
        self._size = size
        self._diagonal = diagonal

    def _conjugate_gradients(
        self, right_side: Array, rho: Array, is_small: Callable[[Array], bool], most_steps: int
    ) -> tuple[Array, bool]:
        """Solve (Hessian + diag(rho)) x = `right_side` until the residual `is_small`.

        This is the conjugate gradient method with the preconditioner diag(rho). It also stops after
        `most_steps`, or at a direction of negative curvature (Nocedal and Wright, "Numerical
        Optimization", 2nd edition, sections 5.1 and 7.1). Return x, and whether no such direction
        was met. SciPy's version does not report that.
        """
        x = np.zeros(right_side.size)
        residual = right_side.copy()
        direction = residual / rho
        squared_error = residual @ direction
        for _ in range(most_steps):
            if is_small(residual):
                break
            product = self.multiply(direction) + rho * direction
            curvature = direction @ product
            if not curvature > 0:
                if not x.any():  # Even a failure in the first step must give a descent direction.
                    x = direction * squared_error / (squared_error - curvature)
                return x, False
            step_length = squared_error / curvature
            x += step_length * direction
            residual -= step_length * product
            previous_squared_error = squared_error
            squared_error = residual @ (residual / rho)
            direction = residual / rho + squared_error / previous_squared_error * direction
        return x, True

    def solve(self, right_side: Array, rho: Array, accuracy: float) -> Array:
        """Solve (Hessian + diag(rho)) x = `right_side` by the conjugate gradient method.

        It stops once the residual's norm is at most `accuracy`, or at a limit on the steps. Raise
        an `IndefiniteError` if the matrix turns out not to be positive definite.
        """
        x, is_definite = self._conjugate_gradients(
            right_side, rho, lambda residual: norm(residual) <= accuracy, _MOST_CG_STEPS
        )
        if not is_definite:
            raise IndefiniteError
        return x

    def solve_for_descent(self, right_side: Array, rho: Array, single_use: bool) -> Array:
        """Solve (Hessian + diag(rho)) x = `right_side` roughly, by a few conjugate gradient steps.

        They stop at negative curvature, so the resulting step goes downhill even where the loss is
        not convex. `single_use` matters only to a dense Hessian.
        """
        target = 1e-3 * float(right_side @ (right_side / rho))

        def is_small(residual: Array) -> bool:
            return float(residual @ (residual / rho)) <= target

        return self._conjugate_gradients(right_side, rho, is_small, _MOST_ROUGH_CG_STEPS)[0]

    def _random_signs(self) -> Array:
        """Return a few random vectors of ±1, as rows, which are the same in every call.

        The Hessian's products with them serve to estimate its trace and its lowest eigenvalue.
        """
        return np.random.default_rng(0).choice([-1.0, 1.0], size=(_TRACE_SAMPLES, self._size))

    def absolute_diagonal(self) -> Array:
        """Return an estimate of the absolute values of the Hessian's diagonal entries.

        If the problem gives none, every entry gets the same value, their mean by Hutchinson's
        estimator of the trace. A few random vectors cannot tell the entries apart.
        """
        if self._diagonal is not None:
            return self._diagonal
        trace = np.mean([abs(signs @ self.multiply(signs)) for signs in self._random_signs()])
        return np.full(self._size, trace / self._size)

    def concavity(self, rho: Array) -> float:
        """Estimate the least c ≥ 0 for which Hessian + c · diag(rho) has no negative eigenvalue.

        ADMM's quadratic penalty needs the weights c · `rho` to make up for a loss that is not
        convex. The estimate comes from a few steps of the Lanczos method with full
        reorthogonalisation (Golub and Van Loan, "Matrix Computations", 4th edition, chapter 10),
        and may be too small.
        """
        scale = rho**-0.5
        basis = [self._random_signs()[0] / np.sqrt(self._size)]
        products = []
        for _ in range(min(_LANCZOS_STEPS, self._size)):
            products.append(scale * self.multiply(scale * basis[-1]))
            basis_rows = np.array(basis)
            remainder = products[-1]
            for _ in range(2):  # One pass of Gram-Schmidt would lose orthogonality.
                remainder = remainder - (basis_rows @ remainder) @ basis_rows
            if norm(remainder) <= 1e-10 * norm(products[-1]):
                break
            basis.append(remainder / norm(remainder))
        projected = np.array(basis[: len(products)]) @ np.array(products).T
        return _size_of_negative_eigenvalue(np.linalg.eigvalsh(projected))


SiteHessian = DenseHessian | MatrixFreeHessian


def _size_of_negative_eigenvalue(ascending: Array) -> float:
    """Return minus the lowest of these eigenvalues if it is clearly negative, and else zero."""
    lowest, highest = ascending[0], ascending[-1]
    return float(-lowest) if lowest < -1e-10 * abs(highest) else 0.0
