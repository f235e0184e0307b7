"""Evaluates a site's loss and its derivatives, and avoids repeating what the cache holds."""

from functools import cached_property

import numpy as np

from sadmm_flwr.client.cache import SiteCache
from sadmm_flwr.client.hessian import DenseHessian, MatrixFreeHessian, SiteHessian
from sadmm_flwr.client.ipopt import UnconstrainedIpopt
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem


class Workspace:
    """Gives a site's steps their derivatives and their IPOPT, and reuses a Hessian where it can.

    With `dense` the Hessian is a matrix. Without it, only its products with vectors are formed.
    """

    def __init__(self, problem: Problem, dense: bool) -> None:
        self.problem = problem
        self.dense = dense
        self.cache = SiteCache()

    def use_cache(self, cache: SiteCache) -> None:
        """Adopt `cache`. Drop its Hessian if that is dense and should not be, or the reverse."""
        self.cache = cache
        if isinstance(cache.hessian, DenseHessian) != self.dense:
            cache.hessian = None

    @cached_property
    def ipopt(self) -> UnconstrainedIpopt:
        """This solver makes the exact solves. It is built when the first one is needed."""
        return UnconstrainedIpopt(self.problem.size, self.dense)

    def iterate_at(self, x: Array) -> SiteIterate:
        """Return `x` with the loss and the gradient there, from the cache if it has them."""
        last = self.cache.solution
        if last is not None and np.array_equal(last.x, x):
            return last
        return SiteIterate(x, *self.problem.gradient(x))

    def hessian(self, x: Array, fresh: bool = False) -> SiteHessian:
        """Return the Hessian at `x`. Unless it must be `fresh`, an older one may stand in."""
        may_be_old = self.dense and not fresh
        if self.cache.hessian is not None and (may_be_old or self.has_hessian_at(x)):
            return self.cache.hessian
        self.cache.hessian = None  # This frees its memory before the new one is made.
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[SiteIterate, SiteHessian]:
        """Return the loss, the gradient and the Hessian at `x`, and store the Hessian in the cache.

        Raise a `FallbackError` if a dense Hessian is not finite.
        """
        cache, problem = self.cache, self.problem
        if problem.quadratic and cache.hessian is not None:  # It is the same everywhere.
            loss, gradient = problem.gradient(x)
        elif self.dense:
            loss, gradient, hessian = problem.hessian(x)
            if not np.isfinite(hessian).all():
                raise FallbackError("the Hessian is not finite")
            cache.hessian = DenseHessian(hessian)
        else:
            loss, gradient = problem.gradient(x)
            cache.hessian = None  # This frees its memory before the new one is made.
            multiply = problem.hessian_operator(x)
            diagonal = problem.hessian_diagonal(x)
            cache.hessian = MatrixFreeHessian(multiply, x.size, diagonal)
        cache.hessian_point = x
        return SiteIterate(x, loss, gradient), cache.hessian

    def has_hessian_at(self, x: Array) -> bool:
        """Return whether the cached Hessian is the one at `x`, and not from an earlier point."""
        return self.problem.quadratic or self.cache.hessian_point is x

    def forget_hessian(self) -> None:
        """Drop the cached Hessian, unless the loss is quadratic and so has only one."""
        self.cache.secant_pair = None
        if not self.problem.quadratic:
            self.cache.hessian = None
