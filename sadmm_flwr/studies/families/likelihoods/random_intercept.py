"""A random intercept in a logistic or a Poisson model: minus the log marginal likelihood.

A group's rows share σu in their index, with u standard normal. Its likelihood is the integral of
exp(−f(u)), where f is the rows' loss plus u²/2. The last parameter is σ less `origin`. The loss is
even in σ, so groups that do not differ give an ordinary minimum at 0.

The quadrature adapts to each group: the trapezoidal rule, between the points where the integrand
has died away. Gauss-Hermite nodes about the mode lose digits if σ is large and a group has only one
outcome. This rule keeps them, so the derivatives of the integrals are those of the loss too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.index import RowwiseProblem, weighted_gram

_BLOCK_ROWS = 1 << 13
_RISE = 28.0  # of f, from the mode to the ends of the integral
# Between two nodes: in deviations of u at the mode, and in the index.
_SPACING, _INDEX_SPACING = 0.8, 0.45
_MOST_NODES, _MOST_STEPS = 400, 100


class RandomInterceptProblem(Problem):
    """`problem_on` gives the loss without the random intercept, on the rows at some places."""

    separable = True

    def __init__(
        self, problem_on: Callable[[Array], RowwiseProblem], ids: Array, origin: float
    ) -> None:
        groups, self._origin, self.rows = Groups(ids), origin, len(ids)
        self._blocks = [
            _Block(problem_on(rows), groups.codes[rows]) for rows in groups.blocks(_BLOCK_ROWS)
        ]
        self.shapes = [*self._blocks[0].problem.shapes, (1,)]
        self.classifier = all(own.problem.classifier for own in self._blocks)
        self._last: tuple[bytes, tuple[float, Array, Array]] | None = None

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        """The integrals are most of the work, and all three need them."""
        if self._last is None or self._last[0] != x.tobytes():
            with np.errstate(all="ignore"):  # a trial point may overflow
                parts = [own.integrate(x[:-1], self._origin + x[-1]) for own in self._blocks]
            loss, gradient, hessian = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
            self._last = x.tobytes(), (float(loss), gradient, (hessian + hessian.T) / 2)
        loss, gradient, hessian = self._last[1]
        return loss, gradient.copy(), hessian.copy()

    def loss(self, x: Array) -> float:
        return self.hessian(x)[0]

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self.hessian(x)[:2]

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return self.hessian(x)[2].dot

    def hessian_diagonal(self, x: Array) -> Array:
        return np.abs(self.hessian(x)[2].diagonal())

    def margins(self, ray: Array) -> Array:
        return np.concatenate([own.problem.margins(ray[:-1]) for own in self._blocks])


@dataclass
class _Point:
    """For each group, f and its two derivatives at some u."""

    u: Array
    values: Array
    slopes: Array
    bends: Array


class _Block:
    """Whole groups, one after another, in few enough rows for the cache."""

    def __init__(self, problem: RowwiseProblem, codes: Array) -> None:
        self.problem = problem
        _, self._starts, self._sizes = np.unique(codes, return_index=True, return_counts=True)

    def _by_group(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _by_row(self, values: Array) -> Array:
        return np.repeat(values, self._sizes)

    def _at(self, u: Array, index: Array, sigma: float) -> _Point:
        terms = self.problem.row_terms(index + self._by_row(sigma * u))
        losses, slopes, bends = map(self._by_group, (terms.losses, terms.slopes, terms.bends))
        return _Point(u, losses + u**2 / 2, sigma * slopes + u, sigma**2 * bends + 1)

    def _mode(self, index: Array, sigma: float) -> _Point:
        """Newton's method converges for these losses if no step moves the index by more than 1."""
        point, longest = self._at(np.zeros(len(self._sizes)), index, sigma), 1 / (abs(sigma) + 1e-9)
        for _ in range(_MOST_STEPS):
            if not (point.slopes**2 > 1e-3 * point.bends).any():
                break
            step = np.clip(point.slopes / point.bends, -longest, longest)
            point = self._at(point.u - step, index, sigma)
        return point

    def _end(self, mode: _Point, side: int, index: Array, sigma: float) -> Array:
        """Where f has risen by about `_RISE`. It rises at least as fast as u²/2."""
        reach = np.sqrt(2 * _RISE / mode.bends)
        for _ in range(_MOST_STEPS):
            point = self._at(mode.u + side * reach, index, sigma)
            rise = point.values - mode.values
            if not (unsettled := (rise < _RISE - 2) | (rise > _RISE + 10)).any():
                break
            # From outside, a step on the logarithm is not slowed by an exponential wall.
            excess = np.where(rise > _RISE, rise * np.log(rise / _RISE), rise - _RISE)
            moved = np.fmax(reach - excess / np.abs(point.slopes), reach / 2)
            reach = np.where(unsettled, np.minimum(moved, math.sqrt(2 * _RISE)), reach)
        return mode.u + side * reach

    def _nodes(self, mode: _Point, index: Array, sigma: float) -> Array:
        """Of shape (nodes, groups)."""
        low, high = (self._end(mode, side, index, sigma) for side in (-1, 1))
        density = np.maximum(np.sqrt(mode.bends) / _SPACING, abs(sigma) / _INDEX_SPACING)
        count = np.fmin(((high - low) * density).max(), _MOST_NODES)
        return np.linspace(low, high, math.ceil(max(count, 1)) + 1)

    def integrate(self, weights: Array, sigma: float) -> tuple[float, Array, Array]:
        """The Hessian is the mean over u of f's own, less the variance of f's gradient."""
        inputs, index = self.problem.inputs, self.problem.index(weights)
        mode = self._mode(index, sigma)
        nodes = self._nodes(mode, index, sigma)
        masses, scores = np.empty(nodes.shape), np.empty((len(inputs) + 1, *nodes.shape))
        bends, mixed, by_sigma = np.zeros(len(index)), np.zeros(len(index)), 0 * mode.u
        for k, u in enumerate(nodes):
            shared = self._by_row(u)
            terms = self.problem.row_terms(index + sigma * shared)
            masses[k] = np.exp(mode.values - self._by_group(terms.losses) - u**2 / 2)
            scores[:-1, k] = self._by_group(inputs * terms.slopes)
            scores[-1, k] = u * self._by_group(terms.slopes)
            weighted = self._by_row(masses[k]) * terms.bends
            bends += weighted
            mixed += weighted * shared
            by_sigma += u**2 * self._by_group(weighted)
        totals = masses.sum(axis=0)
        losses = mode.values - np.log(totals * (nodes[1] - nodes[0]) / math.sqrt(2 * math.pi))
        shares, by_row = masses / totals, self._by_row(totals)
        means = np.einsum("ikg,kg->ig", scores, shares)
        hessian = -weighted_gram((scores - means[:, None]).reshape(len(means), -1), shares.ravel())
        hessian[:-1, :-1] += weighted_gram(inputs, bends / by_row)
        cross = inputs @ (mixed / by_row)
        hessian[:-1, -1] += cross
        hessian[-1] += np.append(cross, (by_sigma / totals).sum())
        return float(losses.sum()), means.sum(axis=1), hessian
