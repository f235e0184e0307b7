"""Cox's partial likelihood at one site, with Efron's ties. Each site is a stratum of its own.

The rows are sorted from the latest time down, so each risk set is a prefix and its sums are running
sums. With d events tied, the k-th has the risk set's sum less k/d of the tied rows' own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.models.index import IndexProblem, derivatives, weighted_gram
from sadmm_flwr.models.kernel import Kernel


@cache
def _kernels() -> tuple[Kernel, Kernel]:
    """A row's risk by its index, and an event's term by its risk set's sum."""
    return derivatives(lambda z, w: w * ca.exp(z), 2), derivatives(lambda s, w: w * ca.log(s), 2)


@dataclass
class _Sweep:
    loss: float
    risk_slopes: Array  # by row
    risk_bends: Array
    sums: Array  # by event
    slopes: Array
    bends: Array


class CoxProblem(IndexProblem):
    def __init__(self, features: Array, times: Array, events: Array, weights: Array) -> None:
        order = np.lexsort((events, -times))  # a censored row is at risk at its own time
        super().__init__(features.T[:, order].T, intercept=False)
        self.inputs -= self.inputs.mean(axis=1, keepdims=True)  # changes nothing but the rounding
        times, self._weights = times[order], weights[order]
        self._events = np.flatnonzero(events[order])
        _, self._firsts, self._group, sizes = np.unique(
            -times[self._events], return_index=True, return_inverse=True, return_counts=True
        )
        self._sizes, self._ends = sizes, self._events[self._firsts + sizes - 1]
        self._shares = (np.arange(len(self._events)) - self._firsts[self._group]) / sizes[
            self._group
        ]
        self._event_weights = self._tied(self._weights[self._events]) / sizes[self._group]

    def _tied(self, values: Array) -> Array:
        """For each event, the sum of `values` over the events at its time."""
        return np.add.reduceat(values, self._firsts)[self._group] if len(values) else values

    def _at_risk(self, values: Array) -> Array:
        """From a value for each row, Efron's sum for each event."""
        whole = np.cumsum(values)[self._ends][self._group]
        return whole - self._shares * self._tied(values[self._events])

    def _spread(self, values: Array) -> Array:
        """The transpose of `_at_risk`."""
        ends = np.bincount(self._ends[self._group], values, self.rows).astype(float)
        spread = np.cumsum(ends[::-1])[::-1]
        spread[self._events] -= self._tied(self._shares * values)
        return spread

    def _sweep(self, x: Array) -> _Sweep:
        index = x @ self.inputs
        index -= index.max()
        risks, *by_index = _kernels()[0]([index, self._weights])
        sums = self._at_risk(risks)
        terms, *by_sum = _kernels()[1]([sums, self._event_weights])
        loss = float(terms.sum() - self._weights[self._events] @ index[self._events])
        return _Sweep(loss, by_index[0], by_index[1], sums, by_sum[0], by_sum[1])

    def _gradient(self, sweep: _Sweep) -> Array:
        slopes = sweep.risk_slopes * self._spread(sweep.slopes)
        slopes[self._events] -= self._weights[self._events]
        return self.inputs @ slopes

    def _moments(self, sweep: _Sweep) -> Array:
        """How each event's sum changes with each parameter."""
        return np.array([self._at_risk(sweep.risk_slopes * values) for values in self.inputs])

    def gradient(self, x: Array) -> tuple[float, Array]:
        sweep = self._sweep(x)
        return sweep.loss, self._gradient(sweep)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        sweep = self._sweep(x)
        hessian = weighted_gram(self.inputs, sweep.risk_bends * self._spread(sweep.slopes))
        hessian += weighted_gram(self._moments(sweep), sweep.bends)
        return sweep.loss, self._gradient(sweep), hessian

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        sweep = self._sweep(x)
        own = sweep.risk_bends * self._spread(sweep.slopes)

        def multiply(vector: Array) -> Array:
            change = vector @ self.inputs
            shared = self._spread(sweep.bends * self._at_risk(sweep.risk_slopes * change))
            return self.inputs @ (own * change + sweep.risk_slopes * shared)

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        sweep = self._sweep(x)
        own = self.inputs**2 @ (sweep.risk_bends * self._spread(sweep.slopes))
        return np.abs(own + self._moments(sweep) ** 2 @ sweep.bends)

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """The score residuals, with their sign turned."""
        sweep, events = self._sweep(x), self._events
        exposure, residuals = self._spread(sweep.slopes), np.empty(self.inputs.shape)
        for values, means, own in zip(
            self.inputs, self._moments(sweep) / sweep.sums, residuals, strict=True
        ):
            own[:] = sweep.risk_slopes * (values * exposure - self._spread(sweep.slopes * means))
            expected = self._tied(means) / self._sizes[self._group]
            own[events] -= self._weights[events] * (values[events] - expected)
        yield residuals

    def margins(self, ray: Array) -> Array:
        """How each event's index gains on the highest and the lowest in its risk set."""
        change, ends = ray @ self.inputs, self._ends[self._group]
        rivals = np.maximum.accumulate(change)[ends], np.minimum.accumulate(change)[ends]
        return np.concatenate([change[self._events] - rival for rival in rivals])

    def concordance(self, x: Array) -> tuple[float, float]:
        """Harrell's: of the pairs whose order is known, how many x has right, and all of them."""
        ranks = np.unique(x @ self.inputs, return_inverse=True)[1]
        outlived, own = self._events[self._firsts][self._group], ranks[self._events]
        below = _count_below(ranks, np.tile(outlived, 2), np.concatenate([own, own + 1]))
        return float(below.sum()) / 2, float(outlived.sum())


def _count_below(values: Array, lengths: Array, limits: Array) -> Array:
    """For each length and limit, how many of values[:length] are below the limit; bit by bit."""
    counts, low, high = np.zeros(len(limits), dtype=np.int64), np.zeros_like(lengths), lengths
    for bit in reversed(range(int(values.max() + 1).bit_length())):
        is_zero, above = (values >> bit) & 1 == 0, (limits >> bit) & 1 == 1
        zeros = np.concatenate([[0], np.cumsum(is_zero)])
        first, last = zeros[low], zeros[high]
        counts += (last - first) * above
        low = np.where(above, zeros[-1] + low - first, first)
        high = np.where(above, zeros[-1] + high - last, last)
        values = np.concatenate([values[is_zero], values[~is_zero]])
    return counts
