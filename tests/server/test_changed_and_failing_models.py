"""A constrained model that changes before a resume, fails at a trial point, or hardly counts."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import SADMM, CasadiProblem, InputError, SADMMClient, SharedCost, simulate

pytestmark = pytest.mark.filterwarnings("ignore::sadmm_flwr.ConvergenceWarning")
X, OWN = ca.SX.sym("x"), ca.SX.sym("own")


def run(problems, rounds=200, **options):
    return simulate(SADMM(**options), map(SADMMClient, problems), rounds)


def with_parameter(value):
    problem = CasadiProblem(X, (X - 10) ** 2, X <= OWN, parameters={"limit": OWN})
    problem.set_parameters(limit=value)
    return problem


@pytest.mark.parametrize(
    "make",
    [
        lambda limit: CasadiProblem(X, (X - 10) ** 2, limit >= X),
        lambda limit: CasadiProblem(X, (X - 10) ** 2, upper=limit),
        lambda limit: CasadiProblem(X, (OWN - 10) ** 2, X == OWN, local=OWN, local_upper=limit),
        with_parameter,
    ],
)
def test_a_resume_notices_another_limit(make, tmp_path):
    first = run([make(8.0)], checkpoint=tmp_path / "run")
    with pytest.raises(InputError, match="other data"):
        run([make(3.0)], checkpoint=tmp_path / "run", resume=True)
    again = run([make(8.0)], checkpoint=tmp_path / "run", resume=True)
    assert (again.status, again.rounds) == ("converged", first.rounds)


def test_a_resume_notices_another_limit_in_the_shared_cost(tmp_path):
    def options(limit):
        cost = SharedCost(CasadiProblem(X, 0, upper=limit))
        return {"coupling": cost, "checkpoint": tmp_path / "run"}

    run([CasadiProblem(X, (X - 10) ** 2)], **options(8.0))
    with pytest.raises(InputError, match="shared cost"):
        run([CasadiProblem(X, (X - 10) ** 2)], resume=True, **options(3.0))


def test_a_resumed_run_does_not_take_an_infeasible_model_for_its_result(tmp_path):
    problems = [CasadiProblem(X, ca.exp(X) - 5 * X, X <= 0.5), CasadiProblem(X, (X - 2) ** 2)]
    for resume in (False, True):
        result = run(problems, 3, checkpoint=tmp_path / "run", resume=resume)
        assert result.parameters[0] <= 0.5 and result.objective is None


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_change_far_from_the_start_is_noticed_and_a_renamed_symbol_is_none(kind):
    def digest(name, threshold):
        x = kind.sym(name)
        return CasadiProblem(x, x**2, ca.fmax(x - threshold, 0) ** 2 <= 4).symbolic.digest

    assert digest("a", 10) == digest("b", 10) != digest("a", 5)


@pytest.mark.slow
def test_the_edge_of_where_a_model_can_be_evaluated_is_no_optimum():
    cost = (X - 2) ** 2 + (OWN - X) ** 2 + 1e-9 * (1 - X) ** 2.5
    assert run([CasadiProblem(X, cost, local=OWN)], 90).status != "converged"


def test_an_integration_that_blows_up_at_a_trial_point_only_rejects_that_step():
    state, rate = ca.SX.sym("state"), ca.SX.sym("rate")
    options = {"max_num_steps": 200, "disable_internal_warnings": True}
    ode = {"x": state, "p": rate, "ode": rate * state**2}
    grow = ca.integrator("grow", "cvodes", ode, 0, 1, options)
    shared, own = ca.MX.sym("shared"), ca.MX.sym("own")
    # The state is 1 / (1 − rate) in the end, and has no value for a rate of 1 or more.
    cost = (grow(x0=1, p=shared)["xf"] - 3) ** 2 + (own - shared) ** 2
    problem = CasadiProblem(shared, cost, local=own)
    assert np.isnan(problem.gradient(np.array([2.0, 0.0]))[0])
    result = run([problem])
    assert result.status == "converged" and not any(each["missing"] for each in result.history)
    assert result.parameters[0] == pytest.approx(2 / 3, abs=1e-4)


@pytest.mark.parametrize("weight", [1e-9, 1e-13])
def test_a_very_unlikely_scenario_does_not_stall_the_run(weight):
    """These are Birge and Louveaux's farmer's three harvests, of which the first hardly counts."""
    land, bought, sold = ca.SX.sym("land", 3), ca.SX.sym("bought", 2), ca.SX.sym("sold", 4)
    cost = ca.dot(land, [150, 230, 260]) + ca.dot(bought, [238, 210])
    cost -= ca.dot(sold, [170, 150, 36, 10])

    def scenario(harvest, probability):
        crops = harvest * ca.DM([2.5, 3, 20]) * land
        constraints = [crops[:2] + bought - sold[:2] >= [200, 240], sold[2] + sold[3] <= crops[2]]
        constraints += [ca.sum1(land) <= 500, sold[2] <= 6000]
        own = ca.vertcat(bought, sold)
        return CasadiProblem(
            land, probability * cost, constraints, lower=0, local=own, local_lower=0
        )

    result = run([scenario(0.8, weight / 3), scenario(1.0, 1 / 3), scenario(1.2, 1 / 3)])
    assert result.status == "converged"
    assert result.objective == pytest.approx(-(109_350 + 167_000) / 3, rel=1e-7)
    np.testing.assert_allclose(result.parameters[0], [170, 80, 250], rtol=1e-6)
