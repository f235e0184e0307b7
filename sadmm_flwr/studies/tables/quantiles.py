"""This module finds quantiles of all sites' values together, while the values stay at the sites.

The coordinator sends thresholds, called edges, and the sites count their values below each edge.
Each such exchange narrows the interval that holds a quantile, typically a hundredfold or more. The
edges are round decimals, so a value with few digits is hit exactly after two or three exchanges.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array

_MOST_EDGES = 1000  # the default number of edges for one interval in one exchange
_MOST_EXCHANGES = 12
_ROUNDING_STEP = 0.05  # Blurred values are rounded to at most this share of the standard deviation.
_TINY = 1e-300  # A step or an interval this small counts as zero.

# A function that takes edges for each column, and returns the sum of the sites' `counts_at` them.
CountAtSites = Callable[[dict[str, Array]], dict[str, Array]]


def counts_at(ordered: Array, edges: Array) -> Array:
    """Count how many sorted values are below each threshold in `edges`, and how many at or below.

    The two counts are the two rows of the result, which has a column for each threshold.
    """
    return np.array([ordered.searchsorted(edges, "left"), ordered.searchsorted(edges, "right")])


def blurred(values: Array, least: int, computed: bool = True) -> Array:
    """Return the values sorted, and coarsened so that counting them reveals no single row's value.

    To find quantiles, a site counts its values below thresholds that the analyst chooses. So
    neighbouring values are first merged into groups of at least `least` rows, and each is replaced
    by its group's mean. The means are then rounded to a step of at most 5% of the standard
    deviation, since an expression such as 1000 · id + x could carry x in its last digits.

    `computed` says that the values may come from such an expression. If they are a plain column
    instead, the step is also at most 5% of the mean itself, so small values keep more digits.
    """
    if least <= 1 or not len(values):
        return np.sort(values)
    distinct, counts = np.unique(values, return_counts=True)
    starts = _group_starts(counts, least)
    sizes = np.add.reduceat(counts, starts)
    # Summing the distances from each group's smallest value keeps a group of equal values exact.
    smallest = distinct[starts]
    distances = distinct - np.repeat(smallest, np.diff([*starts, len(distinct)]))
    means = smallest + np.add.reduceat(distances * counts, starts) / sizes
    scales = np.minimum(values.std(), np.inf if computed else np.abs(means))
    return np.sort(np.repeat(_rounded(means, _ROUNDING_STEP * scales), sizes))


def _group_starts(counts: Array, least: int) -> list[int]:
    """Cut `counts` into consecutive groups that each sum to at least `least`.

    Return the index at which each group starts. Whatever is left over joins the last group.
    """
    starts = [0]
    rows_in_group = 0
    for end, count in enumerate(counts.tolist(), 1):
        rows_in_group += count
        if rows_in_group >= least:
            starts.append(end)
            rows_in_group = 0
    return starts[:-1] or [0]


def _rounded(values: Array, largest_step: Array) -> Array:
    """Round values to a multiple of a round step: 1, 2 or 5 times a power of ten.

    The step is the largest such number that does not exceed `largest_step`.
    """
    largest_step = np.maximum(largest_step, _TINY)
    powers = np.floor(np.log10(largest_step))
    # The step is kept as a fraction, since a float cannot hold a negative power of ten exactly.
    power_of_ten = 10.0 ** np.maximum(powers, 0)
    denominator = 10.0 ** np.maximum(-powers, 0)
    fits = [largest_step * denominator >= digit * power_of_ten for digit in (5, 2)]
    numerator = power_of_ten * np.select(fits, [5, 2], 1)
    with np.errstate(over="ignore"):
        rounded = np.round(values * denominator / numerator) * numerator / denominator
    return np.where(largest_step > _TINY, rounded, values)


@dataclass(frozen=True)
class WantedQuantiles:
    """A request for quantiles of one column over all sites, such as its median and quartiles.

    It has their probabilities and the accuracy needed. It also has the column's count, mean and
    standard deviation, which give the interval in which the search starts.
    """

    count: int  # the number of values at all sites together
    mean: float
    standard_deviation: float  # the standard deviation
    probabilities: Sequence[float]  # the quantiles' probabilities, such as 0.5 for the median
    resolution: float = 0.0  # A quantile may come out too high by this much, to save exchanges.


@dataclass
class _Bracket:
    """An interval (`low`, `high`] known to hold the `rank`-th smallest of all sites' values.

    The search for a quantile narrows it step by step.
    """

    rank: int  # 1 for the smallest value
    low: float
    high: float
    resolution: float  # The search ends once the interval is this narrow.

    def edges(self, most: int) -> Array:
        """Return up to about `most` evenly spaced thresholds that cover the interval.

        They are round decimals, unless the interval is too narrow for that in floating point.
        """
        power = math.ceil(math.log10((self.high - self.low) / most))
        largest_multiple = max(abs(self.low), abs(self.high)) / 10.0**power
        # Floats hold whole numbers of this size, and powers of ten up to 10²², exactly.
        if largest_multiple > 2**52 or abs(power) > 22:
            return np.linspace(self.low, self.high, most)
        multiples = np.arange(self.low // 10.0**power, self.high // 10.0**power + 2)
        return multiples * 10.0**power if power > 0 else multiples / 10.0**-power

    def narrow(self, edges: Array, counts: Array) -> None:
        """Shrink the interval that holds the `rank`-th smallest value, from the sites' counts.

        The two rows of `counts` say how many values are below, and how many are at or below, each
        of the ascending thresholds `edges`.
        """
        below, at_or_below = counts
        self.low = max([self.low, *edges[at_or_below < self.rank][-1:]])
        reached = np.flatnonzero(at_or_below >= self.rank)
        if reached.size:
            self.high = min(self.high, edges[reached[0]])
            if below[reached[0]] < self.rank:  # The value is this very edge.
                self.low = self.high

    @property
    def settled(self) -> bool:
        """Return whether the interval around the sought value is narrow enough to end the search.

        That is so once its width is `resolution`, or as small as floats allow.
        """
        narrowest = self.high <= max(np.nextafter(self.low, np.inf), self.low + _TINY)
        return narrowest or self.high - self.low <= 1.001 * self.resolution


def pooled_quantiles(
    wanted: dict[str, WantedQuantiles], count: CountAtSites, most_edges: int = _MOST_EDGES
) -> dict[str, list[float]]:
    """Return each column's quantiles over all sites, by asking for counts below thresholds.

    `count` performs one such exchange with the sites. The quantiles are interpolated linearly, as
    R and NumPy do by default (definition 7 of Hyndman and Fan, 1996).
    """
    brackets = {name: _first_brackets(column) for name, column in wanted.items()}
    for _ in range(_MOST_EXCHANGES):
        unsettled = _unsettled(brackets)
        if not unsettled:
            break
        edges = {
            name: np.unique(np.concatenate([bracket.edges(most_edges) for bracket in remaining]))
            for name, remaining in unsettled.items()
        }
        for name, counts in count(edges).items():
            for bracket in unsettled[name]:
                bracket.narrow(edges[name], counts.round())
    return {
        name: [
            _value_at(_rank_of(share, column.count), brackets[name])
            for share in column.probabilities
        ]
        for name, column in wanted.items()
    }


def _rank_of(share: float, count: int) -> float:
    """Return the position, from 1, of a quantile among `count` sorted values.

    `share` is the quantile's probability, such as 0.5 for the median. As in R and NumPy, the
    position runs linearly from 1 to `count`, so it may fall between two values.
    """
    rank = 1 + share * (count - 1)
    return round(rank) if math.isclose(rank, round(rank), rel_tol=1e-14) else rank


def _first_brackets(wanted: WantedQuantiles) -> dict[int, _Bracket]:
    """Return the intervals from which the search for a column's quantiles starts, by rank.

    A quantile needs the k-th smallest value for one or two ranks k. Each interval starts as the
    mean ± √n standard deviations, which holds all n values by Samuelson's inequality.
    """
    # No value is more than √n standard deviations from the mean (Samuelson's inequality).
    radius = wanted.standard_deviation * math.sqrt(wanted.count) + 1e-9 * abs(wanted.mean)
    fractional = [_rank_of(share, wanted.count) for share in wanted.probabilities]
    ranks = {whole for rank in fractional for whole in (math.floor(rank), math.ceil(rank))}
    return {
        rank: _Bracket(rank, wanted.mean - radius, wanted.mean + radius, wanted.resolution)
        for rank in ranks
    }


def _unsettled(brackets: dict[str, dict[int, _Bracket]]) -> dict[str, list[_Bracket]]:
    """Return, by column, the intervals around sought quantiles that must be narrowed further.

    A column whose intervals are all narrow enough is left out.
    """
    unsettled = {}
    for name, by_rank in brackets.items():
        if remaining := [bracket for bracket in by_rank.values() if not bracket.settled]:
            unsettled[name] = remaining
    return unsettled


def _value_at(rank: float, brackets: dict[int, _Bracket]) -> float:
    """Return the quantile at a fractional `rank`, by interpolating between the two nearest ranks.

    `brackets[k]` is a narrow interval whose upper end is taken for the k-th smallest value.
    """
    lower, upper = brackets[math.floor(rank)].high, brackets[math.ceil(rank)].high
    return float(lower + rank % 1 * (upper - lower))
