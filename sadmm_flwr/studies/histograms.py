"""Counts in bins, merged until none rests on too few rows."""

import numpy as np

from sadmm_flwr.common.arrays import Array


def runs(counts: Array, least: float) -> list[slice]:
    """Consecutive bins that hold `least` or more together; the last takes the rest."""
    ends, held = [0], 0.0
    for index in np.flatnonzero(counts).tolist():
        held += counts[index]
        if held >= least:
            ends.append(index + 1)
            held = 0.0
    stops = [*ends[1:-1], len(counts)] if len(ends) > 1 else []
    return [slice(start, stop) for start, stop in zip(ends, stops, strict=False)]


def merged(rows: Array, weights: Array, least: int) -> Array:
    """Each run of `least` rows has its weight in its mean bin. Fewer in all are left out."""
    found, places = np.zeros(len(weights)), np.arange(len(weights))
    for run in runs(rows, least):
        found[round(np.average(places[run], weights=weights[run]))] += weights[run].sum()
    return found
