"""What crosses the wire: declarations, sums for masks, working sets and bytes."""

from dataclasses import fields

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sadmm_flwr import SADMM, InputError, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.flower import wire
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import summation
from sadmm_flwr.protocol.exchange import MODEL, PROBE, QUANTITIES, TRAITS, Reply, Request
from sadmm_flwr.protocol.precision import HALF, SINGLE, rounded
from sadmm_flwr.server.method import Traits
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewton
from tests.support import federations as fed

X, SUBSET = 0.1 * np.cos(np.arange(31)), np.array([2, 5, 30])
REQUESTS = {
    "model": Request(X, MODEL),
    "gradient": Request(X, PROBE),
    "products": Request(X, PROBE, probes=np.sin(np.arange(62))),
    "ray": Request(X, PROBE, ray=np.sin(np.arange(31))),
    "working set": Request(X[SUBSET], MODEL).on_subset(X, SUBSET),
}


def answer(problem, request):
    """Through the wire in both directions, and through the screen."""
    received = Request(request.anchor, **wire.decode(Request, wire.encode(request)))
    reply = LocalSolver(problem).answer(received)
    reply = Reply(reply.solution, reply.rows, **wire.decode(Reply, wire.encode(reply)))
    assert Screen().faults([("site", request, reply)]) == [None]
    return reply


def test_every_array_and_trait_is_declared():
    assert {f.name for f in fields(Reply) if "ndarray" in str(f.type)} <= QUANTITIES.keys()
    assert {f.name for f in fields(Traits)} == set(TRAITS)
    assert all(getattr(Problem, name) == getattr(Traits(), name) for name in TRAITS)


@pytest.mark.parametrize("asked", REQUESTS.values(), ids=REQUESTS)
def test_the_summed_vectors_are_the_reply_of_the_pooled_rows(asked):
    vectors = [summation.to_vector(asked, answer(p, asked)) for p in fed.problems("breast_cancer")]
    summed = summation.from_vector(asked, np.sum(vectors, axis=0))
    pooled = answer(NetworkProblem(*fed.data("breast_cancer"), loss="logistic"), asked)
    assert Screen().faults([("all", asked, summed)]) == [None]
    for name in (*QUANTITIES.keys() - {"seconds"}, *TRAITS):
        if getattr(pooled, name) is not None:
            np.testing.assert_allclose(getattr(summed, name), getattr(pooled, name), atol=1e-9)


def test_one_site_that_overflows_or_has_a_kink_decides_for_the_sum():
    asked, (first, second, *_) = Request(X, MODEL), fed.problems("breast_cancer")
    second.smooth = False
    replies = [answer(first, asked), answer(second, Request(X, MODEL, ceiling=0.0))]
    summed = summation.from_vector(asked, sum(summation.to_vector(asked, r) for r in replies))
    assert (summed.loss, summed.gradient, summed.hessian) == (None, None, None)
    assert (replies[0].smooth, summed.smooth, summed.convex) == (True, False, True)
    with pytest.raises(ValueError, match="do not add up"):
        summation.to_vector(Request(X), replies[0])


def test_a_working_set_gets_past_the_dense_limit():
    draw = np.random.default_rng(0)
    features, labels = draw.normal(size=(20, 5000)), draw.integers(2, size=20)
    x, subset = draw.normal(size=5000) / 70, np.array([0, 17, 4999])
    problem = NetworkProblem(features, labels, loss="logistic", bias=False)
    chance = expit(features @ x)
    block = (features[:, subset].T * chance * (1 - chance)) @ features[:, subset]
    gradient = (chance - labels) @ features
    with pytest.raises(InputError, match="limit is 4,000"):
        answer(problem, Request(x, MODEL))
    reply = answer(problem, Request(x[subset], MODEL).on_subset(x, subset))
    np.testing.assert_allclose(reply.hessian, block[np.triu_indices(3)])
    np.testing.assert_allclose(reply.full_gradient, gradient)

    rho, pull = np.full(3, 2.0), np.array([0.5, -1.0, 2.0])
    step = Request(x[subset] + pull, rho=rho, consensus=x[subset], secant=True, probes=pull)
    reply = answer(problem, step.on_subset(x, subset))
    expected = x.copy()
    expected[subset] -= np.linalg.solve(block + np.diag(rho), gradient[subset] - rho * pull)
    np.testing.assert_allclose(reply.solution, expected)
    np.testing.assert_allclose(reply.products, block @ pull)
    np.testing.assert_allclose(reply.full_gradient, gradient)


@pytest.mark.parametrize("subset", [[], [3, 3], [4, 2], [-1], [31]], ids=str)
def test_a_working_set_that_is_none_is_refused(subset):
    with pytest.raises(InputError, match="increasing indices below 31"):
        answer(fed.problems("breast_cancer")[0], Request(X, MODEL, subset=np.array(subset)))


def test_a_gradient_costs_no_hessian():
    problem = fed.problems("breast_cancer")[0]
    problem.hessian = problem.hessian_operator = None
    np.testing.assert_array_equal(
        answer(problem, Request(X, PROBE)).gradient, problem.gradient(X)[1]
    )


def test_a_site_names_the_side_that_must_upgrade_in_words_that_any_server_reads():
    client = fed.clients("diabetes")[0]
    metrics = client.fit(client.get_parameters({}), {"sadmm-protocol": 1})[2]
    assert metrics.keys() == {"sadmm-error"}
    assert metrics["sadmm-error"].endswith("upgrade it at the server")


@pytest.mark.parametrize(
    ("unit", "bits", "width"),
    [(1, HALF, 2), (1, SINGLE, 4), (1, 53, 8), (1e60, HALF, 8), (1e-60, SINGLE, 8)],
)
def test_the_wire_takes_the_narrowest_type_that_loses_nothing(unit, bits, width):
    probes = rounded(unit * X, bits)
    np.testing.assert_allclose(probes, unit * X, rtol=2.0**-bits)
    sent = wire.encode(Request(X, probes=probes))
    np.testing.assert_array_equal(wire.decode(Request, sent)["probes"], probes)
    key = next(key for key in sent if "probes" in key)
    assert (wire.describe(key, sent[key]), len(sent[key])) == (("probes", 31), 31 * width)


class Metered(SADMMClient):
    """Counts the payload in both directions, and has lost its cache before every message."""

    payload = 0

    def fit(self, parameters, config):
        self._solver.restore_cache({})
        arrays, rows, metrics = super().fit(parameters, config)
        self.payload += sum(array.nbytes for array in (*parameters, *arrays))
        values = (*config.values(), *metrics.values())
        self.payload += sum(len(v) if isinstance(v, bytes | str) else 8 for v in values)
        return arrays, rows, metrics


def test_a_logistic_fit_of_180_inputs_takes_under_700_kb_a_site():
    draw = np.random.default_rng(7)
    features = draw.normal(size=(2400, 180)) + draw.normal(size=(2400, 1))
    labels = features @ draw.normal(0, 0.2, 180) + draw.logistic(size=2400) > 0
    parts = np.array_split(np.argsort(labels, kind="stable"), 8)
    sites = [Metered(NetworkProblem(features[i], labels[i], loss="logistic")) for i in parts]
    result = simulate(SADMM(l2=1.0), sites)
    pooled = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(features, labels)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), [*pooled.coef_[0], *pooled.intercept_], atol=1e-6)
    assert max(site.payload for site in sites) < 700_000


def test_the_predictors_pairs_can_be_left_out_and_are_missed(monkeypatch):
    def run():
        return simulate(SADMM(l2=1.0), fed.clients("breast_cancer", "sorted"))

    usual = run()
    monkeypatch.setattr(QuasiNewton, "_use_predictor_pairs", False)
    without = run()
    assert without.objective == pytest.approx(usual.objective, rel=1e-10)
    assert without.rounds > usual.rounds


def test_a_penalty_may_still_override_spared():
    class Released(ElasticNet):
        def spared(self, size):
            return ~super().spared(size)

    weights = np.array([0.0, 1.0])
    assert Released(weights, weights).unpenalized(2).tolist() == [False, True]
    assert ElasticNet(weights, weights).spared(2).tolist() == [True, False]
