"""A network whose weights are a function of the parameters that are trained.

That function folds BatchNorm into the layers beside it, and fills in frozen arrays.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.problem import Problem

_PROBES = 8


class Reparametrized(Problem):
    """`inner` at `weights`, a CasADi expression of `parameters`, by the chain rule."""

    def __init__(
        self, inner: NetworkProblem, parameters: ca.MX, weights: ca.MX, shapes: list[Shape]
    ) -> None:
        self.inner, self.shapes, self.rows = inner, shapes, inner.rows
        self.convex = inner.convex and bool(ca.is_linear(weights, parameters))
        self.quadratic = self.convex and inner.quadratic
        self.separable = self.convex and inner.separable
        self.layered, self.smooth = not self.convex, inner.smooth
        move = ca.MX.sym("move", self.size)
        gradient, change = ca.MX.sym("gradient", inner.size), ca.MX.sym("change", inner.size)
        pulled = ca.jtimes(weights, parameters, gradient, True)
        product = ca.jtimes(weights, parameters, change, True) + ca.jtimes(pulled, parameters, move)
        self._weights = _Function([parameters], weights)
        self._push = _Function([parameters, move], ca.jtimes(weights, parameters, move))
        self._pull = _Function([parameters, gradient], pulled)
        self._product = _Function([parameters, move, gradient, change], product)

    @property
    def dense_up_to(self) -> int:
        return 50  # the dense Hessian costs a product for each parameter

    def loss(self, x: Array) -> float:
        return self.inner.loss(self._weights(x))

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = self.inner.gradient(self._weights(x))
        return loss, self._pull(x, gradient)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        matrix = np.array(list(map(self.hessian_operator(x), np.eye(x.size))))
        return *self.gradient(x), (matrix + matrix.T) / 2

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        x, weights = x.copy(), self._weights(x)
        gradient, multiply = self.inner.gradient(weights)[1], self.inner.hessian_operator(weights)
        return lambda move: self._product(x, move, gradient, multiply(self._push(x, move)))

    def hessian_diagonal(self, x: Array) -> Array:
        """Random signs carry the network's over: exactly, for a parameter that feeds one weight."""
        roots = np.sqrt(np.abs(self.inner.hessian_diagonal(self._weights(x))))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, roots.size))
        return np.mean([self._pull(x, roots * each) ** 2 for each in signs], axis=0)

    def margins(self, ray: Array) -> Array:
        return self.inner.margins(self._push(0 * ray, ray))

    def outputs(self, x: Array) -> Array:
        """Predictions or logits, of shape (rows, outputs)."""
        return self.inner.outputs(self._weights(x))

    def metrics(self, x: Array) -> dict[str, float]:
        return self.inner.metrics(self._weights(x))


class _Function:
    """A CasADi function of vectors, without the copies that its own call makes."""

    def __init__(self, inputs: list[ca.MX], output: ca.MX) -> None:
        self._function = ca.Function("map", inputs, [ca.densify(output)])

    def __call__(self, *vectors: Array) -> Array:
        buffer, run = self._function.buffer()
        inputs = [np.array(vector, dtype=np.float64) for vector in vectors]
        output = np.empty(self._function.nnz_out(0))
        for place, vector in enumerate(inputs):
            buffer.set_arg(place, vector.data)
        buffer.set_res(0, output.data)
        run()
        return output
