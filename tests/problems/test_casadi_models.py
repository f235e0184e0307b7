"""Comparisons, matrices, parameters and existing models, as a CasADi user writes them."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    InputError,
    SADMMClient,
    SADMMError,
    from_nlp,
    from_opti,
    simulate,
)

KINDS = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def solved(*problems, **options):
    result = simulate(SADMM(**options), [SADMMClient(problem) for problem in problems])
    assert result.status == "converged"
    return result


@KINDS
@pytest.mark.parametrize(
    ("write", "optimum"),
    [
        (lambda x: {"constraints": [x[0] <= 1]}, [1, 0]),
        (lambda x: {"constraints": x[0] < 3}, [2, 0]),
        (lambda x: {"constraints": x >= [3, 1]}, [3, 1]),
        (lambda x: {"constraints": x[0] + x[1] == 1}, [1.5, -0.5]),
        (lambda x: {"equalities": [x[0] + x[1] == 1]}, [1.5, -0.5]),
        (lambda x: {"constraints": (x <= [1, np.inf]) >= 0.5}, [1, 0.5]),
        (lambda x: {"constraints": ca.vertcat(x[0] <= 1, x[1] == 2, -x[0])}, [1, 2]),
        (lambda x: {"constraints": [True, ca.logic_and(x[0] <= 1, x[1] >= 1)]}, [1, 1]),
    ],
)
def test_a_comparison_means_what_it_says(kind, write, optimum):
    x = kind.sym("x", 2)
    result = solved(CasadiProblem(x, ca.sumsqr(x - [2, 0]), **write(x)))
    np.testing.assert_allclose(result.parameters[0], optimum, atol=1e-6)


@KINDS
@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda x: {"constraints": x[0] != 1}, "no !="),
        (lambda x: {"constraints": ca.logic_or(x[0] <= 1, x[1] <= 1)}, "no 'or'"),
        (lambda x: {"constraints": ca.if_else(x[0] > 1, x[1] <= 1, x[1] <= 2)}, "no if_else"),
        (lambda x: {"constraints": x[0] ** 2 >= 0}, "always holds"),
        (lambda x: {"constraints": [x[0] <= 1, 3 <= 2]}, "does not hold"),
        (lambda x: {"equalities": x[0] <= 1}, "put it into constraints"),
    ],
)
def test_a_comparison_that_is_no_constraint_is_refused(kind, write, cause):
    x = kind.sym("x", 2)
    with pytest.raises(InputError, match=cause):
        CasadiProblem(x, 0, **write(x))


@KINDS
def test_a_matrix_of_bounds_goes_with_its_matrix_of_symbols(kind):
    shared, own, lower = kind.sym("S", 2, 3), kind.sym("W", 2, 3), np.arange(6.0).reshape(2, 3)
    cost = ca.sumsqr(shared) + ca.sumsqr(own)
    problem = CasadiProblem(
        {"S": shared}, cost, lower={"S": lower + 1}, local=ca.vec(own), local_lower=lower
    )
    client = SADMMClient(problem)
    np.testing.assert_allclose(simulate(SADMM(), [client]).variables["S"], lower + 1)
    np.testing.assert_allclose(ca.reshape(client.local_solution(), 2, 3), lower, atol=1e-9)


def test_columns_with_the_same_symbols_in_another_order_are_refused():
    flow, heat = ca.SX.sym("flow"), ca.SX.sym("heat")
    cost = (flow - 1) ** 2 + (heat - 300) ** 2
    with pytest.raises(InputError, match="'flow', 'heat' in this order"):
        solved(*(CasadiProblem(ca.vertcat(*x), cost) for x in ((flow, heat), (heat, flow))))


def test_each_site_starts_the_variables_that_it_uses():
    x = ca.SX.sym("x", 2)
    problems = [CasadiProblem(x, (x[k] ** 2 - 1) ** 2, start=s) for k, s in enumerate((2, -2))]
    np.testing.assert_allclose(solved(*problems).parameters[0], [1, -1], atol=1e-6)
    chosen = solved(*problems, initial_parameters=[np.array([-2.0, 2.0])])
    np.testing.assert_allclose(chosen.parameters[0], [-1, 1], atol=1e-6)


def test_parameters_change_the_optimum_and_need_values():
    flow, limit, weight = (ca.SX.sym(name) for name in ("flow", "limit", "weight"))
    parameters = {"limit": limit, "the weight": weight}
    problem = CasadiProblem(
        {"f": flow}, weight * flow**2 - 8 * flow, flow <= limit, parameters=parameters
    )
    problem.set_parameters(limit=3.0)
    with pytest.raises(SADMMError, match="'the weight' has none"):
        solved(problem)
    with pytest.raises(InputError, match="'limit', 'the weight'"):
        problem.set_parameters(limits=1)
    for value, optimum in ((1.0, 3.0), (4.0, 1.0)):
        problem.set_parameters({"the weight": value})
        assert solved(problem).variables["f"] == pytest.approx(optimum)


def tank(opti):
    flows, levels, first = opti.variable(2, 3), opti.variable(4), opti.parameter()
    opti.minimize(ca.sumsqr(levels - 2) + ca.sumsqr(flows - 0.2) - ca.sum1(ca.sqrt(levels)))
    opti.subject_to([levels[0] == first, ca.diff(levels) == (flows[0, :] - flows[1, :]).T])
    opti.subject_to([opti.bounded(0, ca.vec(flows), first / 2), 2 * levels >= 0.1])
    opti.set_initial(levels, 1.0)
    return flows, levels, first


def test_an_opti_model_gives_optis_own_solution_for_each_value_of_its_parameter():
    opti = ca.Opti()
    flows, levels, first = tank(opti)
    shared = {"in": flows[0, :], "corner": flows[:, :2], "twice the last": 2 * levels[-1]}
    endings = []
    client = SADMMClient(from_opti(opti, shared), on_finish=lambda *ending: endings.append(ending))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    for value in (0.5, 1.0):
        opti.set_value(first, value)
        result, expected = simulate(SADMM(), [client]), opti.solve()
        status, solution = endings.pop()
        assert status == result.status == "converged"
        for name, expression in shared.items():
            np.testing.assert_allclose(
                result.variables[name], expected.value(expression), atol=1e-6
            )
        for expression in (flows, levels / first, opti.f):
            np.testing.assert_allclose(
                solution.value(expression), expected.value(expression), atol=1e-6
            )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda opti, levels, first: None, "call opti.set_value"),
        (lambda opti, levels, first: opti.subject_to(levels <= 1.5), "call from_opti again"),
        (lambda opti, levels, first: opti.minimize(levels[0]), "call from_opti again"),
    ],
)
def test_an_opti_model_that_is_not_as_it_was_declared_ends_the_run(change, cause):
    opti = ca.Opti()
    flows, levels, first = tank(opti)
    problem = from_opti(opti, {"flows": flows})
    change(opti, levels, first)
    with pytest.raises(SADMMError, match=cause):
        solved(problem)


def test_what_opti_cannot_share_or_solve_is_refused():
    opti = ca.Opti()
    flows, _, first = tank(opti)
    for shared in ({}, {"first": first}, {"other": ca.Opti().variable()}, {"number": 3}):
        with pytest.raises(InputError, match="shared"):
            from_opti(opti, shared)
    opti.set_domain(flows, "integer")
    with pytest.raises(InputError, match="integer"):
        from_opti(opti, {"flows": flows})


@KINDS
def test_an_nlp_gives_nlpsols_solution(kind):
    x, p = kind.sym("x", 4), kind.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.vertcat(x[0] * x[1], x[2] - x[3], -x[3])}
    data = {"x0": [1, 2, 0, 0], "ubx": [0.5, 9, 9, 9], "lbg": [-np.inf, 1, -1], "ubg": [0.5, 1, 9]}
    problem = from_nlp(nlp, {"pair": x[[3, 1]]}, p=1.0, **data)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
    problem.set_parameters(p=3.0)
    expected = ca.nlpsol("pooled", "ipopt", nlp, options)(p=3.0, **data)["x"].full().ravel()
    np.testing.assert_allclose(solved(problem).variables["pair"], expected[[3, 1]], atol=1e-6)


def decay(rate):
    """This has no value for a rate below 2."""
    state, given = ca.SX.sym("state"), ca.SX.sym("given")
    ode = {"x": state, "p": given, "ode": ca.sqrt(given - 2) - state}
    options = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True}
    return ca.integrator("decay", "cvodes", ode, 0, 1, options)(x0=0, p=rate)["xf"]


@pytest.mark.parametrize(
    ("write", "optimum"),
    [
        (lambda x, p: [x >= 2.5, decay(x) <= 0.7], 2 + (0.7 / (1 - np.exp(-1))) ** 2),
        (lambda x, p: x <= ca.sqrt(p - 3), 3),
        (lambda x, p: ca.Opti.bounded(0, x, ca.fmax(p - 2, 0)), 4),
        (lambda x, p: x <= ca.if_else(p > 2, 1, np.inf), 1),
        (lambda x, p: x <= ca.if_else(p > 2, np.inf, 1), 4),
        (lambda x, p: x + ca.if_else(p < 1, 0, p > 0) <= 3, 2),
        (lambda x, p: x == p / 2, 6),
        (lambda x, p: x + ca.sign(x) <= 3, 2),
        (lambda x, p: x + ca.if_else(x > 1, 1, 0) >= 5.5, 4.5),
        (lambda x, p: 1 - x / 2 >= -0.5, 3),
    ],
)
def test_a_row_of_opti_is_read_as_it_is_written(write, optimum):
    opti, other = ca.Opti(), ca.SX.sym("x")
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - 5) ** 2)
    opti.subject_to(write(x, p))
    opti.set_initial(x, 3)
    opti.set_value(p, 12)
    result = solved(from_opti(opti, {"x": x}), CasadiProblem({"x": other}, (other - 3) ** 2))
    assert result.variables["x"] == pytest.approx(optimum, abs=1e-5)
