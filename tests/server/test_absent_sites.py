"""Tests runs in which sites fail, leave, join late or restart."""

import logging
import time
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.server import Server, SimpleClientManager

from sadmm_flwr import SADMM, InputError, NetworkProblem, SADMMClient, SADMMError, simulate
from sadmm_flwr.flower.engines import LocalProxy
from tests.server.cases import slow
from tests.support import federations as fed

L1 = {"diabetes": 20.0, "breast_cancer": 4.0}


def send_nan(number, reply):
    return [array * np.nan for array in reply[0]], *reply[1:]


def fail(number, reply):
    raise RuntimeError("the disk is on fire")


def test_a_run_that_nobody_answers_ends_with_the_cause():
    result = simulate(SADMM(), [fed.Tampered(site, fail) for site in fed.clients("diabetes")])
    assert result.status == "failed"
    assert "the disk is on fire" in result.message
    assert result.rounds < 10


@pytest.mark.parametrize("options", [{}, slow({"rho": 60.0}), {"method": "newton"}], ids=str)
def test_no_convergence_without_a_fresh_answer_from_every_site(options):
    sites = fed.clients("diabetes", "sorted")
    sites[1] = fed.Tampered(sites[1], lambda number, reply: fail(0, 0) if number > 1 else reply)
    result = simulate(SADMM(l1=20.0, **options), sites, 300)
    assert (result.status, result.sites) == ("incomplete", ["0", "2", "3"])
    assert "site '1' (RuntimeError: the disk is on fire)" in result.message


def test_an_absent_site_keeps_its_last_contribution():
    sites = [
        SADMMClient(NetworkProblem([[1.0]] * rows, [target] * rows, bias=False))
        for rows, target in ((3, 0.0), (1, 10.0))
    ]
    sites[1] = fed.Tampered(sites[1], lambda number, reply: fail(0, 0) if number > 1 else reply)
    seen = []
    simulate(SADMM(rho=2.0, evaluate_fn=lambda _, p, __: seen.append(p[0].item())), sites, 3)
    # The absent site keeps x + λ/ρ = 5 + 5. The other has x = (x_0 − λ/ρ) / 4, so its x + λ/ρ
    # is 0 + 0, then 1.25 − 3.75, then 1.875 − 5.625. x_0 is the mean of the two.
    assert seen[1:] == pytest.approx([5, 3.75, 3.125])


def run_with_events(events, rounds=400, name="diabetes", **options):
    """Flower's own loop over four named sites; `events[round](manager, join)` changes the nodes."""
    manager, problems = SimpleClientManager(), fed.problems(name, "sorted")

    def join(node, site):
        manager.register(LocalProxy(node, SADMMClient(problems[site], site=f"s{site}")))

    def on_round(record):
        events.get(record["round"], lambda *_: None)(manager, join)

    for site in range(3 if "late" in options else 4):
        join(f"n{site}", site)
    options.pop("late", None)
    strategy = SADMM(l1=L1[name], on_round=on_round, **options)
    logging.disable(logging.INFO)
    try:
        Server(client_manager=manager, strategy=strategy).fit(rounds, None)
    finally:
        logging.disable(logging.NOTSET)
    return strategy.result()


def leave(manager, node):
    manager.unregister(manager.all()[node])


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_a_site_may_join_late(method):
    result = run_with_events({1: lambda _, join: join("n3", 3)}, late=True, method=method)
    assert (result.status, result.sites) == ("converged", ["s0", "s1", "s2", "s3"])
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-5)


@pytest.mark.parametrize("old_node_lingers", [False, True])
def test_a_restarted_site_gets_its_dual_back(old_node_lingers):
    def restart(manager, join):
        if old_node_lingers:
            manager.all()["n1"].fit = lambda *_, **__: fail(0, 0)
        else:
            leave(manager, "n1")
        join("new", 1)

    unbroken, result = run_with_events({}), run_with_events({4: restart})
    assert result.sites == unbroken.sites
    objectives = [
        [r["objective"] for r in run.history if r["objective"]] for run in (unbroken, result)
    ]
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-8)


def test_two_live_nodes_with_one_name_are_an_error():
    with pytest.raises(InputError, match="both claim to be the site 's1'"):
        run_with_events({3: lambda _, join: join("twin", 1)})
    sites = [SADMMClient(problem, site="same") for problem in fed.problems("diabetes")]
    with pytest.raises(InputError, match="both claim to be the site 'same'"):
        simulate(SADMM(), sites)


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_a_site_gone_for_good_is_retired(method, caplog):
    events = {3: lambda manager, _: leave(manager, "n0")}
    result = run_with_events(events, name="breast_cancer", retire_after=0.3, method=method)
    rest = simulate(SADMM(l1=4.0, method="newton"), fed.clients("breast_cancer", "sorted")[1:])
    assert (result.status, result.sites, result.retired) == (
        "incomplete",
        ["s1", "s2", "s3"],
        ["s0"],
    )
    assert any("'s0'" in text and "retired" in text for text in caplog.messages)
    np.testing.assert_allclose(fed.flat(result), fed.flat(rest), atol=1e-5)


def test_the_wait_for_sites_is_bounded():
    with pytest.raises(SADMMError, match="only 4 of the 5 sites"):
        run_with_events({}, min_available_clients=5, wait_timeout=0.2)


def test_accept_failures_false_discards_the_whole_round():
    sites = fed.clients("diabetes")
    sites[0] = fed.Tampered(sites[0], lambda number, reply: fail(0, 0) if number == 3 else reply)
    history = simulate(SADMM(rho=60.0, accept_failures=False), sites, 4).history
    unbroken = simulate(SADMM(rho=60.0), fed.clients("diabetes"), 3).history
    assert history[2]["update"] == "waiting"
    assert history[3]["objective"] == pytest.approx(unbroken[2]["objective"])


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"method": "admm"}], ids=str)
@pytest.mark.parametrize("change", [fail, slow(send_nan)])
def test_a_site_that_never_answers_is_named_in_the_status(options, change):
    sites = fed.clients("diabetes")
    sites[2] = fed.Tampered(sites[2], change)
    result = simulate(SADMM(**options), sites)
    assert (result.status, list(result.missing)) == ("incomplete", ["2"])
    assert "site '2'" in result.message
    result = simulate(SADMM(min_available_clients=4, **options), sites)
    assert result.status == "failed"
    assert "only 3 of the 4 sites needed" in result.message


@pytest.mark.parametrize("method", ["sadmm", "newton", "admm"])
def test_a_site_that_fails_for_a_while_is_taken_back(method):
    sites = fed.clients("diabetes", "sorted")
    sites[1] = fed.Tampered(
        sites[1], lambda number, reply: fail(0, 0) if 1 < number < 14 else reply
    )
    result = simulate(SADMM(l1=20.0, method=method), sites)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-5)


@pytest.mark.parametrize("method", ["sadmm", "admm"])
def test_a_run_goes_on_long_before_a_vanished_site_is_retired(method, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(
        "sadmm_flwr.server.rounds.roster.time",
        SimpleNamespace(time=lambda: time.time() + next(clock) / 10),
    )
    events = {3: lambda manager, _: leave(manager, "n0")}
    result = run_with_events(events, method=method, fraction_fit=0.5, retire_after=1e9)
    assert (result.status, list(result.missing)) == ("incomplete", ["s0"])
