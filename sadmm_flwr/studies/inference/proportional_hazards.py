"""The score test of proportional hazards, as R's cox.zph with transform = "log"."""

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric
from sadmm_flwr.common.text import listed
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.families.likelihoods.information import Analysis
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.queries.time_trends import TimeTrends

GLOBAL = "GLOBAL"
_LEVEL = 0.05
_NO_INFORMATION = 1e-9  # what the fitted effects leave of a trend's, as a share


def score_tests(
    channel: Channel, analysis: Analysis, table: Coefficients, mean_time: float
) -> list[JointTest]:
    """For each term that has an estimate, and then for all. A Cox model's terms are its inputs."""
    size, basis = analysis.x.size, analysis.basis
    sums = channel.total(TimeTrends(analysis.x, mean_time or 1.0))
    hessian, explained = symmetric(sums["hessian"], size), basis @ symmetric(sums["mixed"], size)
    units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf))
    score = sums["gradient"] / units
    information = (hessian - explained.T @ explained) / units / units[:, None]
    members: dict[str, list[int]] = {}
    for place, term in enumerate(table.terms):
        if term.estimate is not None:
            members.setdefault(term.column, []).append(place)
    groups = [*members.items(), (GLOBAL, [place for own in members.values() for place in own])]
    tests = (_test(name, score[own], information[np.ix_(own, own)]) for name, own in groups if own)
    return [test for test in tests if test.df]


def _test(name: str, score: Array, information: Array) -> JointTest:
    from scipy.special import chdtrc

    values, vectors = np.linalg.eigh(information)
    known = values > _NO_INFORMATION
    chi2, df = float(np.square(score @ vectors[:, known]) @ (1 / values[known])), int(known.sum())
    return JointTest(name, chi2, df, float(chdtrc(df, chi2)))


def remarks(tests: list[JointTest]) -> list[str]:
    if not tests:
        return ["proportional hazards cannot be tested: too few different times have an event"]
    if not any(test.p_value < _LEVEL for test in tests):
        return []
    failed = [test.term for test in tests[:-1] if test.p_value < _LEVEL]
    return [
        f"the hazards may not be proportional in {listed(failed) or 'the terms together'} "
        f"(p < {_LEVEL}), so a hazard ratio is an average over the follow-up; strata() or a split "
        "of the follow-up allows for that"
    ]
