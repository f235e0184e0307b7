"""Sites that share variables by name, or use few of a column, against one pooled IPOPT solve."""

import casadi as ca
import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    InputError,
    MessageSADMM,
    SADMMClient,
    SharedCost,
    TotalAtMost,
    from_nlp,
    from_opti,
    simulate,
)
from sadmm_flwr.server.constrained import sparse_system
from simulations.common import Metered
from simulations.control import Pooled, Sites, error
from simulations.grid import direct_grid
from simulations.plants import Platoon, Tanks

QUIET = (
    {"print_time": False},
    {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
)
FORMS = ("dictionary", "opti", "nlp")


class RandomProblem:
    """A ring of sites. Each shares a variable of a random shape with the next, and has its own."""

    def __init__(self, seed):
        generator = self.generator = np.random.default_rng(seed)
        self.count = int(generator.integers(2, 5))
        names = generator.permutation(list("abcdefg"))[: self.count].tolist()
        self.shapes = {name: tuple(generator.integers(1, 3, 2).tolist()) for name in names}
        self.held = [[names[k], names[k - 1]] for k in range(self.count)]
        self.goals = [[generator.normal(size=self.shapes[n]) for n in own] for own in self.held]

    def terms(self, site, shared, own, parameter):
        """Return a site's strictly convex cost, and its constraints, which zero satisfies."""
        left, right = (shared[name] for name in self.held[site])
        cost = ca.sumsqr(left - self.goals[site][0]) + ca.sumsqr(right - self.goals[site][1])
        cost += ca.cosh(own[0] - parameter) + own[1] ** 2
        corner = left[-1, 0]
        return cost, [
            own[0] + own[1] == corner,
            ca.sumsqr(right) <= 1 + parameter**2,
            corner >= -0.3,
        ]

    def optimum(self, values):
        opti = ca.Opti()
        shared = {name: opti.variable(*shape) for name, shape in self.shapes.items()}
        terms = [self.terms(k, shared, opti.variable(2), values[k]) for k in range(self.count)]
        opti.minimize(sum(cost for cost, _ in terms))
        opti.subject_to([each for _, constraints in terms for each in constraints])
        opti.solver("ipopt", *QUIET)
        solution = opti.solve()
        return {name: solution.value(variable) for name, variable in shared.items()}

    def site(self, site, form):
        """Return a site's problem in one form, and the function that sets its parameter."""
        names = self.generator.permutation(self.held[site]).tolist()
        if form == "opti":
            opti = ca.Opti()
            own, parameter = opti.variable(2), opti.parameter()
            shared = {name: opti.variable(*self.shapes[name]) for name in names}
            cost, constraints = self.terms(site, shared, own, parameter)
            opti.minimize(cost)
            opti.subject_to(constraints)
            return from_opti(opti, shared), lambda value: opti.set_value(parameter, value)
        kind = (ca.SX, ca.MX)[self.generator.integers(2)]
        own, p = kind.sym("own", 2), kind.sym("p")
        shared = {name: kind.sym(name, *self.shapes[name]) for name in names}
        cost, constraints = self.terms(site, shared, own, p)
        if form == "dictionary":
            problem = CasadiProblem(shared, cost, constraints, local=own, parameters={"p": p})
        else:
            g = ca.vertcat(*(each.dep(0) - each.dep(1) for each in constraints))
            nlp = {"x": ca.veccat(own, *shared.values()), "p": p, "f": cost, "g": g}
            problem = from_nlp(nlp, shared, lbg=[0, -np.inf, -np.inf], ubg=0)
        return problem, lambda value: problem.set_parameters(p=value)


@pytest.mark.parametrize("form", [*FORMS, "mixed"])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_problem_has_the_pooled_optimum_in_every_form_as_its_parameters_change(seed, form):
    random = RandomProblem(seed)
    forms = [FORMS[k % 3] if form == "mixed" else form for k in range(random.count)]
    problems, setters = zip(*(random.site(*each) for each in enumerate(forms)), strict=True)
    strategy, clients = SADMM(warm_start=True), [SADMMClient(problem) for problem in problems]
    for run, spread in enumerate((0.5, 0.5, 3.0)):
        values = spread * random.generator.normal(size=random.count)
        for set_value, value in zip(setters, values, strict=True):
            set_value(value)
        result = simulate(strategy, clients)
        assert (result.status, result.warm) == ("converged", run > 0)
        for name, expected in random.optimum(values).items():
            np.testing.assert_allclose(result.variables[name], expected, atol=2e-6)


@pytest.mark.parametrize("dense_up_to", [0, 300])
def test_a_platoon_has_the_pooled_optimum_with_a_sparse_or_a_dense_step(dense_up_to, monkeypatch):
    monkeypatch.setattr(sparse_system, "SERVER_DENSE", dense_up_to)
    plant = Platoon(4, 8)
    result, _ = Sites(plant).solve(SADMM(), 20)
    assert (
        result.status == "converged" and error(result, Pooled(plant).solve(plant.state)[0]) < 1e-6
    )


def chain(count, named):
    """Each site wants its two variables a step apart, and the first of them at its own number."""
    x = ca.SX.sym("x", count + 1)
    problems = []
    for k in range(count):
        shared = {f"x{j:02}": x[j] for j in (k, k + 1) if 0 < j < count} if named else x
        ends = (
            x[[j for j in (k, k + 1) if j in (0, count)]] if named and k in (0, count - 1) else None
        )
        cost = (x[k] - k) ** 2 + (x[k + 1] - x[k] - 2) ** 2
        problems.append(CasadiProblem(shared, cost, x[k + 1] - x[k] == 1.5, local=ends))
    return problems


def chain_optimum(count):
    return 1.5 * np.arange(count + 1) - 0.25 * (count - 1)


@pytest.mark.parametrize("options", [{}, {"rho": 3.0}, {"accelerate": False}, {"method": "admm"}])
def test_every_method_takes_named_variables(options):
    result = simulate(SADMM(**options), map(SADMMClient, chain(3, named=True)), 400)
    assert result.status == "converged" and list(result.variables) == ["x01", "x02"]
    np.testing.assert_allclose(result.parameters, chain_optimum(3)[1:-1], atol=1e-6)


def test_a_sites_messages_do_not_grow_with_the_others_variables():
    def bytes_a_round(count):
        clients = [Metered(SADMMClient(problem)) for problem in chain(count, named=True)]
        result = simulate(SADMM(), clients)
        np.testing.assert_allclose(result.parameters, chain_optimum(count)[1:-1], atol=1e-6)
        return clients[1].bytes / result.rounds

    assert bytes_a_round(20) < 1.2 * bytes_a_round(4)


def test_sites_that_use_few_entries_of_a_long_column_send_no_matrix_in_pieces():
    result = simulate(SADMM(), map(SADMMClient, chain(20, named=False)))
    assert result.status == "converged" and result.rounds < 10
    np.testing.assert_allclose(result.parameters[0], chain_optimum(20), atol=1e-6)


def test_the_servers_penalty_applies_to_all_named_variables():
    x = ca.SX.sym("x", 4)
    goals = (3.0, 0.2, -2.0, 1.0)
    pairs = [(k, (k + 1) % 4) for k in range(4)]
    problems = [
        CasadiProblem({f"x{j}": x[j] for j in pair}, sum((x[j] - goals[j]) ** 2 for j in pair))
        for pair in pairs
    ]
    result = simulate(SADMM(l1=2.0), map(SADMMClient, problems))
    np.testing.assert_allclose(result.parameters, [2.5, 0, -1.5, 0.5], atol=1e-7)
    assert result.objective == pytest.approx(2 * (3 * 0.25 + 0.04) + 2 * 4.5)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"flow": 2, "haet": 1}, "no other site shares 'heat' of site '0', 'haet' of site '1'"),
        ({"flow": 3, "heat": 1}, r"'flow' has the shape \(2,\) at site '0', but \(3,\)"),
        (None, "site '1' has not named its shared variables|site '1' cannot say"),
    ],
)
def test_variables_that_do_not_fit_together_get_a_clear_message(second, cause):
    def problem(sizes):
        if sizes is None:
            return CasadiProblem(ca.SX.sym("x"), 0)
        return CasadiProblem({name: ca.SX.sym("x", size) for name, size in sizes.items()}, 0)

    clients = [SADMMClient(problem(sizes)) for sizes in ({"flow": 2, "heat": 1}, second)]
    with pytest.raises(InputError, match=cause):
        simulate(SADMM(), clients)


@pytest.mark.parametrize("start", [-2.0, 2.0])
def test_the_users_initial_arrays_come_before_the_sites_starts(start):
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    problem = CasadiProblem({"x": x, "y": y}, (x**2 - 1) ** 2 + (y**2 - 1) ** 2, start=-3)
    app = ClientApp(lambda context: SADMMClient(problem, context=context).to_client())
    result = MessageSADMM().start(direct_grid(app, 2), {"y": np.array(start)}, 60)
    assert result.status == "converged"
    assert [float(array.numpy()) for array in result.arrays.values()] == pytest.approx(
        [-1, start / 2]
    )


def test_a_named_run_resumes_in_the_message_api(tmp_path):
    plant = Tanks(4)
    sites = Sites(plant)
    app = ClientApp()

    @app.train()
    def train(message, context):
        problem = sites.clients[context.node_config["partition-id"]].problem
        return SADMMClient(problem, context=context).handle(message)

    for resume, rounds in ((False, 3), (True, 30)):
        strategy = MessageSADMM(checkpoint=tmp_path / "run", resume=resume)
        result = strategy.start(direct_grid(app, 2), ArrayRecord(), rounds).details
    assert (
        result.status == "converged" and error(result, Pooled(plant).solve(plant.state)[0]) < 1e-6
    )


def consumers():
    use = ca.SX.sym("use", 2)
    return [SADMMClient(CasadiProblem({"use": use}, ca.sumsqr(use - w))) for w in ([4, 1], [2, 1])]


@pytest.mark.parametrize("options", [{}, {"rho": 2.0}])
def test_a_total_at_most_has_a_price_only_where_it_binds(options):
    result = simulate(SADMM(coupling=TotalAtMost([4, 5]), **options), consumers())
    assert result.status == "converged"
    np.testing.assert_allclose(list(result.allocations.values()), [[3, 1], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(result.prices, [-2, 0], atol=1e-6)
    with pytest.raises(InputError, match="NaN"):
        TotalAtMost(np.nan)


@pytest.mark.parametrize("options", [{}, {"rho": 2.0}])
def test_a_peak_charge_is_a_shared_cost_with_a_private_variable(options):
    total, peak = ca.SX.sym("total", 2), ca.SX.sym("peak")
    charge = SharedCost(CasadiProblem(total, 2 * peak, total <= peak, local=peak))
    result = simulate(SADMM(coupling=charge, **options), consumers())
    np.testing.assert_allclose(result.variables["use"], [4, 2], atol=1e-6)
    assert (result.status, result.objective) == ("converged", pytest.approx(10))


def test_a_coupling_is_matched_to_the_variables_by_name():
    power, heat = ca.SX.sym("power"), ca.SX.sym("heat", 2, 3)

    def run(coupling):
        cost = ca.sumsqr(ca.veccat(power, heat) - 9)
        problem = CasadiProblem({"power": power, "heat": heat}, cost)
        return simulate(SADMM(coupling=coupling), [SADMMClient(problem), SADMMClient(problem)])

    limit = np.arange(6.0).reshape(2, 3)
    result = run(TotalAtMost({"power": 7, "heat": limit}))
    assert (result.status, result.variables["power"]) == ("converged", pytest.approx(7))
    np.testing.assert_allclose(result.variables["heat"], limit, atol=1e-6)
    for coupling in (
        TotalAtMost(np.arange(7)),
        TotalAtMost({"power": 7, "heat": limit.T}),
        SharedCost(CasadiProblem({"power": power, "total heat": heat}, power**2)),
        SharedCost(CasadiProblem(ca.veccat(heat, power), power**2)),
    ):
        with pytest.raises(InputError, match="the same names and shapes"):
            run(coupling)
    unnamed = [SADMMClient(CasadiProblem(power, power**2)) for _ in range(2)]
    with pytest.raises(InputError, match="the sites must do so too"):
        simulate(SADMM(coupling=TotalAtMost({"power": 7})), unnamed)
