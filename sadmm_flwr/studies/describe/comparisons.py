"""Compares a column between groups of rows, by a test and by the standardised difference."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.studies.describe.figures import ColumnFigures

FEWEST_EXPECTED = 5  # The usual rule: a chi-square test needs this expected count in each cell.


@dataclass
class GroupTest:
    """Holds the result of a test of whether a column differs between groups of rows."""

    test: str  # the name of the test
    statistic: float
    df: list[float]  # the degrees of freedom, of which an F statistic has two
    p_value: float
    doubtful: bool = False  # whether a chi-square test has a cell with too low an expected count


def compare(groups: list[ColumnFigures]) -> GroupTest | None:
    """Test whether a column differs between groups of rows, given its statistics in each group.

    Categories get a chi-square test. Numbers get Welch's t test for two groups, and an analysis of
    variance for more. Returns None if no test is possible, as when fewer than two groups have
    values, or the values do not vary.
    """
    groups = [group for group in groups if group.present]
    if len(groups) < 2:
        return None
    if groups[0].counts is not None:
        return _chi_square(np.array([list((group.counts or {}).values()) for group in groups]))
    sizes = np.array([group.present for group in groups])
    means = np.array([group.mean for group in groups])
    variances = np.array([(group.standard_deviation or 0.0) ** 2 for group in groups])
    rounding_error = 1e-13 * np.abs(means).max()
    if not variances.max() > rounding_error**2:
        return None
    return _welch(sizes, means, variances) if len(groups) == 2 else _anova(sizes, means, variances)


def _chi_square(counts: Array) -> GroupTest | None:
    """Apply Pearson's chi-square test to a table of counts by group and level.

    It makes no continuity correction. Returns None if fewer than two levels occur.
    """
    from scipy import special

    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2:
        return None
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = float(((counts - expected) ** 2 / expected).sum())
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    p_value = float(special.chdtrc(df, statistic))
    doubtful = bool(expected.min() < FEWEST_EXPECTED)
    return GroupTest("chi-square", statistic, [df], p_value, doubtful)


def _welch(sizes: Array, means: Array, variances: Array) -> GroupTest | None:
    """Compare two groups' means by Welch's t test. Return None if a group has only one value."""
    from scipy import special

    if sizes.min() < 2:
        return None
    squared_errors = variances / sizes
    statistic = float((means[0] - means[1]) / math.sqrt(squared_errors.sum()))
    df = float(squared_errors.sum() ** 2 / (squared_errors**2 / (sizes - 1)).sum())
    return GroupTest("Welch's t", statistic, [df], float(2 * special.stdtr(df, -abs(statistic))))


def _anova(sizes: Array, means: Array, variances: Array) -> GroupTest:
    """Compare several groups' means by the F test of a one-way analysis of variance."""
    from scipy import special

    df_between = len(sizes) - 1
    df_within = int(sizes.sum()) - len(sizes)
    mean_square_between = sizes @ (means - np.average(means, weights=sizes)) ** 2 / df_between
    mean_square_within = (sizes - 1) @ variances / df_within
    statistic = float(mean_square_between / mean_square_within)
    p_value = float(special.fdtrc(df_between, df_within, statistic))
    return GroupTest("ANOVA", statistic, [df_between, df_within], p_value)


def standardized_difference(groups: list[ColumnFigures]) -> float | None:
    """Return by how many standard deviations a column differs between groups, or None if undefined.

    This is the absolute standardised mean difference, or its analogue for the shares of categories.
    With more than two groups, it is the mean over all pairs of groups.
    """
    pairs = combinations([group for group in groups if group.present], 2)
    differences = [_difference_of_pair(*pair) for pair in pairs]
    if not differences or None in differences:
        return None
    return float(np.mean(np.array(differences)))


def _difference_of_pair(first: ColumnFigures, second: ColumnFigures) -> float | None:
    """Return the standardised difference between two groups, or None if it is not finite.

    It is the Mahalanobis distance between their means, or between their shares of the categories,
    under the average of the two groups' covariances.
    """
    if first.counts is None:
        if first.standard_deviation is None or second.standard_deviation is None:
            return None
        difference = np.array([(first.mean or 0.0) - (second.mean or 0.0)])
        covariance = np.array([[(first.standard_deviation**2 + second.standard_deviation**2) / 2]])
    else:
        shares = [np.array(list(group.shares.values()), dtype=float) for group in (first, second)]
        difference = shares[0] - shares[1]
        covariance = np.mean([np.diag(p) - np.outer(p, p) for p in shares], axis=0)
    solved = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ difference
    # A difference in a direction without variance has no solution, and its distance is infinite.
    residual = np.abs(covariance @ solved - difference).max()
    is_finite = residual <= 1e-9 * np.abs(difference).max() + 1e-15
    return math.sqrt(abs(difference @ solved)) if is_finite else None
