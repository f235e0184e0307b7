"""Defines the loss of a network whose weights are a function of the parameters that are trained.

That function merges a torch model's BatchNorm layers into the dense layers beside them, and fills
in the arrays that are not trained.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, as_vector
from sadmm_flwr.common.sizes import SITE_DENSE_REPARAMETRIZED
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.problem import Problem

# The estimate of the Hessian's diagonal is a mean over this many vectors of random signs.
_SIGN_VECTORS = 8


class ReparametrizedProblem(Problem):
    """The loss of a network whose weights w are computed from the trained parameters x.

    That is needed when BatchNorm is merged into the weights, or some of them are not trained.
    `inner` is the loss in terms of w, and `weights` is w as a CasADi expression of `parameters`,
    the symbols for x. `shapes` are the shapes of the arrays in x. The derivatives follow from the
    chain rule.
    """

    def __init__(
        self, inner: NetworkProblem, parameters: ca.MX, weights: ca.MX, shapes: list[Shape]
    ) -> None:
        self.inner = inner
        self.shapes = shapes
        self.rows = inner.rows
        self.convex = inner.convex and bool(ca.is_linear(weights, parameters))
        self.quadratic = self.convex and inner.quadratic
        self.separable = self.convex and inner.separable
        self.layered = not self.convex
        self.smooth = inner.smooth
        self._parameter_count = self.size

        direction = ca.MX.sym("direction", self.size)
        inner_gradient = ca.MX.sym("inner_gradient", inner.size)
        inner_product = ca.MX.sym("inner_product", inner.size)
        transposed = True
        gradient = ca.jtimes(weights, parameters, inner_gradient, transposed)
        # With A = ∂w/∂x, the Hessian is Aᵀ ∇²J A plus the second derivatives of w weighted by ∇J.
        product = ca.jtimes(weights, parameters, inner_product, transposed)
        product += ca.jtimes(gradient, parameters, direction)
        self._weights_at = _VectorFunction([parameters], weights)
        self._jacobian_times = _VectorFunction(
            [parameters, direction], ca.jtimes(weights, parameters, direction)
        )
        self._transposed_jacobian_times = _VectorFunction([parameters, inner_gradient], gradient)
        self._hessian_times = _VectorFunction(
            [parameters, direction, inner_gradient, inner_product], product
        )

    def _checked(self, name: str, vector: Array) -> Array:
        """Return the argument called `name` as a float64 vector with one entry per parameter."""
        return as_vector(name, vector, self._parameter_count)

    @property
    def dense_up_to(self) -> int:
        return SITE_DENSE_REPARAMETRIZED

    def loss(self, x: Array) -> float:
        return self.inner.loss(self._weights_at(self._checked("x", x)))

    def gradient(self, x: Array) -> tuple[float, Array]:
        x = self._checked("x", x)
        loss, inner_gradient = self.inner.gradient(self._weights_at(x))
        return loss, self._transposed_jacobian_times(x, inner_gradient)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        x = self._checked("x", x)
        multiply = self.hessian_operator(x)
        matrix = np.array([multiply(unit_vector) for unit_vector in np.eye(x.size)])
        return *self.gradient(x), (matrix + matrix.T) / 2

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        x = self._checked("x", x).copy()
        weights = self._weights_at(x)
        _, inner_gradient = self.inner.gradient(weights)
        inner_multiply = self.inner.hessian_operator(weights)

        def multiply(vector: Array) -> Array:
            vector = self._checked("the vector", vector)
            inner_product = inner_multiply(self._jacobian_times(x, vector))
            return self._hessian_times(x, vector, inner_gradient, inner_product)

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        """Estimate the Hessian's diagonal for the trained parameters `x`, which give the weights w.

        Let D be the Hessian's diagonal for w, and A = ∂w/∂x. With random signs s, the mean of (Aᵀ
        √D s)² tends to the diagonal of Aᵀ D A, and equals it for a parameter that enters only one
        weight. See Martens, Sutskever and Swersky (2012), "Estimating the Hessian by
        back-propagating curvature".
        """
        x = self._checked("x", x)
        roots = np.sqrt(np.abs(self.inner.hessian_diagonal(self._weights_at(x))))
        generator = np.random.default_rng(0)
        sign_vectors = generator.choice([-1.0, 1.0], size=(_SIGN_VECTORS, roots.size))
        squares = [self._transposed_jacobian_times(x, roots * signs) ** 2 for signs in sign_vectors]
        return np.mean(squares, axis=0)

    def margins(self, ray: Array) -> Array:
        # A separable problem has weights that are linear in x, so any point gives the Jacobian.
        ray = self._checked("ray", ray)
        return self.inner.margins(self._jacobian_times(0 * ray, ray))

    def outputs(self, x: Array) -> Array:
        """Return the predictions or logits for the site's rows at `x`, as (rows, outputs)."""
        return self.inner.outputs(self._weights_at(self._checked("x", x)))

    def metrics(self, x: Array) -> dict[str, float]:
        return self.inner.metrics(self._weights_at(self._checked("x", x)))


class _VectorFunction:
    """Evaluates one CasADi expression on NumPy vectors, without CasADi's slow conversions.

    It has one output of a known size, which makes it faster than the general `evaluate`.
    """

    def __init__(self, inputs: list[ca.MX], output: ca.MX) -> None:
        self._function = ca.Function("map", inputs, [ca.densify(output)])
        self._output_size = self._function.nnz_out(0)

    def __call__(self, *vectors: Array) -> Array:
        buffer, run = self._function.buffer()
        inputs = [np.ascontiguousarray(vector, dtype=np.float64) for vector in vectors]
        output = np.empty(self._output_size)
        for index, vector in enumerate(inputs):
            buffer.set_arg(index, vector.data)
        buffer.set_res(0, output.data)
        run()
        return output
