"""Cox's partial likelihood at one site, with Efron's ties. No stratum spans two sites.

The rows and the event times are sorted by stratum, and from the latest time down, so each row is at
risk over one range of event times. With d events tied, the k-th has the risk set's sum less k/d of
the tied rows' own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.index import IndexProblem, derivatives, weighted_gram
from sadmm_flwr.studies.families.likelihoods.ranges import Ranges

_SAME_TIME = 1.5e-8  # as a share of the mean time; closer ones differ by rounding, as in R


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
    """A row is at risk after its start, up to and at its time. `strata` are whole numbers."""

    def __init__(
        self,
        features: Array,
        times: Array,
        events: Array,
        weights: Array,
        starts: Array | None = None,
        offsets: Array | None = None,
        strata: Array | None = None,
    ) -> None:
        strata = np.zeros(len(times)) if strata is None else strata
        strata = np.unique(strata, return_inverse=True)[1]
        exits, entries = _places_in_time(times, starts, strata)
        self._order = order = np.lexsort((events, exits))  # the censored outlive a tied event
        super().__init__(features.T[:, order].T, intercept=False)
        self.inputs -= self.inputs.mean(axis=1, keepdims=True)  # changes nothing but the rounding
        exits, self._entries, self._weights = exits[order], entries[order], weights[order]
        self._offsets = 0.0 if offsets is None else offsets[order]
        self._stratum_sizes = np.bincount(strata)
        self._events = np.flatnonzero(events[order])
        self._times, self._firsts, self._group, self._sizes = np.unique(
            exits[self._events], return_index=True, return_inverse=True, return_counts=True
        )
        self._risk_sets = Ranges(
            np.searchsorted(self._times, exits),
            np.searchsorted(self._times, self._entries),
            len(self._times),
        )
        sizes = self._sizes[self._group]
        self._shares = (np.arange(len(self._events)) - self._firsts[self._group]) / sizes
        self._event_weights = self._tied(self._weights[self._events]) / sizes

    def _by_time(self, values: Array) -> Array:
        """From a value for each event, the sum at each time."""
        return np.add.reduceat(values, self._firsts) if len(values) else values

    def _tied(self, values: Array) -> Array:
        """For each event, the sum of `values` over the events at its time."""
        return self._by_time(values)[self._group]

    def _at_risk(self, values: Array) -> Array:
        """From a value for each row, Efron's sum for each event."""
        whole = self._risk_sets.covering(values)[self._group]
        return whole - self._shares * self._tied(values[self._events])

    def _spread(self, values: Array) -> Array:
        """The transpose of `_at_risk`."""
        spread = self._risk_sets.within(self._by_time(values))
        spread[self._events] -= self._tied(self._shares * values)
        return spread

    def _sweep(self, x: Array) -> _Sweep:
        index, sizes = x @ self.inputs + self._offsets, self._stratum_sizes
        index -= np.repeat(np.maximum.reduceat(index, np.cumsum(sizes) - sizes), sizes)
        risks, *by_index = _kernels()[0]([index, self._weights])
        sums = self._at_risk(risks)
        terms, *by_sum = _kernels()[1]([sums, self._event_weights])
        loss = float(terms.sum() - self._weights[self._events] @ index[self._events])
        return _Sweep(loss, by_index[0], by_index[1], sums, by_sum[0], by_sum[1])

    def _gradient(self, sweep: _Sweep, factors: Array | float = 1.0) -> Array:
        slopes = sweep.risk_slopes * self._spread(sweep.slopes * factors)
        slopes[self._events] -= self._weights[self._events] * factors
        return self.inputs @ slopes

    def _moments(self, sweep: _Sweep) -> Array:
        """How each event's sum changes with each parameter."""
        return np.array([self._at_risk(sweep.risk_slopes * values) for values in self.inputs])

    def gradient(self, x: Array) -> tuple[float, Array]:
        sweep = self._sweep(x)
        return sweep.loss, self._gradient(sweep)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        sweep = self._sweep(x)
        return sweep.loss, self._gradient(sweep), self._hessian(sweep)

    def _hessian(self, sweep: _Sweep, factors: Array | float = 1.0) -> Array:
        own = weighted_gram(self.inputs, sweep.risk_bends * self._spread(sweep.slopes * factors))
        return own + weighted_gram(self._moments(sweep), sweep.bends * factors)

    def weighted_by_event(self, x: Array, factors: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, with each event's term times its row's factor."""
        sweep, own = self._sweep(x), factors[self._order][self._events]
        return self._gradient(sweep, own), self._hessian(sweep, own)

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
        """The score residuals, with their sign turned, in the order that the rows were given."""
        sweep, events = self._sweep(x), self._events
        exposure, residuals = self._spread(sweep.slopes), np.empty(self.inputs.shape)
        for values, means, own in zip(
            self.inputs, self._moments(sweep) / sweep.sums, residuals, strict=True
        ):
            own[:] = sweep.risk_slopes * (values * exposure - self._spread(sweep.slopes * means))
            expected = self._tied(means) / self._sizes[self._group]
            own[events] -= self._weights[events] * (values[events] - expected)
        yield residuals[:, np.argsort(self._order)]

    def margins(self, ray: Array) -> Array:
        """How each event's index gains on the highest and the lowest in its risk set."""
        change = ray @ self.inputs
        highest, lowest = (sign * self._risk_sets.largest(sign * change) for sign in (1, -1))
        own = change[self._events]
        return np.concatenate([own - highest[self._group], own - lowest[self._group]])

    def concordance(self, x: Array) -> tuple[float, float]:
        """Harrell's: of the pairs whose order is known, how many x has right, and all of them."""
        ranks = np.unique(x @ self.inputs + self._offsets, return_inverse=True)[1]
        own = ranks[self._events]

        def right(ranks: Array, lengths: Array) -> float:
            below = _count_below(ranks, np.tile(lengths, 2), np.concatenate([own, own + 1]))
            return float(below.sum()) / 2

        # The rows before an event outlive it, but for those of other strata or a later start.
        before = self._events[self._firsts][self._group]
        by_entry = np.argsort(self._entries, kind="stable")
        absent = np.searchsorted(self._entries[by_entry], self._times[self._group], side="right")
        excess = right(ranks[by_entry], absent) if absent.any() else 0.0
        return right(ranks, before) - excess, float((before - absent).sum())


def time_ranks(times: Array) -> Array:
    """From 0 for the earliest. Times that differ only by rounding share one."""
    distinct, places = np.unique(times, return_inverse=True)
    apart = np.diff(distinct) > _SAME_TIME * np.abs(distinct).mean()
    return np.concatenate([[0], np.cumsum(apart)])[places]


def _places_in_time(times: Array, starts: Array | None, strata: Array) -> tuple[Array, Array]:
    """Each row's exit and entry as whole numbers, which rise by stratum and then back in time."""
    given = times if starts is None else np.concatenate([times, starts])
    places = time_ranks(-given)
    exits, origin = places[: len(times)], places.max() + 1
    entries = origin if starts is None else np.maximum(places[len(times) :], exits + 1)
    return strata * (origin + 1) + exits, strata * (origin + 1) + entries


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
