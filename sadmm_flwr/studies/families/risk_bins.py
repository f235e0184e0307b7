"""Computes a two-class model's AUC and calibration from histograms of its predicted logits.

Each site counts its rows by actual class and by bin of the logit. These histograms add up over the
sites, so no row's own prediction has to leave.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.studies.histograms import bin_ranges, merge_small_bins

_BIN_COUNT = 1000
_LARGEST_LOGIT = 10.0  # The bins run from minus this to this. The outermost take all beyond it.
_MOST_CALIBRATION_GROUPS = 10
_FEWEST_ROWS_IN_GROUP = 10


def histograms(logits: Array, classes: Array, weights: Array, least: int) -> Array:
    """Return a histogram of the predicted logits for each actual class, in the shape (2, bins).

    Each bin has its rows' total weight. The histograms add up over sites, and give the AUC. For
    privacy, neighbouring bins of a class are merged until each holds at least `least` rows, and a
    class with fewer rows than that is left out.
    """
    positions = (logits + _LARGEST_LOGIT) * _BIN_COUNT / (2 * _LARGEST_LOGIT)
    cells = classes * _BIN_COUNT + np.clip(positions, 0, _BIN_COUNT - 1).astype(int)
    bin_weights = np.bincount(cells, weights, 2 * _BIN_COUNT).reshape(2, -1)
    if least == 1:
        return bin_weights
    bin_rows = np.bincount(cells, minlength=2 * _BIN_COUNT).reshape(2, -1)
    return np.array([merge_small_bins(bin_rows[k], bin_weights[k], least) for k in (0, 1)])


def auc(bins: Array) -> float | None:
    """Return the area under the ROC curve, or None if one of the two classes has no rows.

    `bins` has a histogram of the predicted logits for each actual class. The area is the
    Mann-Whitney statistic, in which a pair of rows in the same bin counts as a tie.
    """
    controls, cases = bins
    pairs = controls.sum() * cases.sum()
    return float(cases @ (np.cumsum(controls) - controls / 2) / pairs) if pairs else None


def calibration(bins: Array, rows: float) -> Array:
    """Return the points of a calibration plot, which compares predicted with observed risks.

    `bins` has a histogram of the predicted logits for each of the two classes, from `rows` rows in
    all. The rows are divided by predicted risk into up to ten groups of about equal weight. The
    result has a row for each group, with its mean predicted probability and its observed share of
    events.
    """
    weights = bins.sum(axis=0)
    group_weight = weights.sum() * max(1 / _MOST_CALIBRATION_GROUPS, _FEWEST_ROWS_IN_GROUP / rows)
    if not group_weight:
        return np.zeros((0, 2))
    logits = (np.arange(_BIN_COUNT) + 0.5) * 2 * _LARGEST_LOGIT / _BIN_COUNT - _LARGEST_LOGIT
    probabilities = 1 / (1 + np.exp(-logits))
    points = []
    for group in bin_ranges(weights, group_weight):
        expected, observed = weights[group] @ probabilities[group], bins[1, group].sum()
        points.append(np.array([expected, observed]) / weights[group].sum())
    return np.array(points).reshape(-1, 2)
