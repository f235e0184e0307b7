"""Quantiles of all sites' values, from their counts below shared edges.

Each exchange narrows the range that holds a wanted rank some hundredfold. The edges are round
decimals, so a value with few digits is met exactly after two or three.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array

_MOST_EDGES, _MOST_EXCHANGES = 1000, 12
_COARSEST = 0.05  # the step of blurred values, as a share of their deviation

# From each column's edges to its pooled `counts_at` them.
Counter = Callable[[dict[str, Array]], dict[str, Array]]


def counts_at(ordered: Array, edges: Array) -> Array:
    """Of shape (2, edges): how many of the sorted values are below each edge, and up to it."""
    return np.array([ordered.searchsorted(edges, "left"), ordered.searchsorted(edges, "right")])


def blurred(values: Array, least: int, computed: bool = True) -> Array:
    """Sorted, with neighbours replaced by their mean until `least` rows or more share each value.

    It does not depend on the edges, so no choice of them can show a single row's value. The means
    are rounded, or an expression such as 1000 · id + x could carry x in its last digits.
    Values that are not `computed` cannot be moved to 0, so their small ones may keep more digits.
    """
    if least <= 1 or not len(values):
        return np.sort(values)
    distinct, counts = np.unique(values, return_counts=True)
    starts, held = [0], 0
    for place, count in enumerate(counts.tolist(), 1):
        held += count
        if held >= least:
            starts.append(place)
            held = 0
    starts = starts[:-1] or [0]  # the last group takes the rest
    sizes, firsts = np.add.reduceat(counts, starts), distinct[starts]
    above = (distinct - np.repeat(firsts, np.diff([*starts, len(distinct)]))) * counts
    means = firsts + np.add.reduceat(above, starts) / sizes
    scales = np.minimum(values.std(), np.inf if computed else np.abs(means))
    return np.sort(np.repeat(_rounded(means, _COARSEST * scales), sizes))


def _rounded(values: Array, most: Array) -> Array:
    """To the largest step of 1, 2 or 5 times a power of ten that is at most `most`."""
    most = np.maximum(most, 1e-300)
    powers = np.floor(np.log10(most))
    up, down = 10.0 ** np.maximum(powers, 0), 10.0 ** np.maximum(-powers, 0)  # both are exact
    factors = up * np.select([most * down >= k * up for k in (5, 2)], [5, 2], 1)
    with np.errstate(over="ignore"):
        rounded = np.round(values * down / factors) * factors / down
    return np.where(most > 1e-300, rounded, values)


@dataclass(frozen=True)
class Wanted:
    """One column's pooled figures, and the shares to find."""

    count: int
    mean: float
    deviation: float
    shares: Sequence[float]
    resolution: float = 0.0  # by how much a value may be too high


@dataclass
class _Bracket:
    """The value of `rank`, from 1, is above `low` and at most `high`."""

    rank: int
    low: float
    high: float
    resolution: float

    def edges(self, most: int) -> Array:
        power = math.ceil(math.log10((self.high - self.low) / most))
        largest = max(abs(self.low), abs(self.high)) / 10.0**power
        if largest > 2**52 or abs(power) > 22:  # too fine for exact decimals
            return np.linspace(self.low, self.high, most)
        steps = np.arange(self.low // 10.0**power, self.high // 10.0**power + 2)
        return steps * 10.0**power if power > 0 else steps / 10.0**-power

    def narrow(self, edges: Array, counts: Array) -> None:
        below, up_to = counts
        self.low = max([self.low, *edges[up_to < self.rank][-1:]])
        if (reached := np.flatnonzero(up_to >= self.rank)).size:
            self.high = min(self.high, edges[reached[0]])
            if below[reached[0]] < self.rank:
                self.low = self.high

    @property
    def settled(self) -> bool:
        return self.high <= max(np.nextafter(self.low, np.inf), self.low + 1e-300) or (
            self.high - self.low <= 1.001 * self.resolution
        )


def pooled_quantiles(
    wanted: dict[str, Wanted], count: Counter, most_edges: int = _MOST_EDGES
) -> dict[str, list[float]]:
    """Interpolated as by R and NumPy."""
    brackets = {name: _brackets(own) for name, own in wanted.items()}
    for _ in range(_MOST_EXCHANGES):
        unsettled = {
            name: [b for b in own.values() if not b.settled] for name, own in brackets.items()
        }
        edges = {
            name: np.unique(np.concatenate([bracket.edges(most_edges) for bracket in own]))
            for name, own in unsettled.items()
            if own
        }
        if not edges:
            break
        for name, counts in count(edges).items():
            for bracket in unsettled[name]:
                bracket.narrow(edges[name], counts.round())
    return {
        name: [_interpolated(brackets[name], _place(own, share)) for share in own.shares]
        for name, own in wanted.items()
    }


def _place(wanted: Wanted, share: float) -> float:
    place = 1 + share * (wanted.count - 1)
    return round(place) if math.isclose(place, round(place), rel_tol=1e-14) else place


def _brackets(wanted: Wanted) -> dict[int, _Bracket]:
    # No value is more than √n deviations from the mean.
    reach = wanted.deviation * math.sqrt(wanted.count) + 1e-9 * abs(wanted.mean)
    places = [_place(wanted, share) for share in wanted.shares]
    ranks = {rank for place in places for rank in (math.floor(place), math.ceil(place))}
    return {
        rank: _Bracket(rank, wanted.mean - reach, wanted.mean + reach, wanted.resolution)
        for rank in ranks
    }


def _interpolated(brackets: dict[int, _Bracket], place: float) -> float:
    lower, upper = brackets[math.floor(place)].high, brackets[math.ceil(place)].high
    return float(lower + place % 1 * (upper - lower))
