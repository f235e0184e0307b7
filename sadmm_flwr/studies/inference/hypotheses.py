"""Tests of several coefficients at once, contrasts, and the comparison of two fits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


@dataclass(frozen=True)
class Estimate:
    """A coefficient or a linear combination of some, with its interval and its test against 0."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float

    @classmethod
    def of(cls, estimate: float, error: float, freedom: float, alpha: float = 0.05) -> "Estimate":
        """`freedom` is that of Student's t, and infinite for the normal distribution."""
        from scipy import special

        reach = critical_value(freedom, alpha) * error
        p_value = 2 * special.stdtr(min(freedom, 1e15), -abs(estimate) / error)
        return cls(estimate, error, estimate - reach, estimate + reach, float(p_value))


def critical_value(freedom: float, alpha: float = 0.05) -> float:
    from scipy import special

    return -float(special.stdtrit(min(freedom, 1e15), alpha / 2))


@dataclass(frozen=True)
class JointTest:
    """Wald's, of whether all of a term's coefficients are 0."""

    term: str
    chi2: float
    df: int
    p_value: float  # of F = chi2 / df, where the intervals use Student's t


def joint_test(
    term: str, estimates: Array, covariance: Array, freedom: float, hotelling: bool = False
) -> JointTest | None:
    """None if the covariance is singular, as a robust one from few rows can be.

    `hotelling` says that the whole covariance, and not only its scale, has so little `freedom`.
    """
    from scipy import special

    errors, df = np.sqrt(covariance.diagonal()), len(estimates)
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    rest = freedom - (df - 1) * hotelling
    if values[0] < _SINGULAR or rest < 1:
        return None
    chi2 = float(np.square((estimates / errors) @ vectors) @ (1 / values))
    if freedom == np.inf:
        return JointTest(term, chi2, df, float(special.chdtrc(df, chi2)))
    return JointTest(term, chi2, df, float(special.fdtrc(df, rest, chi2 / df * rest / freedom)))


class LikelihoodRatio(NamedTuple):
    statistic: float
    p_value: float
    df: int
