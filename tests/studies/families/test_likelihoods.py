"""Compares each likelihood with its textbook form, and its derivatives with finite differences."""

import numpy as np
import pytest
from scipy import special, stats

from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.families.likelihoods.cox import CoxProblem
from sadmm_flwr.studies.families.likelihoods.negative_binomial import NegativeBinomialProblem
from sadmm_flwr.studies.families.likelihoods.ordinal import OrdinalProblem
from sadmm_flwr.studies.families.likelihoods.poisson import PoissonProblem
from sadmm_flwr.studies.families.likelihoods.ranges import Ranges

ROWS = 60
RNG = np.random.default_rng(0)
FEATURES, OFFSETS = RNG.normal(size=(ROWS, 2)), RNG.normal(size=ROWS) / 2
WEIGHTS, COUNTS = RNG.integers(1, 4, ROWS) * 1.0, RNG.poisson(RNG.gamma(1, 9, ROWS)) * 1.0
LEVELS, SHARES = RNG.integers(4, size=ROWS), RNG.integers(5, size=ROWS) / 4
STARTS, STRATA = RNG.integers(6, size=ROWS) * 1.0, RNG.integers(3, size=ROWS)
STOPS, EVENTS = STARTS + RNG.integers(1, 6, ROWS), 1.0 * (RNG.random(ROWS) < 0.7)
CUTS = np.array([-1.0, 0.0, 1.5])


def linear_predictor(x):
    return FEATURES @ x[:2] + OFFSETS


def binomial(x, weights):
    chances = special.expit(linear_predictor(x) + x[2])
    return weights @ (SHARES * np.log(chances) + (1 - SHARES) * np.log1p(-chances))


def poisson(x, weights):
    return weights @ stats.poisson.logpmf(COUNTS, np.exp(linear_predictor(x) + x[2]))


def negative_binomial(x, weights):
    theta, means = (0.7 + x[3]) ** -2, np.exp(linear_predictor(x) + x[2])
    return weights @ stats.nbinom.logpmf(COUNTS, theta, theta / (theta + means))


def ordinal(x, weights):
    cuts = np.r_[-np.inf, CUTS + x[2:], np.inf]
    below = [special.expit(cuts[LEVELS + k] - linear_predictor(x)) for k in (0, 1)]
    return weights @ np.log(below[1] - below[0])


def cox(x, weights):
    risks, total = weights * np.exp(linear_predictor(x)), weights @ (EVENTS * linear_predictor(x))
    for stratum, time in set(zip(STRATA[EVENTS > 0], STOPS[EVENTS > 0], strict=True)):
        at_risk = (stratum == STRATA) & (time > STARTS) & (time <= STOPS)
        tied = at_risk & (time == STOPS) & (EVENTS > 0)
        sums = risks[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        total -= weights[tied].mean() * np.log(sums).sum()
    return total


PROBLEMS = {
    binomial: BinomialProblem(FEATURES, SHARES, OFFSETS, WEIGHTS),
    poisson: PoissonProblem(FEATURES, COUNTS, OFFSETS, WEIGHTS),
    negative_binomial: NegativeBinomialProblem(FEATURES, COUNTS, OFFSETS, WEIGHTS, 0.7),
    ordinal: OrdinalProblem(FEATURES, LEVELS, OFFSETS, WEIGHTS, CUTS),
    cox: CoxProblem(FEATURES, STOPS, EVENTS, WEIGHTS, STARTS, OFFSETS, STRATA),
}


def differences(function, x, step=1e-5):
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


@pytest.mark.parametrize("textbook", PROBLEMS, ids=lambda function: function.__name__)
def test_likelihoods_and_their_derivatives(textbook):
    problem = PROBLEMS[textbook]
    x, along = np.random.default_rng(1).normal(size=(2, problem.size)) / 4
    loss, gradient, hessian = problem.hessian(x)
    constant = problem.saturated_log_likelihood() if isinstance(problem, PoissonProblem) else 0
    assert constant - loss == pytest.approx(textbook(x, WEIGHTS), rel=1e-12)
    close = {"rtol": 1e-6, "atol": 1e-6}
    np.testing.assert_allclose(gradient, -differences(lambda x: textbook(x, WEIGHTS), x), **close)
    np.testing.assert_allclose(hessian, differences(lambda x: problem.gradient(x)[1], x), **close)
    np.testing.assert_allclose(problem.hessian_operator(x)(along), hessian @ along, **close)
    np.testing.assert_allclose(problem.hessian_diagonal(x), abs(hessian.diagonal()), **close)
    # A row's share of the gradient is the gradient's derivative by the log of its weight.
    shares = np.hstack(list(problem.row_gradients(x)))
    np.testing.assert_allclose(shares.sum(axis=1), gradient, **close)
    for row in np.flatnonzero(EVENTS == 0)[:3]:
        more = 1e-4 * WEIGHTS * (np.arange(ROWS) == row)
        change = differences(
            lambda x, more=more: textbook(x, WEIGHTS - more) - textbook(x, WEIGHTS + more), x, 1e-3
        )
        np.testing.assert_allclose(shares[:, row], change / 2e-4, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("s", [0.0, 1e-9, 1e-4])
def test_the_negative_binomial_turns_into_poisson_smoothly(s):
    x = np.array([0.1, -0.2, 2.0])
    loss, gradient, hessian = PROBLEMS[negative_binomial].hessian(np.append(x, s - 0.7))
    # This is the score statistic for overdispersion.
    score = WEIGHTS @ ((COUNTS - np.exp(linear_predictor(x) + x[2])) ** 2 - COUNTS)
    assert loss == pytest.approx(PROBLEMS[poisson].loss(x) - score * s**2 / 2, rel=1e-11)
    assert (gradient[3], hessian[3, 3]) == pytest.approx((-score * s, -score), rel=1e-5)


def test_crossed_cut_points_have_a_large_but_finite_loss():
    loss, gradient = PROBLEMS[ordinal].gradient(np.array([0, 0, 2.0, 0, 0]))
    assert 1e15 < loss < np.inf and gradient[2] > 0 > gradient[3]


def test_concordance_counts_only_pairs_that_are_at_risk_together():
    x = np.array([0.4, -0.3])
    outlives = (STOPS[:, None] < STOPS) | ((STOPS[:, None] == STOPS) & (EVENTS == 0))
    pairs = (EVENTS[:, None] > 0) & outlives & (STOPS[:, None] > STARTS)
    pairs &= STRATA[:, None] == STRATA
    right = pairs & (linear_predictor(x)[:, None] > linear_predictor(x))
    assert PROBLEMS[cox].concordance(x) == (right.sum(), pairs.sum())


def test_times_that_differ_by_rounding_are_tied():
    blurred = (STOPS / 10 + 100 * STARTS) - 100 * STARTS
    assert len(set(blurred)) > len(set(STOPS))
    losses = [CoxProblem(FEATURES, t, EVENTS, WEIGHTS).loss(np.ones(2)) for t in (blurred, STOPS)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-13)


@pytest.mark.parametrize("size", [1, 2, 7, 16, 37])
def test_sums_over_ranges_keep_small_values_beside_large_ones(size):
    rng = np.random.default_rng(size)
    starts, stops = np.sort(rng.integers(size + 1, size=(2, 40)), axis=0)
    holds = (starts[:, None] <= np.arange(size)) & (np.arange(size) < stops[:, None])
    ranges, by_range = Ranges(starts, stops, size), 10 ** rng.uniform(-40, 40, 40)
    np.testing.assert_allclose(ranges.sum_covering(by_range), by_range @ holds, rtol=1e-13)
    np.testing.assert_allclose(
        ranges.sum_within(by_range[:size]), holds @ by_range[:size], rtol=1e-13
    )
    assert (ranges.max_covering(by_range) == np.where(holds.T, by_range, -np.inf).max(axis=1)).all()
