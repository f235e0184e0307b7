"""Tests how requests and replies are declared, encoded, summed and checked."""

from dataclasses import fields
from unittest.mock import patch

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sadmm_flwr import SADMM, InputError, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.flower import wire
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import requests, summation
from sadmm_flwr.protocol.precision import BFLOAT16_BITS, FLOAT32_BITS, rounded
from sadmm_flwr.protocol.quantities import declared_quantities, quantities_of
from sadmm_flwr.protocol.replies import REPLY_TYPES, TRAITS, LossTraits, OverflowReply
from sadmm_flwr.protocol.requests import (
    REQUEST_TYPES,
    GradientRequest,
    HessianRequest,
    StepKind,
    WorkingSet,
)
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.trust_region import quasi_newton
from tests.support import federations as fed

X, SUBSET = 0.1 * np.cos(np.arange(31)), np.array([2, 5, 30])
REQUESTS = {
    "hessian": HessianRequest(X),
    "gradient": GradientRequest(X),
    "products": requests.ProductsRequest(X, np.sin(np.arange(62))),
    "separation": requests.SeparationRequest(X, np.sin(np.arange(31))),
    "working set": HessianRequest(X[SUBSET], working_set=WorkingSet(SUBSET, X, True)),
}


def answer(problem, request):
    """Send the request and the reply through the wire, and the reply through the screen."""
    received = wire.decode_request(
        request.with_fixed_parameters(request.point), wire.encode_request(request)
    )
    reply = LocalSolver(problem).answer(received)
    reply = wire.decode_reply(reply.point, reply.sender.rows, wire.encode_reply(reply))
    assert Screen().faults([("site", request, reply)]) == [None]
    return reply


def test_every_array_and_trait_is_declared():
    for kind in REPLY_TYPES.values():
        arrays = {each.name for each in fields(kind) if "array" in str(each.type).lower()}
        assert {"point"} <= arrays <= declared_quantities(kind).keys()
    assert all(getattr(Problem, name) == getattr(LossTraits(), name) for name in TRAITS)


def test_a_reply_that_lacks_a_field_of_its_type_is_refused():
    metrics = wire.encode_reply(answer(fed.problems("breast_cancer")[0], HessianRequest(X)))
    del metrics["sadmm-hessian"]
    with pytest.raises(ValueError, match="its hessian is missing"):
        wire.decode_reply(X, 1, metrics)


def test_a_reply_to_another_kind_of_request_is_set_aside():
    reply = answer(fed.problems("breast_cancer")[0], GradientRequest(X))
    assert "another kind of request" in Screen().faults([("site", HessianRequest(X), reply)])[0]


@pytest.mark.parametrize("asked", REQUESTS.values(), ids=REQUESTS)
def test_the_summed_vectors_are_the_reply_of_the_pooled_rows(asked):
    vectors = [summation.to_vector(asked, answer(p, asked)) for p in fed.problems("breast_cancer")]
    summed = summation.from_vector(asked, np.sum(vectors, axis=0))
    pooled = answer(NetworkProblem(*fed.data("breast_cancer"), loss="logistic"), asked)
    assert Screen().faults([("all", asked, summed)]) == [None]
    assert (type(summed), summed.sender.traits) == (type(pooled), pooled.sender.traits)
    sums = {name: value for name, _, value in quantities_of(summed)}
    for name, _, value in quantities_of(pooled):
        if value is not None and name != "seconds":
            np.testing.assert_allclose(sums[name], value, atol=1e-9)


def test_one_site_that_overflows_or_has_a_kink_decides_for_the_sum():
    asked, (first, second, *_) = HessianRequest(X), fed.problems("breast_cancer")
    second.smooth = False
    replies = [answer(first, asked), answer(second, HessianRequest(X, ceiling=0.0))]
    summed = summation.from_vector(asked, sum(summation.to_vector(asked, r) for r in replies))
    assert isinstance(summed, OverflowReply)
    traits = summed.sender.traits
    assert (replies[0].sender.traits.smooth, traits.smooth, traits.convex) == (True, False, True)
    with pytest.raises(ValueError, match="do not add up"):
        summation.to_vector(requests.ProximalRequest(X, StepKind.EXACT, None), replies[0])


def test_a_working_set_gets_past_the_dense_limit():
    draw = np.random.default_rng(0)
    features, labels = draw.normal(size=(20, 5000)), draw.integers(2, size=20)
    x, subset = draw.normal(size=5000) / 70, np.array([0, 17, 4999])
    problem = NetworkProblem(features, labels, loss="logistic", bias=False)
    chance = expit(features @ x)
    block = (features[:, subset].T * chance * (1 - chance)) @ features[:, subset]
    gradient = (chance - labels) @ features
    with pytest.raises(InputError, match="limit is 4,000"):
        answer(problem, HessianRequest(x))
    working_set = WorkingSet(subset, x, wants_full_gradient=True)
    reply = answer(problem, HessianRequest(x[subset], working_set=working_set))
    np.testing.assert_allclose(reply.hessian, block[np.triu_indices(3)])
    np.testing.assert_allclose(reply.full_gradient, gradient)

    rho, offset = np.full(3, 2.0), np.array([0.5, -1.0, 2.0])
    step = requests.SecantRequest(
        x[subset] + offset,
        StepKind.SENSITIVITY,
        rho,
        consensus=x[subset],
        vectors=offset,
        working_set=working_set,
    )
    reply = answer(problem, step)
    move = -np.linalg.solve(block + np.diag(rho), gradient[subset] - rho * offset)
    np.testing.assert_allclose(reply.point, x[subset] + move)
    np.testing.assert_allclose(reply.products, block @ offset)
    np.testing.assert_allclose(reply.full_gradient, gradient)


@pytest.mark.parametrize("subset", [[], [3, 3], [4, 2], [-1], [31]], ids=str)
def test_a_working_set_that_is_none_is_refused(subset):
    with pytest.raises(InputError, match="increasing indices below 31"):
        request = HessianRequest(X, working_set=WorkingSet(np.array(subset), X))
        wire.decode_request(X, wire.encode_request(request))


def test_a_gradient_costs_no_hessian():
    problem = fed.problems("breast_cancer")[0]
    problem.hessian = problem.hessian_operator = None
    np.testing.assert_array_equal(
        answer(problem, GradientRequest(X)).gradient, problem.gradient(X)[1]
    )


def test_a_site_names_the_side_that_must_upgrade_in_words_that_any_server_reads():
    client = fed.clients("diabetes")[0]
    metrics = client.fit(client.get_parameters({}), {"sadmm-protocol": 1})[2]
    assert metrics.keys() == {"sadmm-error"}
    assert metrics["sadmm-error"].endswith("upgrade it at the server")


class OlderSite(SADMMClient):
    """A site whose release lacks one type of request."""

    lacks = "hessian"

    def fit(self, parameters, config):
        with patch.dict(REQUEST_TYPES):
            del REQUEST_TYPES[self.lacks]
            return super().fit(parameters, config)


def test_an_older_site_serves_the_runs_that_need_no_newer_request():
    sites = fed.clients("diabetes")
    sites[1] = OlderSite(sites[1].problem, site="north")
    result = simulate(SADMM(l2=1.0), sites)
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l2=1.0), atol=1e-6)
    refused = simulate(SADMM(l2=1.0, method="newton"), sites)
    assert (refused.status, list(refused.missing)) == ("incomplete", ["north"])
    assert "does not know the request 'hessian'; upgrade it at the site" in refused.message


def test_a_run_does_not_wait_for_a_site_that_lacks_a_later_request():
    draw = np.random.default_rng(0)
    wide = [NetworkProblem(draw.normal(size=(20, 600)), draw.normal(size=20)) for _ in range(2)]
    sites = [SADMMClient(wide[0]), OlderSite(wide[1], site="north")]
    result = simulate(SADMM(l1=5.0, method="newton"), sites)  # It begins with a gradient request.
    assert (result.status, result.retired) == ("incomplete", ["north"])
    assert "does not know the request 'hessian'; upgrade it at the site" in result.message
    assert [record["update"] for record in result.history].count("waiting") == 0
    alone = simulate(SADMM(l1=5.0, method="newton"), sites[:1])
    np.testing.assert_allclose(fed.flat(result), fed.flat(alone), atol=1e-6)


def test_a_site_that_lacks_the_final_checks_request_is_named():
    sites = fed.clients("diabetes")
    sites[1] = OlderSite(sites[1].problem, site="north")
    sites[1].lacks = "curvature"
    result = simulate(SADMM(l2=1.0, method="admm"), sites)
    assert (result.status, result.retired) == ("incomplete", ["north"])
    assert "upgrade it at the site); it is the optimum of the others" in result.message


def test_a_site_refuses_a_field_that_it_does_not_know_instead_of_ignoring_it():
    client = fed.clients("diabetes")[0]
    config = wire.encode_request(GradientRequest(X)) | {"sadmm-request-row-weights": 2.0}
    error = client.fit(client.get_parameters({}), config)[2]["sadmm-error"]
    assert "does not know 'row_weights' in a gradient request; upgrade" in error


@pytest.mark.parametrize(
    ("unit", "bits", "width"),
    [
        (1, BFLOAT16_BITS, 2),
        (1, FLOAT32_BITS, 4),
        (1, 53, 8),
        (1e60, BFLOAT16_BITS, 8),
        (1e-60, FLOAT32_BITS, 8),
    ],
)
def test_the_wire_takes_the_narrowest_type_that_loses_nothing(unit, bits, width):
    probes = rounded(unit * X, bits)
    np.testing.assert_allclose(probes, unit * X, rtol=2.0**-bits)
    sent = wire.encode_request(requests.ProductsRequest(X, probes))
    np.testing.assert_array_equal(wire.decode_request(X, sent).vectors, probes)
    key = next(key for key in sent if "vectors" in key)
    assert (wire.describe_array(key, sent[key]), len(sent[key])) == (
        ("request-vectors", 31),
        31 * width,
    )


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
    monkeypatch.setattr(quasi_newton, "_learn_secant_pairs", lambda *arguments: None)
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
