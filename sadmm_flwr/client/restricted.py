"""A site's problem on a working set, with the other parameters held fixed."""

from collections.abc import Callable

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.replies import TRAITS


class RestrictedProblem(Problem):
    """J_i as a function of the parameters `places`; the others keep their values in `x`."""

    def __init__(self, whole: Problem, x: Array, places: Array) -> None:
        if whole.output_map is not None:
            raise InputError("a working set needs a problem that holds all the features")
        self._whole, self._places, self._fixed = whole, places, x.copy()
        self.shapes, self.rows = [(places.size,)], whole.rows
        for name in TRAITS:
            setattr(self, name, getattr(whole, name))

    def is_for(self, x: Array, places: Array) -> bool:
        same = np.array_equal(places, self._places)
        return same and np.array_equal(x, self.embed(x[self._places]))

    def embed(self, part: Array) -> Array:
        x = self._fixed.copy()
        x[self._places] = part
        return x

    def _direction(self, part: Array) -> Array:
        vector = np.zeros(self._fixed.size)
        vector[self._places] = part
        return vector

    @property
    def dense_up_to(self) -> int:
        return self._whole.dense_up_to

    def start(self) -> Array:
        return self._whole.start()[self._places]

    def loss(self, x: Array) -> float:
        return self._whole.loss(self.embed(x))

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = self._whole.gradient(self.embed(x))
        return loss, gradient[self._places]

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        loss, gradient, block = self._whole.hessian_block(self.embed(x), self._places)
        return loss, gradient[self._places], block

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        multiply = self._whole.hessian_operator(self.embed(x))
        return lambda vector: multiply(self._direction(vector))[self._places]

    def hessian_diagonal(self, x: Array) -> Array | None:
        diagonal = self._whole.hessian_diagonal(self.embed(x))
        return None if diagonal is None else diagonal[self._places]

    def margins(self, ray: Array) -> Array:
        return self._whole.margins(self._direction(ray))
