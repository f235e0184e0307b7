"""Two classes' predicted risks as counts in bins of the logit, which add up over sites."""

import numpy as np

from sadmm_flwr.arrays import Array

_REACH, _BINS = 10.0, 1000
_CALIBRATION_GROUPS, _FEWEST_IN_GROUP = 10, 10


def count(logits: Array, classes: Array, weights: Array, least: int) -> Array:
    """The weight by class and bin. Bins of fewer than `least` rows are merged, or left out."""
    places = np.clip((logits + _REACH) * _BINS / (2 * _REACH), 0, _BINS - 1).astype(int)
    cells, bins = classes * _BINS + places, np.zeros((2, _BINS))
    rows, weighted = (np.bincount(cells, w, 2 * _BINS).reshape(2, -1) for w in (None, weights))
    if least == 1:
        return weighted
    for own_rows, own, merged in zip(rows, weighted, bins, strict=True):
        for run in _runs(own_rows, least):
            merged[round(np.average(np.arange(_BINS)[run], weights=own[run]))] += own[run].sum()
    return bins


def auc(bins: Array) -> float | None:
    without, cases = bins
    pairs = without.sum() * cases.sum()
    return float(cases @ (np.cumsum(without) - without / 2) / pairs) if pairs else None


def calibration(bins: Array, rows: float) -> Array:
    """For groups of about equal weight: the mean probability, and the observed share."""
    weights = bins.sum(axis=0)
    chances = 1 / (1 + np.exp(_REACH - (np.arange(_BINS) + 0.5) * 2 * _REACH / _BINS))
    least = weights.sum() * max(1 / _CALIBRATION_GROUPS, _FEWEST_IN_GROUP / rows)
    groups = _runs(weights, least) if least else []
    sums = [[weights[g] @ chances[g], bins[1, g].sum()] / weights[g].sum() for g in groups]
    return np.array(sums).reshape(-1, 2)


def _runs(counts: Array, least: float) -> list[slice]:
    """Consecutive bins that hold `least` or more together; the last takes the rest."""
    ends, held = [0], 0.0
    for index, amount in enumerate(counts.tolist(), 1):
        held += amount
        if held >= least:
            ends, held = [*ends, index], 0.0
    stops = [*ends[1:-1], len(counts)] if len(ends) > 1 else []
    return [slice(start, stop) for start, stop in zip(ends, stops, strict=False)]
