"""Chooses round values to mark on a plot's axis, which is logarithmic if it shows ratios."""

import math

from matplotlib.ticker import MaxNLocator

from sadmm_flwr.common.text import format_number

_MOST_TICKS = 6
_LARGEST_LOGARITHM = 690  # Its exponential is still well within the range of a float.
# The usual series of ticks on a logarithmic axis, from the finest to the coarsest. Each has the
# multiples of a power of ten that are marked, and the step between the exponents that are used.
_LOGARITHMIC_SERIES: list[tuple[tuple[float, ...], int]] = [
    ((1, 1.5, 2, 3, 5, 7), 1),
    ((1, 2, 5), 1),
    ((1, 3), 1),
    *(((1,), 2**k) for k in range(10)),
]


def ticks(low: float, high: float, ratios: bool) -> list[tuple[float, str]]:
    """Return the position and the label of each tick on an axis that runs from `low` to `high`.

    If `ratios` is true, the axis holds logarithms, and the labels are the round ratios there.
    """
    if ratios:
        pairs = [(math.log(ratio), ratio) for ratio in _round_ratios(low, high)]
    else:
        pairs = [(float(value), float(value)) for value in MaxNLocator(4).tick_values(low, high)]
    return [
        (position, format_number(value)) for position, value in pairs if low <= position <= high
    ]


def _round_ratios(low: float, high: float) -> list[float]:
    """Return a few round numbers, such as 0.5, 1 and 2, to mark on a logarithmic axis of ratios.

    `low` and `high` are the natural logarithms of the axis's ends.
    """
    if high - low < math.log(4):  # So narrow a range is nearly linear.
        locator = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 2.5, 5, 10])
        values = locator.tick_values(math.exp(low), math.exp(high))
        return [float(value) for value in values if value > 0]
    low, high = max(low, -_LARGEST_LOGARITHM), min(high, _LARGEST_LOGARITHM)
    exponents = range(math.floor(low / math.log(10)), math.ceil(high / math.log(10)) + 1)
    for multiples, step in _LOGARITHMIC_SERIES:
        powers = [10.0**exponent for exponent in exponents if exponent % step == 0]
        candidates = [multiple * power for power in powers for multiple in multiples]
        ratios = [ratio for ratio in candidates if low <= math.log(ratio) <= high]
        if len(ratios) <= _MOST_TICKS:
            break
    return ratios
