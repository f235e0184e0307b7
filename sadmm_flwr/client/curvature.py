"""The matrix M_i = ∇²J_i + diag(rho) of the predictor, dense or as products only."""

from collections.abc import Callable

import numpy as np

from sadmm_flwr.common.arrays import Array, norm

_MOST_CG_STEPS = 250
_PREDICTOR_STEPS = 15
_LANCZOS_STEPS = 25
_PROBES = 4


class IndefiniteError(Exception):
    """M_i is not positive definite, so the predictor would not point at a minimum."""


class DenseCurvature:
    """A Hessian with its eigendecomposition, which serves every multiple of one `rho`."""

    def __init__(self, hessian: Array, factors: tuple[Array, Array, Array] | None = None) -> None:
        self.hessian = hessian
        self.factors = factors  # rho, and the eigenvalues and vectors of the pencil (hessian, rho)

    def _spectrum(self, rho: Array) -> tuple[Array, Array]:
        if self.factors is not None:
            known, values, vectors = self.factors
            if rho.tobytes() == known.tobytes():
                return values, vectors
            ratio = rho / known
            if ratio.max() - ratio.min() <= 1e-14 * ratio[0]:
                return values / ratio[0], vectors / np.sqrt(ratio[0])
        scale = rho**-0.5
        values, vectors = np.linalg.eigh(self.hessian * scale * scale[:, None])
        self.factors = rho, values, vectors * scale[:, None]
        return self.factors[1:]

    def solve(self, right: Array, rho: Array, accuracy: float) -> Array:
        values, vectors = self._spectrum(rho)
        if not values[0] > -1 + 1e-10:
            raise IndefiniteError
        return np.asarray(vectors @ (right @ vectors / (values + 1)))

    def predict(self, right: Array, rho: Array, once: bool) -> Array:
        """Solve with the Hessian's eigenvalues taken by their size, which always descends.

        `once` says that it is semidefinite and will not serve again, so they are not needed.
        """
        if once:
            units = np.sqrt(self.diagonal() + rho)
            scaled = (self.hessian + np.diag(rho)) / units / units[:, None]
            return np.linalg.solve(scaled, right / units) / units
        values, vectors = self._spectrum(rho)
        x = vectors @ (right @ vectors / (np.abs(values) + 1))
        if values[0] > -1e-6:  # a small rho magnifies the rounding, which one more pass removes
            x += vectors @ ((right - self.hessian @ x - rho * x) @ vectors / (values + 1))
        return np.asarray(x)

    def multiply(self, vector: Array) -> Array:
        return self.hessian @ vector

    def diagonal(self) -> Array:
        return np.abs(self.hessian.diagonal())

    def concavity(self, rho: Array) -> float:
        values = self._spectrum(rho)[0]
        return float(-values[0]) if values[0] < -1e-10 * abs(values[-1]) else 0.0


class MatrixFreeCurvature:
    """Hessian-vector products, for problems whose Hessian is too large to form."""

    def __init__(
        self, multiply: Callable[[Array], Array], size: int, diagonal: Array | None
    ) -> None:
        self.multiply, self._size, self._diagonal = multiply, size, diagonal

    def _conjugate_gradients(
        self, right: Array, rho: Array, done: Callable[[Array], bool], steps: int
    ) -> tuple[Array, bool]:
        """The solution so far, and whether M_i is definite. SciPy's cannot tell the latter."""
        x, residual = np.zeros(right.size), right.copy()
        direction = residual / rho
        fit = residual @ direction
        for _ in range(steps):
            if done(residual):
                break
            product = self.multiply(direction) + rho * direction
            curvature = direction @ product
            if not curvature > 0:
                return x if x.any() else direction * fit / (fit - curvature), False
            x += fit / curvature * direction
            residual -= fit / curvature * product
            previous, fit = fit, residual @ (residual / rho)
            direction = residual / rho + fit / previous * direction
        return x, True

    def solve(self, right: Array, rho: Array, accuracy: float) -> Array:
        x, definite = self._conjugate_gradients(
            right, rho, lambda residual: norm(residual) <= accuracy, _MOST_CG_STEPS
        )
        if not definite:
            raise IndefiniteError
        return x

    def predict(self, right: Array, rho: Array, once: bool) -> Array:
        """A rough solve, cut short where the curvature turns negative."""
        goal = 1e-3 * float(right @ (right / rho))
        return self._conjugate_gradients(
            right, rho, lambda left: float(left @ (left / rho)) <= goal, _PREDICTOR_STEPS
        )[0]

    def _probes(self) -> Array:
        return np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, self._size))

    def diagonal(self) -> Array:
        """The problem's own, or else its mean: a few probes cannot tell the entries apart."""
        if self._diagonal is not None:
            return self._diagonal
        mean = np.mean([abs(probe @ self.multiply(probe)) for probe in self._probes()])
        return np.full(self._size, mean / self._size)

    def concavity(self, rho: Array) -> float:
        """From the lowest Ritz value of a short Lanczos run."""
        scale = rho**-0.5
        basis, images = [self._probes()[0] / np.sqrt(self._size)], []
        for _ in range(min(_LANCZOS_STEPS, self._size)):
            images.append(scale * self.multiply(scale * basis[-1]))
            known, rest = np.array(basis), images[-1]
            for _ in range(2):  # one pass loses orthogonality
                rest = rest - (known @ rest) @ known
            if norm(rest) <= 1e-10 * norm(images[-1]):
                break
            basis.append(rest / norm(rest))
        values = np.linalg.eigvalsh(np.array(basis[: len(images)]) @ np.array(images).T)
        return float(-values[0]) if values[0] < -1e-10 * abs(values[-1]) else 0.0


Curvature = DenseCurvature | MatrixFreeCurvature
