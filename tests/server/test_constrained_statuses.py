"""Tests that under constraints `converged` and `infeasible` are true, in any units."""

import casadi as ca
import numpy as np
import pytest
from flwr.client import NumPyClient

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, SADMMClient, simulate
from simulations.hock_schittkowski import PROBLEMS, Textbook
from tests.server.cases import slow
from tests.support import federations as fed

x, power = ca.SX.sym("x", 2), ca.SX.sym("power")
a, b = x[0], x[1]
# Without Hessians, ADMM judges for itself, as it does past 256 parameters.
METHODS = [{}, {"method": "admm"}, {"method": "admm", "hessian": "matrix-free"}]


def fit(problems, rounds=200, **options):
    return simulate(SADMM(**options), list(map(SADMMClient, problems)), rounds)


def plants(unit=1.0):
    return [
        CasadiProblem(power, price / unit * power, lower=0, upper=capacity * unit)
        for price, capacity in [(10, 100), (20, 200)]
    ]


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("unit", [1e6, slow(1e-6)])
def test_linear_costs_in_watts_and_terawatts(unit, options):
    result = fit(plants(unit), coupling=FixedTotal(150 * unit), **options)
    assert result.status == "converged"
    assert np.ravel(list(result.allocations.values())) / unit == pytest.approx([100, 50])
    assert result.prices * unit == pytest.approx([20])


@pytest.mark.parametrize(("demand", "status"), [(300, "converged"), (300.01, "infeasible")])
def test_a_demand_at_and_just_past_the_capacity(demand, status):
    assert fit(plants(), coupling=FixedTotal(demand)).status == status


@pytest.mark.parametrize(("cost", "bound"), [(1e7, 0), (1, -1e9)])
def test_linear_programs_with_large_costs_or_bounds(cost, bound):
    result = fit(
        [
            CasadiProblem(x, -cost * a, a + b - 1, lower=bound),
            CasadiProblem(x, -2 * cost * b, b - 0.7 - a / 10, lower=bound),
        ]
    )
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([3 / 11, 8 / 11]))


@pytest.mark.parametrize("options", [*METHODS[:2], slow(METHODS[2])], ids=str)
def test_a_large_parameter_hides_no_conflict_in_a_small_one(options):
    sites = [CasadiProblem(x, (a - 1e5) ** 2 + b**2, limit) for limit in (b - 0.002, 0.008 - b)]
    result = fit(sites, 60, **options)
    assert result.status in (("stalled", "max_rounds") if "hessian" in options else ("infeasible",))


@pytest.mark.parametrize(("upper", "options"), [(np.inf, {}), (1.9, {}), slow(np.inf, METHODS[2])])
def test_a_line_through_distant_inputs(upper, options):
    draw = np.random.default_rng(0)
    t = 1e4 + draw.uniform(-1, 1, 90)
    y = 2 * t + 3 + draw.normal(size=90)
    box = {"lower": [0, -np.inf], "upper": [upper, np.inf]}
    sites = [CasadiProblem(x, ca.sumsqr(a * t[i::3] + b - y[i::3]), **box) for i in range(3)]
    result = fit(sites, **options)
    assert result.status == "converged"
    slope, found = min(np.polyfit(t, y, 1)[0], upper), result.parameters[0]
    least = len(t) * np.var(y - slope * t)
    assert np.sum((np.polyval(found, t) - y) ** 2) == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("unit", [slow(1), 1e9])
def test_an_inflection_at_the_start_is_left(unit):
    def sites(**box):
        return [CasadiProblem(x, (a / unit) ** 3, equalities=b, **box), CasadiProblem(x, b**2)]

    assert fit(sites()).status == "diverged"
    result = fit(sites(lower=[-unit, -np.inf]))
    assert (result.status, result.parameters[0][0]) == ("converged", -unit)


@pytest.mark.parametrize(
    ("utility", "lower", "shares"),
    [(ca.sqrt, 0, [1, 4, 25]), (ca.log, 1e-20, [1, 2, 5])],
    ids=["root", "logarithm"],
)
def test_a_start_where_the_slope_is_infinite(utility, lower, shares):
    sites = [CasadiProblem(power, -k * utility(power), lower=lower) for k in (1, 2, 5)]
    result = fit(sites, coupling=FixedTotal(10 * sum(shares)))
    assert result.status == "converged"
    assert np.ravel(list(result.allocations.values())) / 10 == pytest.approx(shares)


def test_a_norm_constraint_from_a_start_of_zeros():
    result = fit([CasadiProblem(x, -3 * a, ca.norm_2(x) - 1), CasadiProblem(x, -4 * b)])
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([0.6, 0.8]))


@pytest.mark.slow
def test_a_distant_start_loosens_no_tolerance():
    first = CasadiProblem(x, 16 * (a - 1) ** 2, equalities=a + b + 2, start=1e10)
    result = fit([first, CasadiProblem(x, b**4 * 2)])
    (root,) = [r.real for r in np.roots([8, 0, 32, 96]) if not r.imag]
    assert (result.status, result.parameters[0][1]) == ("converged", pytest.approx(root, rel=1e-5))


def test_huge_capacities_do_not_hide_the_demand():
    sites = [CasadiProblem(power, k * power, lower=0, upper=1e15) for k in (1, 2)]
    result = fit(sites, 30, coupling=FixedTotal(1e-3))
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([1e-3]))


@pytest.mark.parametrize("method", ["sadmm", "admm"])
def test_a_site_that_is_content_with_a_start_of_zeros(method):
    first = CasadiProblem(x, (a - 1) ** 2 + b**2, equalities=a + b - 3)
    result = fit([first, CasadiProblem(x, a**2 + b**2, upper=5)], 30, method=method)
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([1.75, 1.25]))


def test_a_corner_that_only_some_directions_leave():
    y = ca.SX.sym("y", 5)
    boxed = CasadiProblem(y, -ca.sumsqr(y[:4]), equalities=y[4], lower=0, upper=1)
    assert fit([boxed, CasadiProblem(y, 0)]).objective == pytest.approx(-4)
    result = fit([CasadiProblem(x, a * b, lower=0), CasadiProblem(x, 0, equalities=a + 2 * b)])
    assert (result.status, result.objective) == ("converged", pytest.approx(0))


# Number 29 has no minimum without its constraint, and neither has a site's subproblem.
BOX_IN_AN_ELLIPSOID = Textbook(
    [1, 1, 1], lambda a, b, c: ([-a * b * c], [48 - a * a - 2 * b * b - 4 * c * c], [])
)


@pytest.mark.parametrize(
    "problem",
    [BOX_IN_AN_ELLIPSOID, PROBLEMS[9], *(slow(PROBLEMS[n]) for n in (19, 33, 61, 74, 106))],
)
def test_textbook_problems_in_odd_units(problem):
    cost, *units = 10 ** np.random.default_rng(0).uniform(-9, 9, 1 + len(problem.start))
    result = fit(problem.sites(3, units, cost))
    assert (result.status, problem.judge(result.parameters[0] / units)) == ("converged", "solved")
    assert result.rounds <= 40


def test_infeasible_without_convexity_says_that_it_is_a_local_finding():
    circles = [CasadiProblem(x, a, equalities=ca.sumsqr(x - at) - 1, start=1) for at in (2, -2)]
    result = fit(circles)
    assert result.status == "infeasible"
    assert "near any of the starts" in result.message


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_an_inactive_bound_costs_no_round(method):
    y, t = ca.SX.sym("y", 3), np.linspace(0, 4, 60)
    errors = y[0] * ca.exp(-y[1] * t) + y[2] - (2 * np.exp(-0.7 * t) + 0.3 + np.sin(40 * t) / 100)
    free, bounded = (
        fit(
            [CasadiProblem(y, ca.sumsqr(errors[i::3]), lower=lower, start=1) for i in range(3)],
            method=method,
        )
        for lower in (-np.inf, 0)
    )
    assert (bounded.status, bounded.rounds) == ("converged", free.rounds)


def test_a_run_that_is_cut_short_returns_no_point_outside_a_bound():
    sites = [CasadiProblem(x, ca.sumsqr(x - 5), upper=1)] * 2
    for rounds in range(1, 5):
        assert fit(sites, rounds).parameters[0].max() <= 1


@pytest.mark.parametrize("field", ["sensitivities", "subgradient", "loss"])
@pytest.mark.parametrize("factor", [-1.0, 1e30])
def test_one_false_reply_does_not_change_the_answer(field, factor):
    def tamper(number, reply):
        key, metrics = f"sadmm-{field}", reply[2]
        if number == 4:
            value = metrics[key]
            scaled = np.frombuffer(value) * factor if isinstance(value, bytes) else value * factor
            metrics[key] = scaled.tobytes() if isinstance(value, bytes) else scaled
        return reply

    sites = [
        SADMMClient(CasadiProblem(x, ca.sumsqr(x - [2, 0]), ca.sumsqr(x) - 1, start=0.3)),
        SADMMClient(CasadiProblem(x, ca.sumsqr(x - [0, 2]), equalities=a - b)),
    ]
    result = simulate(SADMM(), [fed.Tampered(sites[0], tamper), sites[1]])
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([0.5**0.5] * 2))


@pytest.mark.parametrize("last_answer", [0, 4])
def test_a_missing_plant_makes_no_demand_infeasible(last_answer):
    def vanish(number, reply):
        if number > last_answer:
            raise RuntimeError("the disk is on fire")
        return reply

    cheap, dear = map(SADMMClient, plants())
    result = simulate(SADMM(coupling=FixedTotal(150)), [cheap, fed.Tampered(dear, vanish)])
    assert (result.status, list(result.missing)) == ("incomplete", ["1"])


class Foreign(NumPyClient):
    """Minimises (x − 3)² with FedProx's term, and knows nothing of sensitivities."""

    def fit(self, parameters, config):
        mu = config["proximal_mu"]
        return [(6 + mu * parameters[0]) / (2 + mu)], 1, {}


@pytest.mark.parametrize(("total", "expected"), [(None, 1), (6, 6)])
def test_a_foreign_client_beside_a_bound(total, expected):
    bounded = SADMMClient(CasadiProblem(power, power**2, upper=1))
    result = simulate(SADMM(coupling=total and FixedTotal(total)), [bounded, Foreign()], 300)
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([expected], 1e-5))
