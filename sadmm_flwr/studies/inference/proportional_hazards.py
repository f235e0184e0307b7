"""Tests whether the hazards of a Cox model are proportional (Grambsch and Therneau, 1994).

Each input x gets a trend, the further input x · log(t), and a score test asks whether the trends'
coefficients are 0. The results agree with those of R's `cox.zph(transform = "log")`.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric_from_triangle
from sadmm_flwr.common.text import listed
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.families.likelihoods.information import HessianAnalysis
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.queries.time_trends import TimeTrends

GLOBAL = "GLOBAL"  # the name of the test of all terms together, as in R
_SIGNIFICANCE_LEVEL = 0.05
# A trend cannot be tested if allowing for the fitted effects leaves less than this share of the
# information about it.
_NO_INFORMATION = 1e-9


def score_tests(
    channel: Channel, analysis: HessianAnalysis, table: Coefficients, mean_time: float
) -> list[JointTest]:
    """Test whether a Cox model's effects are constant over time, for each term and then overall.

    Each is a score test of adding the products of the term's inputs with log(time), from sums that
    the sites are asked for. Terms without an estimate, and tests without any information, are left
    out. Times are divided by `mean_time`, which keeps their logarithms near 0.
    """
    size = analysis.x.size
    sums = channel.total(TimeTrends(analysis.x, mean_time or 1.0))
    trend_hessian = symmetric_from_triangle(sums["hessian"], size)
    # The information about the trends is their Hessian, less what the fitted effects explain.
    explained = analysis.basis @ symmetric_from_triangle(sums["mixed"], size)
    scales = np.sqrt(np.where(trend_hessian.diagonal() > 0, trend_hessian.diagonal(), np.inf))
    information = (trend_hessian - explained.T @ explained) / scales / scales[:, None]
    score = sums["gradient"] / scales

    # A Cox model has no intercept, so its terms and its parameters have the same indices.
    indices_by_column: dict[str, list[int]] = {}
    for index, term in enumerate(table.terms):
        if term.estimate is not None:
            indices_by_column.setdefault(term.column, []).append(index)
    all_indices = [index for indices in indices_by_column.values() for index in indices]
    tests = [
        _score_test(name, score[indices], information[np.ix_(indices, indices)])
        for name, indices in [*indices_by_column.items(), (GLOBAL, all_indices)]
        if indices
    ]
    return [test for test in tests if test.df]


def _score_test(name: str, score: Array, information: Array) -> JointTest:
    """Return the χ² score test of whether some coefficients are 0, under the given `name`.

    `score` is the gradient of the loss by those coefficients, and `information` is its covariance
    matrix. Directions in which that matrix is singular are left out, and add no degree of freedom.
    """
    from scipy.special import chdtrc

    eigenvalues, vectors = np.linalg.eigh(information)
    informative = eigenvalues > _NO_INFORMATION
    chi2 = float(np.square(score @ vectors[:, informative]) @ (1 / eigenvalues[informative]))
    df = int(informative.sum())
    return JointTest(name, chi2, df, float(chdtrc(df, chi2)))


def remarks(tests: list[JointTest]) -> list[str]:
    """Return a note if a test of proportional hazards is significant, or if none was possible."""
    if not tests:
        return ["proportional hazards cannot be tested: too few different times have an event"]
    if not any(test.p_value < _SIGNIFICANCE_LEVEL for test in tests):
        return []
    failed = [test.term for test in tests[:-1] if test.p_value < _SIGNIFICANCE_LEVEL]
    return [
        f"the hazards may not be proportional in {listed(failed) or 'the terms together'} "
        f"(p < {_SIGNIFICANCE_LEVEL}), so a hazard ratio is an average over the follow-up; "
        "strata() or a split of the follow-up allows for that"
    ]
