"""Evaluates a site's loss and its derivatives, reusing earlier results where it can."""

from functools import cached_property

import numpy as np

from sadmm_flwr.client.cache import SiteCache
from sadmm_flwr.client.hessian import DenseHessian, MatrixFreeHessian, SiteHessian
from sadmm_flwr.client.ipopt import UnconstrainedIpopt
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem


class Workspace:
    """Evaluates a site's loss and derivatives, and holds its solver and its cached Hessian.

    With `dense` the Hessian is a matrix. Without it, only its products with vectors are formed.
    """

    def __init__(self, problem: Problem, dense: bool) -> None:
        self.problem = problem
        self.dense = dense
        self.cache = SiteCache()

    def use_cache(self, cache: SiteCache) -> None:
        """Keep the site's last solution and Hessian in `cache` from here on.

        A Hessian in it is dropped unless it has the form used here, a matrix or products only.
        """
        self.cache = cache
        if isinstance(cache.hessian, DenseHessian) != self.dense:
            cache.hessian = None

    @cached_property
    def ipopt(self) -> UnconstrainedIpopt:
        """This is the general solver, IPOPT, which minimises the site's loss plus ADMM's penalty.

        It is built when it is first needed.
        """
        return UnconstrainedIpopt(self.problem.size, self.dense)

    def iterate_at(self, x: Array) -> SiteIterate:
        """Return `x` with the loss and the gradient there, from the cache if it has them."""
        last = self.cache.solution
        if last is not None and np.array_equal(last.x, x):
            return last
        return SiteIterate(x, *self.problem.gradient(x))

    def hessian(self, x: Array, fresh: bool = False) -> SiteHessian:
        """Return the loss's Hessian at `x`, evaluating it only if the cached one will not do.

        Unless it must be `fresh`, a stored matrix from an earlier point stands in, to save time.
        """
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
        """Drop the cached Hessian, and the last step that was kept to update it, as out of date.

        A quadratic loss keeps its Hessian, which is the same at every point.
        """
        self.cache.secant_pair = None
        if not self.problem.quadratic:
            self.cache.hessian = None
