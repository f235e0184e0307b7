"""Two classes' predicted risks as counts in bins of the logit, which add up over sites."""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.studies.histograms import merged, runs

_REACH, _BINS = 10.0, 1000
_CALIBRATION_GROUPS, _FEWEST_IN_GROUP = 10, 10


def count(logits: Array, classes: Array, weights: Array, least: int) -> Array:
    """The weight by class and bin. Bins of fewer than `least` rows are merged, or left out."""
    places = np.clip((logits + _REACH) * _BINS / (2 * _REACH), 0, _BINS - 1).astype(int)
    cells = classes * _BINS + places
    rows, weighted = (np.bincount(cells, w, 2 * _BINS).reshape(2, -1) for w in (None, weights))
    if least == 1:
        return weighted
    return np.array([merged(*own, least) for own in zip(rows, weighted, strict=True)])


def auc(bins: Array) -> float | None:
    without, cases = bins
    pairs = without.sum() * cases.sum()
    return float(cases @ (np.cumsum(without) - without / 2) / pairs) if pairs else None


def calibration(bins: Array, rows: float) -> Array:
    """For groups of about equal weight: the mean probability, and the observed share."""
    weights = bins.sum(axis=0)
    chances = 1 / (1 + np.exp(_REACH - (np.arange(_BINS) + 0.5) * 2 * _REACH / _BINS))
    least = weights.sum() * max(1 / _CALIBRATION_GROUPS, _FEWEST_IN_GROUP / rows)
    groups = runs(weights, least) if least else []
    sums = [[weights[g] @ chances[g], bins[1, g].sum()] / weights[g].sum() for g in groups]
    return np.array(sums).reshape(-1, 2)
