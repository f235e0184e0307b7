"""Tests variables that a site keeps to itself, and the two examples that have them."""

import casadi as ca
import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient

from clients import power_flow, scenarios
from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, InputError, SADMMClient, simulate
from simulations.constraints import plants, pooled
from strategies import power_flow as power_flow_server
from tests.server.cases import slow
from tests.support import federations as fed
from tests.support.oracles import central

x, w = ca.SX.sym("x"), ca.SX.sym("w", 2)


def run(problems, rounds=200, **options):
    clients = list(map(SADMMClient, problems))
    return simulate(SADMM(**options), clients, rounds), clients


def store(site, at, own):
    """Its private variables can follow x only between 1 + site / 2 and 3, far from the start."""
    cost = (site + 1) * ca.sumsqr(own - [0.3, 2]) + ca.exp(own[0]) + at**2 / 4
    return cost, [own[1] - 2, 1 + site / 2 - own[1]], [own[0] + own[1] - at]


def stores():
    terms = [store(site, x, w) for site in range(2)]
    return [
        CasadiProblem(x, cost, below, equalities=zero, local=w, local_lower=0, local_upper=[1, 9])
        for cost, below, zero in terms
    ]


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"method": "admm"}], ids=str)
@pytest.mark.parametrize("total", [None, 3.2])
def test_private_variables_under_consensus_and_sharing(total, options):
    xs, ws = ca.SX.sym("x", 2), ca.SX.sym("w", 2, 2)
    costs, below, zero = zip(*(store(i, xs[i], ws[:, i]) for i in range(2)), strict=True)
    tie = xs[0] - xs[1] if total is None else ca.sum1(xs) - total
    box = {"lbx": [-9, -9, 0, 0, 0, 0], "ubx": [9, 9, 1, 9, 1, 9]}
    expected = central(ca.veccat(xs, ws), sum(costs), sum(below, []), sum(zero, [tie]), **box)[0]
    result, clients = run(stores(), coupling=total and FixedTotal(total), **options)
    assert result.status == "converged"
    found = result.parameters * 2 if total is None else result.allocations.values()
    found = np.concatenate([*found, *(client.local_solution() for client in clients)])
    np.testing.assert_allclose(found, expected, atol=1e-6)


class OneMessage(NumPyClient):
    """As in a deployment, where each message meets a new client."""

    def __init__(self, problem, site, remembers):
        self.problem, self.sent = problem, []
        self.context = Context(0, site, {}, RecordDict(), {}) if remembers else None

    def get_parameters(self, config):
        return [self.problem.start()]

    def fit(self, parameters, config):
        self.sent.append(SADMMClient(self.problem, context=self.context).fit(parameters, config))
        return self.sent[-1]


@pytest.mark.parametrize("remembers", [True, False])
def test_they_stay_at_the_site_and_outlive_its_client(remembers):
    problems = [scenarios.make_problem(site, 2, steps=8) for site in range(2)]
    sites = [OneMessage(problem, site, remembers) for site, problem in enumerate(problems)]
    result, (expected, clients) = simulate(SADMM(), sites), run(problems)
    assert result.status == "converged"
    assert result.parameters[0] == pytest.approx(expected.parameters[0])
    assert (fed.total(result, "sensitivity_steps") > 0) == remembers
    for arrays, _, metrics in sites[0].sent:  # nothing is longer than the shared variable
        assert [array.size for array in arrays] == [1]
        assert all(len(value) <= 8 for value in metrics.values() if isinstance(value, bytes))
    if remembers:
        found = SADMMClient(problems[0], context=sites[0].context).local_solution()
        np.testing.assert_allclose(found, clients[0].local_solution(), atol=1e-9)


def test_scenarios_example():
    problems = [scenarios.make_problem(site) for site in range(4)]
    result, _ = run(problems)
    assert (result.status, result.objective) == ("converged", pytest.approx(pooled(problems)[0]))
    assert result.rounds <= 20
    assert fed.total(result, "sensitivity_steps") >= 2 * fed.total(result, "exact_solves")


def test_the_dense_limit_counts_only_shared_variables():
    many = ca.MX.sym("w", 4500)
    shared = ca.MX.sym("x")
    goals = np.linspace(-1, 1, 4500)
    cost = ca.sumsqr(many - goals) + (shared - 2) ** 2
    problem = CasadiProblem(shared, cost, equalities=many[0] - shared, local=many, local_upper=0.75)
    result, (client,) = run([problem])
    assert result.parameters[0] == pytest.approx([0.5])
    np.testing.assert_allclose(client.local_solution()[1:], goals[1:].clip(max=0.75), atol=1e-9)


# MATPOWER's optimal costs for these cases, to the cent.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "ac", "cost", "method", "most"),
    [
        ("case14", True, 8081.53, "sadmm", 150),
        ("case9", True, 5296.69, "newton", 40),
        ("case30", False, 565.21, "newton", 40),
    ],
)
def test_power_flow_example(case, ac, cost, method, most):
    grid = power_flow.Grid(case, ac)
    areas = [power_flow.make_problem(area, grid) for area in range(grid.areas.max() + 1)]
    result, _ = run(areas, most, method=method)
    assert (result.status, result.objective) == ("converged", pytest.approx(cost, abs=0.005))
    if case == "case14":
        assert [bus + 1 for bus in grid.boundary] == power_flow_server.BOUNDARY_BUSES


@pytest.mark.parametrize(("method", "most"), [slow("sadmm", 8 * 24), ("newton", 24 * 25 // 2)])
def test_linear_dispatch_and_the_size_of_its_replies(method, most):
    problems, demand = plants(0, count=4)
    sizes = []

    def measure(number, reply):
        sizes.extend(len(value) // 8 for value in reply[2].values() if isinstance(value, bytes))
        return reply

    first, *others = map(SADMMClient, problems)
    strategy = SADMM(coupling=FixedTotal(demand), method=method)
    result = simulate(strategy, [fed.Tampered(first, measure), *others])
    least = pooled(problems, demand)[0]
    assert (result.status, result.objective) == ("converged", pytest.approx(least))
    assert max(sizes) == most


@pytest.mark.slow
def test_a_run_resumes_from_any_round(tmp_path):
    problems, demand = plants(1, count=2, hours=16)
    whole, _ = run(problems, coupling=FixedTotal(demand))
    options = {"coupling": FixedTotal(demand), "checkpoint": tmp_path / "state"}
    clients = list(map(SADMMClient, problems))
    for rounds in range(1, 200, 5):
        result = simulate(SADMM(resume=rounds > 1, **options), clients, rounds)
        if result.status != "max_rounds":
            break
    assert (result.status, result.objective) == ("converged", pytest.approx(whole.objective))


def test_a_site_looks_past_an_inflection_in_its_own_variables():
    def site(**box):
        return [CasadiProblem(x, w[0] ** 3 + w[1] ** 2 + (x - 1) ** 2, local=w, **box)]

    assert run(site(local_lower=-1))[0].objective == pytest.approx(-1)
    result, _ = run(site())
    assert result.status == "failed"
    assert "site '0': IPOPT did not solve" in result.message


def test_a_small_gain_without_end_in_a_private_variable_is_no_minimum():
    site = CasadiProblem(x, (x - 1) ** 2 - 1e-9 * w[0], local=w[0], local_lower=0)
    assert run([site])[0].status == "failed"


def test_a_mean_of_its_own_for_each_site():
    sample, level, t = ca.SX.sym("sample", 2), ca.SX.sym("level"), np.linspace(0, 1, 20)
    loss = (level + x * sample[0] - sample[1]) ** 2
    tables = [np.c_[t, own + 2 * t] for own in (5, -3)]
    result, clients = run(
        [CasadiProblem.from_samples(x, sample, loss, d, local=level) for d in tables]
    )
    assert result.parameters[0] == pytest.approx([2])
    assert np.ravel([client.local_solution() for client in clients]) == pytest.approx([5, -3])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"local": 2 * w}, "local must be a column of CasADi symbols"),
        ({"local": ca.MX.sym("w")}, "local must be SX symbols"),
        ({"local": ca.vertcat(w, x)}, "both in x and in local"),
        ({"local": w, "local_start": [1, 2, 3]}, "local_start must be one number or 2"),
        ({"local": w, "local_lower": 1, "local_upper": 0}, "local_lower exceeds local_upper"),
        ({"local_lower": 0}, "need the symbols"),
    ],
)
def test_bad_private_variables_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        CasadiProblem(x, x**2, **options)
