"""A site's problem together with the Hessian and the last solution that it has kept."""

from functools import cached_property

import numpy as np

from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.curvature import Curvature, DenseCurvature, MatrixFreeCurvature
from sadmm_flwr.client.ipopt import Ipopt
from sadmm_flwr.client.steps import FallbackError, Point
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem


class Workspace:
    """Evaluates a problem's derivatives for the steps, and reuses a Hessian where it can.

    With `dense` the Hessian is a matrix. Without it, only its products with vectors are formed.
    """

    def __init__(self, problem: Problem, dense: bool) -> None:
        self.problem, self.dense = problem, dense
        self.cache = Cache()

    def use_cache(self, cache: Cache) -> None:
        """Work with this cache from now on, but not with a Hessian of the other form."""
        self.cache = cache
        if isinstance(cache.curvature, DenseCurvature) != self.dense:
            cache.curvature = None

    @cached_property
    def ipopt(self) -> Ipopt:
        """The solver for exact solves, which is built when the first one is needed."""
        return Ipopt(self.problem.size, self.dense)

    def point(self, x: Array) -> Point:
        """Return `x` with the loss and the gradient there."""
        last = self.cache.point
        if last is not None and np.array_equal(last.x, x):
            return last
        return Point(x, *self.problem.gradient(x))

    def curvature(self, x: Array, fresh: bool = False) -> Curvature:
        """Return the Hessian at `x`. Unless it must be `fresh`, a kept matrix stands in for it."""
        may_be_old = self.dense and not fresh
        if self.cache.curvature is not None and (may_be_old or self.has_hessian_at(x)):
            return self.cache.curvature
        self.cache.curvature = None  # frees its memory before the new one is made
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[Point, Curvature]:
        """Return the loss, the gradient and the Hessian at `x`, and keep the Hessian."""
        cache, problem = self.cache, self.problem
        if problem.quadratic and cache.curvature is not None:  # it is the same everywhere
            loss, gradient = problem.gradient(x)
        elif self.dense:
            loss, gradient, hessian = problem.hessian(x)
            if not np.isfinite(hessian).all():
                raise FallbackError("the Hessian is not finite")
            cache.curvature = DenseCurvature(hessian)
        else:
            loss, gradient = problem.gradient(x)
            cache.curvature = None  # frees its memory before the new one is made
            multiply, diagonal = problem.hessian_operator(x), problem.hessian_diagonal(x)
            cache.curvature = MatrixFreeCurvature(multiply, x.size, diagonal)
        cache.taken_at = x
        return Point(x, loss, gradient), cache.curvature

    def has_hessian_at(self, x: Array) -> bool:
        """Return whether the kept Hessian is the true one at `x`."""
        return self.problem.quadratic or self.cache.taken_at is x

    def forget_hessian(self) -> None:
        """Drop the Hessian after a long move, unless it is the same everywhere."""
        self.cache.secant = None
        if not self.problem.quadratic:
            self.cache.curvature = None
