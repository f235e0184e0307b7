"""Runs that begin from the last one, runs that are cut short, and what the sites are then told."""

import casadi as ca
import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp
from flwr.server import Server, SimpleClientManager

from sadmm_flwr import SADMM, CasadiProblem, MessageSADMM, SADMMClient, from_opti, simulate
from sadmm_flwr.flower.engines import LocalProxy
from simulations.common import total
from simulations.control import Pooled, closed_loop, error
from simulations.grid import direct_grid
from simulations.plants import Model, Platoon, PowerGrid, Tanks

pytestmark = pytest.mark.filterwarnings("ignore::sadmm_flwr.ConvergenceWarning")
FLOW, OWN, GOAL = (ca.SX.sym(name) for name in ("flow", "own", "goal"))


def supplier(goal, capacity=2.0, named=True):
    """It wants its private variable, which equals the shared flow, near `goal`."""
    cost = (OWN - GOAL) ** 2 + 0.1 * FLOW**4
    problem = CasadiProblem(
        {"flow": FLOW} if named else FLOW,
        cost,
        [OWN == FLOW, capacity >= FLOW],
        local={"own": OWN},
        parameters={"goal": GOAL},
    )
    problem.set_parameters(goal=goal)
    return problem


def optimum(*goals):
    roots = np.roots([0.4 * len(goals), 0, 2 * len(goals), -2 * sum(goals)])
    return min(roots[np.isreal(roots)].real[0], 2.0)


@pytest.mark.parametrize(
    "make", [lambda: Tanks(6), lambda: Platoon(3, 8), lambda: PowerGrid("case9", 3)]
)
def test_a_closed_loop_follows_pooled_ipopt_in_few_rounds_without_calling_it(make):
    loop = closed_loop(make(), steps=5)
    assert {(result.status, result.warm) for result in loop.results} == {("converged", True)}
    assert max(loop.errors) < 1e-6
    assert np.median([result.rounds for result in loop.results]) <= 5
    assert not any(total(result, "exact_solves") for result in loop.results)
    assert loop.results[-1].history[0]["update"] == "predicted"


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("options", [{}, {"rho": 4.0}, {"method": "newton"}])
def test_every_method_follows_new_parameters_into_and_out_of_a_constraint(options, named):
    problems = [supplier(1.0, named=named), supplier(0.0, named=named)]
    strategy, clients = SADMM(warm_start=True, **options), list(map(SADMMClient, problems))
    cold = simulate(strategy, clients)
    for goal in (1.0, 30.0, -1.0):
        problems[0].set_parameters(goal=goal)
        result = simulate(strategy, clients)
        assert (result.status, result.warm) == ("converged", True)
        assert result.parameters[0] == pytest.approx(optimum(goal, 0.0), abs=1e-6)
        if goal == 1.0:
            assert result.rounds < cold.rounds and not total(result, "exact_solves")


@pytest.mark.parametrize("options", [{}, {"rho": 4.0}])
def test_a_model_without_constraints_follows_its_parameters_too(options):
    problem = CasadiProblem(FLOW, ca.cosh(FLOW - GOAL), parameters={"goal": GOAL})
    strategy, clients = SADMM(warm_start=True, **options), [SADMMClient(problem)]
    for goal in (1.0, 1.2):
        problem.set_parameters(goal=goal)
        result = simulate(strategy, clients)
        assert result.status == "converged"
        assert result.parameters[0] == pytest.approx(goal, abs=1e-4)
    assert result.warm


def test_parameters_that_change_during_a_run_count_from_the_next():
    problem = supplier(1.0)
    app = ClientApp(lambda context: SADMMClient(problem, context=context).to_client())
    strategy = MessageSADMM(
        warm_start=True, on_round=lambda record: problem.set_parameters(goal=0.5)
    )
    grid = direct_grid(app, 2)
    flows = [strategy.start(grid, ArrayRecord(), 30).details.variables["flow"] for _ in range(2)]
    assert flows == pytest.approx([optimum(1.0), optimum(0.5)])


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("capacities", "cause"),
    [((0.1, 2.0), "the model of site '0'"), ((2.0, 2.0, 0.1), "its sites are not those")],
)
def test_another_model_or_set_of_sites_starts_cold_and_says_so(capacities, cause, named):
    strategy = SADMM(warm_start=True)
    simulate(strategy, [SADMMClient(supplier(1.0, named=named)) for _ in range(2)])
    clients = [SADMMClient(supplier(1.0, capacity, named)) for capacity in capacities]
    with pytest.warns(UserWarning, match=f"starts cold, because {cause}"):
        result = simulate(strategy, clients)
    assert (result.status, result.warm) == ("converged", False) and cause in result.message
    assert result.parameters[0] == pytest.approx(0.1)
    assert simulate(strategy, clients).warm


@pytest.mark.parametrize("options", [{}, {"rho": 2.0}])
@pytest.mark.parametrize(("rounds", "limit"), [(1, None), (2, None), (50, 0.0)])
def test_a_run_that_is_cut_short_leaves_each_site_within_its_constraints(rounds, limit, options):
    plant = Platoon(3, 5)
    models = [Model(plant, [site]) for site in range(3)]
    endings = []
    clients = [
        SADMMClient(from_opti(each.opti, each.shared), on_finish=lambda *e: endings.append(e))
        for each in models
    ]
    strategy = SADMM(warm_start=True, time_limit=limit, **options)
    for step in range(4):
        plant.state[3] = 21 + step
        for model in models:
            model.measure(plant)
        endings.clear()
        result = simulate(strategy, clients, rounds)
        assert result.status == ("max_rounds" if limit is None else "time_limit")
        assert [status for status, _ in endings] == 3 * [result.status]
        for model, (_, solution) in zip(models, endings, strict=True):
            opti = model.opti
            values = solution.value(opti.g)
            assert (values >= opti.value(opti.lbg) - 1e-8).all()
            assert (values <= opti.value(opti.ubg) + 1e-8).all()
    copies = np.array([solution["car 0"] for _, solution in endings[:2]])
    assert np.ptp(copies, axis=0).max() <= 2 * result.gap + 1e-9
    assert endings[0][1].gap == result.gap > 0


def test_a_site_that_cannot_meet_its_constraints_is_told_so():
    endings = []
    impossible = CasadiProblem({"flow": FLOW}, 0, [FLOW**2 <= -1])
    clients = [
        SADMMClient(problem, on_finish=lambda *ending: endings.append(ending))
        for problem in (impossible, supplier(1.0))
    ]
    assert simulate(SADMM(), clients).status == "infeasible"
    assert [status for status, _ in endings] == 2 * ["infeasible"] and endings[0][1] is None


def test_a_failing_on_finish_is_reported_and_loses_no_result():
    client = SADMMClient(supplier(1.0), on_finish=lambda status, solution: 1 / 0)
    with pytest.warns(UserWarning, match="on_finish has not succeeded.*ZeroDivisionError"):
        assert simulate(SADMM(), [client]).status == "converged"


def test_flowers_own_loop_calls_on_finish_once():
    endings, manager = [], SimpleClientManager()
    for name in "ab":
        client = SADMMClient(supplier(1.0), on_finish=lambda *ending: endings.append(ending))
        manager.register(LocalProxy(name, client))
    Server(client_manager=manager, strategy=SADMM()).fit(15, None)
    assert [(status, solution["own"]) for status, solution in endings] == 2 * [
        ("converged", pytest.approx(optimum(1.0)))
    ]


def test_sites_that_are_made_anew_for_every_message_start_warm():
    plant, calls = Tanks(4), []
    app = ClientApp()

    @app.train()
    def train(message, context):
        model = Model(plant, [context.node_config["partition-id"]])
        return SADMMClient(from_opti(model.opti, model.shared), context=context).handle(message)

    app.evaluate()(lambda message, context: calls.append(message))
    strategy, grid = MessageSADMM(warm_start=True), direct_grid(app, 2)
    for _ in range(2):
        plant.state[0] += 0.1
        result = strategy.start(grid, ArrayRecord(), 30).details
    assert result.warm and result.rounds <= 5 and not total(result, "exact_solves") and not calls
    assert error(result, Pooled(plant).solve(plant.state)[0]) < 1e-6


def test_sites_that_cannot_evaluate_are_asked_only_once():
    calls, app = [], ClientApp()
    problem = supplier(1.0, named=False)

    def handle(message, context):
        calls.append(message.metadata.message_type)
        return SADMMClient(problem, context=context).handle(message)

    app.train()(handle)
    app.evaluate()(handle)
    result = MessageSADMM().start(direct_grid(app, 2), [np.zeros(1)], 30)
    assert result.status == "converged" and calls.count("evaluate") == 2


def test_an_evaluation_that_fails_once_is_asked_for_again():
    app, problem = ClientApp(), CasadiProblem(FLOW, ca.cosh(FLOW - 3))
    app.train()(lambda message, context: SADMMClient(problem, context=context).handle(message))

    @app.evaluate()
    def evaluate(message, context):
        if message.content["config"]["server-round"] == 1:
            raise OSError("the disk is busy")
        return SADMMClient(problem).handle(message)

    result = MessageSADMM().start(direct_grid(app, 2), [np.zeros(1)], 3)
    assert list(result.evaluate_metrics_clientapp) == [2, 3]


def test_runs_of_one_round_each_reach_the_optimum_and_follow_it():
    problems = [supplier(1.0), supplier(0.0)]
    strategy, clients = SADMM(warm_start=True), list(map(SADMMClient, problems))
    for goal in (1.0, 3.0):
        problems[0].set_parameters(goal=goal)
        results = [simulate(strategy, clients, 1) for _ in range(15)]
        assert results[-1].variables["flow"] == pytest.approx(optimum(goal, 0.0), abs=1e-6)


def test_an_opti_without_parameters_that_has_changed_is_refused_and_its_site_is_told():
    opti, endings = ca.Opti(), []
    flow = opti.variable()
    opti.minimize((flow - 1) ** 2)
    problem = from_opti(opti, {"flow": flow})
    changing = SADMMClient(problem, on_finish=lambda *ending: endings.append(ending))
    strategy, clients = SADMM(warm_start=True), [changing, SADMMClient(supplier(1.0))]
    assert simulate(strategy, clients).status == "converged"
    opti.subject_to(flow <= 0.2)
    with pytest.warns(UserWarning, match="call from_opti again"):
        result = simulate(strategy, clients)
    assert result.status != "converged" and endings[1:] == [(result.status, None)]
