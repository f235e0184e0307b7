"""Defines the marginal likelihood of a logistic or Poisson model with a random intercept.

The rows of one group all have σu added to their linear predictors, where u is standard normal. The
group's likelihood is the integral of exp(−f(u)) / √(2π), where the exponent f(u) is the rows' loss
plus u²/2. The estimates agree with those of R's `glmer(nAGQ = 25)`.

`glmer` integrates by adaptive Gauss-Hermite quadrature, which loses digits if σ is large and all of
a group's rows have the same outcome. This module adapts the trapezoidal rule to each group instead,
between the two points at which the integrand has died away. For such integrands that rule converges
exponentially (Trefethen and Weideman, 2014). It is precise enough that the integrals of the
derivatives are also the derivatives of the computed loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.linear_predictor import RowwiseProblem, weighted_gram

_BLOCK_ROWS = 1 << 13  # About this many rows are integrated at a time, to fit the CPU's cache.
# The integral ends where f exceeds its minimum by this much, so the integrand has fallen to 7e-13.
_CUTOFF = 28.0
# Neighbouring nodes are at most this far apart: in standard deviations of u given the group's rows,
# and in units of the linear predictor.
_SPACING_IN_STANDARD_DEVIATIONS = 0.8
_SPACING_IN_PREDICTOR = 0.45
_MOST_NODES = 400
_MOST_NEWTON_STEPS = 100  # in the search for the integrand's mode, and for each of its ends


class RandomInterceptProblem(Problem):
    """A site's negative log marginal likelihood, with each group's random intercept integrated out.

    `problem_on` takes the indices of some rows, and returns their loss without a random intercept.
    `ids` has a number for each row's group. The last parameter is the random intercept's standard
    deviation σ, minus its starting value `origin`. The loss is the same for σ and −σ, so groups
    that do not differ give an ordinary minimum at σ = 0.
    """

    separable = True

    def __init__(
        self, problem_on: Callable[[Array], RowwiseProblem], ids: Array, origin: float
    ) -> None:
        groups = Groups(ids)
        self._origin = origin
        self._blocks = [
            _GroupBlock(problem_on(rows), groups.codes[rows]) for rows in groups.blocks(_BLOCK_ROWS)
        ]
        self.rows = len(ids)
        self.shapes = [*self._blocks[0].problem.shapes, (1,)]
        self.classifier = all(block.problem.classifier for block in self._blocks)
        # This holds the latest point, as bytes, with the loss, the gradient and the Hessian there.
        self._latest: tuple[bytes, tuple[float, Array, Array]] | None = None

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        """Return the loss, its gradient and its Hessian at `x`, and cache them for that point.

        The three share most of their work, so the methods for the loss and the gradient call this.
        """
        if self._latest is None or self._latest[0] != x.tobytes():
            sigma = self._origin + x[-1]
            with np.errstate(all="ignore"):  # A trial point may overflow.
                by_block = [block.integrate(x[:-1], sigma) for block in self._blocks]
            loss, gradient, hessian = (np.sum(each, axis=0) for each in zip(*by_block, strict=True))
            self._latest = x.tobytes(), (float(loss), gradient, (hessian + hessian.T) / 2)
        loss, gradient, hessian = self._latest[1]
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
        return np.concatenate([block.problem.margins(ray[:-1]) for block in self._blocks])


@dataclass
class _Exponent:
    """Holds f(u) and its first two derivatives, at one value u for each group of rows.

    Here u is the group's random intercept in standard deviations, and f is the loss of the group's
    rows plus u²/2. The group's likelihood is proportional to the integral of exp(−f(u)).
    """

    u: Array
    values: Array
    first: Array
    second: Array


class _GroupBlock:
    """Integrates the random intercept out of the likelihoods of several groups at once.

    The rows of `problem` must be sorted by their groups, whose numbers are in `codes`. The methods'
    argument `predictors` has the rows' linear predictors without the random intercept.
    """

    def __init__(self, problem: RowwiseProblem, codes: Array) -> None:
        self.problem = problem
        _, self._starts, self._sizes = np.unique(codes, return_index=True, return_counts=True)

    def _sum_by_group(self, values: Array) -> Array:
        """Given a value for each row on the last axis, return the sum for each group."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def _repeat_for_rows(self, values: Array) -> Array:
        """Given a value for each group, return for each row the value of its group."""
        return np.repeat(values, self._sizes)

    def _exponent(self, u: Array, predictors: Array, sigma: float) -> _Exponent:
        """Return each group's loss plus u²/2, with two derivatives by u, if its intercept is σu.

        Up to a constant, this is the negative log of the function that is integrated over the
        standard normal u to give the group's likelihood. `predictors` has the rows' linear
        predictors without that random intercept.
        """
        by_row = self.problem.row_derivatives(predictors + self._repeat_for_rows(sigma * u))
        return _Exponent(
            u,
            values=self._sum_by_group(by_row.losses) + u**2 / 2,
            first=sigma * self._sum_by_group(by_row.first) + u,
            second=sigma**2 * self._sum_by_group(by_row.second) + 1,
        )

    def _mode(self, predictors: Array, sigma: float) -> _Exponent:
        """Find each group's most probable random intercept σu given its rows, by Newton's method.

        The integration over u is centred there. The result has u, and the negative log of the
        integrand with two derivatives. No step may move a linear predictor by more than 1, which
        ensures convergence for logistic and Poisson losses.
        """
        longest_step = 1 / (abs(sigma) + 1e-9)
        point = self._exponent(np.zeros(len(self._sizes)), predictors, sigma)
        for _ in range(_MOST_NEWTON_STEPS):
            if not (point.first**2 > 1e-3 * point.second).any():
                break
            step = np.clip(point.first / point.second, -longest_step, longest_step)
            point = self._exponent(point.u - step, predictors, sigma)
        return point

    def _limit(self, mode: _Exponent, side: int, predictors: Array, sigma: float) -> Array:
        """Return one end of the range over which each group's random intercept is integrated out.

        The end is in standard deviations of that intercept, and lies where the integrand has become
        negligible beside its peak at `mode`. `side` is −1 for the lower end, and 1 for the upper.
        """
        farthest = math.sqrt(2 * _CUTOFF)  # The exponent rises at least as fast as u²/2 does.
        distance = np.sqrt(2 * _CUTOFF / mode.second)
        for _ in range(_MOST_NEWTON_STEPS):
            point = self._exponent(mode.u + side * distance, predictors, sigma)
            rise = point.values - mode.values
            unsettled = (rise < _CUTOFF - 2) | (rise > _CUTOFF + 10)
            if not unsettled.any():
                break
            # Beyond the limit, Newton's method is applied to the logarithm of the rise. Otherwise
            # it would be slow where the loss grows exponentially.
            excess = np.where(rise > _CUTOFF, rise * np.log(rise / _CUTOFF), rise - _CUTOFF)
            next_distance = np.fmax(distance - excess / np.abs(point.first), distance / 2)
            distance = np.where(unsettled, np.minimum(next_distance, farthest), distance)
        return mode.u + side * distance

    def _nodes(self, mode: _Exponent, predictors: Array, sigma: float) -> Array:
        """Return the points for integrating out each group's random intercept, as (nodes, groups).

        They are in standard deviations of that intercept, and are evenly spaced for the trapezoidal
        rule over the range around the peak `mode` in which the integrand is not negligible.
        """
        low = self._limit(mode, -1, predictors, sigma)
        high = self._limit(mode, 1, predictors, sigma)
        density = np.maximum(
            np.sqrt(mode.second) / _SPACING_IN_STANDARD_DEVIATIONS,
            abs(sigma) / _SPACING_IN_PREDICTOR,
        )
        intervals = np.fmin(((high - low) * density).max(), _MOST_NODES)
        return np.linspace(low, high, math.ceil(max(intervals, 1)) + 1)

    def integrate(self, coefficients: Array, sigma: float) -> tuple[float, Array, Array]:
        """Return the groups' negative log marginal likelihood, with its gradient and its Hessian.

        Each group's random intercept σu, with a standard normal u, is integrated out numerically.
        The derivatives are by the coefficients and then by σ. Over the posterior distribution of u,
        the gradient is the mean gradient of the rows' loss. The Hessian is the mean Hessian of that
        loss, minus the covariance of its gradient (Louis, 1982).
        """
        inputs = self.problem.inputs
        predictors = self.problem.linear_predictors(coefficients)
        mode = self._mode(predictors, sigma)
        nodes = self._nodes(mode, predictors, sigma)

        integrand = np.empty(nodes.shape)  # It is scaled to be 1 at the mode.
        gradients = np.empty((len(inputs) + 1, *nodes.shape))
        # These sum the integrand times the rows' second derivatives, times 1, u and u².
        by_predictor = np.zeros(len(predictors))
        by_predictor_and_sigma = np.zeros(len(predictors))
        by_sigma = np.zeros(len(mode.u))
        for node, u in enumerate(nodes):
            u_of_rows = self._repeat_for_rows(u)
            by_row = self.problem.row_derivatives(predictors + sigma * u_of_rows)
            integrand[node] = np.exp(mode.values - self._sum_by_group(by_row.losses) - u**2 / 2)
            gradients[:-1, node] = self._sum_by_group(inputs * by_row.first)
            gradients[-1, node] = u * self._sum_by_group(by_row.first)
            weighted_second = self._repeat_for_rows(integrand[node]) * by_row.second
            by_predictor += weighted_second
            by_predictor_and_sigma += weighted_second * u_of_rows
            by_sigma += u**2 * self._sum_by_group(weighted_second)

        totals = integrand.sum(axis=0)
        spacing = nodes[1] - nodes[0]
        losses = mode.values - np.log(totals * spacing / math.sqrt(2 * math.pi))
        posterior = integrand / totals
        mean_gradients = np.einsum("ikg,kg->ig", gradients, posterior)
        centered = (gradients - mean_gradients[:, None]).reshape(len(gradients), -1)
        hessian = -weighted_gram(centered, posterior.ravel())
        totals_of_rows = self._repeat_for_rows(totals)
        hessian[:-1, :-1] += weighted_gram(inputs, by_predictor / totals_of_rows)
        mixed = inputs @ (by_predictor_and_sigma / totals_of_rows)
        hessian[:-1, -1] += mixed
        hessian[-1] += np.append(mixed, (by_sigma / totals).sum())
        return float(losses.sum()), mean_gradients.sum(axis=1), hessian
