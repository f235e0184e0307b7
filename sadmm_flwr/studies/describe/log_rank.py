"""Tests whether survival differs between groups, by the log-rank test with the sites as strata."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums


@dataclass
class LogRankTest:
    """Holds the result of a log-rank test, with each group's observed and expected events."""

    chi2: float
    df: int
    p_value: float
    observed: list[float]
    expected: list[float]


def log_rank_test(sums: Sums, groups: Array) -> LogRankTest | None:
    """Test whether survival differs between the groups with the indices `groups` (log-rank test).

    `sums` has each group's observed and expected events and their covariance, added over the sites.
    Returns None if no site has two of the groups at risk at the time of an event.
    """
    from scipy import special

    observed, expected = sums["observed"][groups], sums["expected"][groups]
    variances, directions = np.linalg.eigh(sums["covariance"][np.ix_(groups, groups)])
    # The covariance is singular, and each direction with a variance is one degree of freedom.
    has_variance = variances > 1e-10 * max(variances[-1], 1.0)
    df = int(has_variance.sum())
    if not df:
        return None
    differences = (observed - expected) @ directions[:, has_variance]
    chi2 = float(differences**2 @ (1 / variances[has_variance]))
    p_value = float(special.chdtrc(df, chi2))
    return LogRankTest(chi2, df, p_value, observed.tolist(), expected.tolist())
