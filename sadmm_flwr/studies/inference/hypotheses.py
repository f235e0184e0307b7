"""Computes confidence intervals and Wald tests, and defines the records of tests' results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array

_SINGULAR = 1e-10  # A correlation matrix is singular if it has an eigenvalue below this.
_NORMAL_DF = 1e15  # With so many degrees of freedom, Student's t is the normal distribution.


@dataclass(frozen=True)
class Estimate:
    """Holds the estimate of a coefficient or a contrast, with its interval and its p-value."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float

    @classmethod
    def of(cls, estimate: float, error: float, df: float, alpha: float = 0.05) -> "Estimate":
        """Compute an estimate's two-sided p-value and 1 − `alpha` interval from its standard error.

        `df` is the degrees of freedom of Student's t, or infinite for the normal distribution.
        """
        from scipy import special

        margin = critical_value(df, alpha) * error
        p_value = 2 * special.stdtr(min(df, _NORMAL_DF), -abs(estimate) / error)
        return cls(estimate, error, estimate - margin, estimate + margin, float(p_value))


def critical_value(df: float, alpha: float = 0.05) -> float:
    """Return the 1 − `alpha`/2 quantile of Student's t, such as 1.96 if `df` is infinite."""
    from scipy import special

    return -float(special.stdtrit(min(df, _NORMAL_DF), alpha / 2))


@dataclass(frozen=True)
class JointTest:
    """Holds the result of one test of all coefficients of a term, such as all levels of a category.

    It is either a Wald test of whether they are all 0, or a score test of whether a Cox model's
    coefficients are constant over time (proportional hazards).
    """

    term: str
    chi2: float
    df: int  # the number of coefficients that are tested
    p_value: float  # If the intervals use Student's t, this comes from the F distribution.


def wald_test(
    term: str, estimates: Array, covariance: Array, residual_df: float, hotelling: bool = False
) -> JointTest | None:
    """Test whether all `estimates` are 0, by a Wald test that is named after `term`.

    The test is a χ² test if `residual_df` is infinite, and otherwise an F test. With `hotelling` it
    is Hotelling's T² test, for a covariance matrix that is estimated from few clusters. Return None
    if that matrix is singular, or if too few degrees of freedom are left.
    """
    from scipy import special

    df = len(estimates)
    denominator_df = residual_df - (df - 1) if hotelling else residual_df
    errors = np.sqrt(covariance.diagonal())
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    if eigenvalues[0] < _SINGULAR or denominator_df < 1:
        return None
    chi2 = float(np.square((estimates / errors) @ vectors) @ (1 / eigenvalues))
    if residual_df == np.inf:
        return JointTest(term, chi2, df, float(special.chdtrc(df, chi2)))
    f_statistic = chi2 / df * denominator_df / residual_df
    return JointTest(term, chi2, df, float(special.fdtrc(df, denominator_df, f_statistic)))


class LikelihoodRatio(NamedTuple):
    """Holds the result of a likelihood-ratio test between two nested models."""

    statistic: float
    p_value: float
    df: int
