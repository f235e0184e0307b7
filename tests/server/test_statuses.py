"""Tests that `converged` means the optimum, and that anything less has a status of its own."""

import json

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.federation.site.pipeline import TableSite
from simulations.problems import made_up_curves, nist_curves
from tests.server.cases import slow
from tests.support import federations as fed

DESCENTS = [{}, {"method": "newton"}]


def fit(problems, rounds=300, **options):
    return simulate(SADMM(**options), list(map(SADMMClient, problems)), rounds)


@pytest.mark.parametrize(
    "options", [*DESCENTS, slow({"method": "admm"}), slow({"method": "ssadmm"})], ids=str
)
@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("name", ["diabetes", "breast_cancer"])
def test_one_unit_for_inputs_and_targets_changes_nothing(name, unit, options):
    features, targets = fed.data(name)
    loss, scale = ("squared", unit) if name == "diabetes" else ("logistic", 1)
    parts = [(features[i::3] * unit, targets[i::3] * scale) for i in range(3)]
    result = fit([NetworkProblem(*p, loss=loss) for p in parts], l1=4 * unit * scale, **options)
    assert result.status == "converged"
    found = np.append(result.parameters[0] * unit, result.parameters[1]) / scale
    np.testing.assert_allclose(found, fed.pooled(name, l1=4.0), atol=1e-5)


@pytest.mark.parametrize(
    ("cost", "lowest"),
    [
        (lambda x: ca.cos(x[0]) + x[1] ** 2, -1),
        (lambda x: 1e-14 * ca.cos(1e7 * x[0]) + (x[1] - 1e-7) ** 2, -1e-14),
        (lambda x: x[0] * x[1] + ca.sumsqr(x) ** 2, -1 / 16),
        (lambda x: x[0] ** 6 - x[0] ** 4 + x[1] ** 2, -4 / 27),
    ],
)
def test_a_start_at_a_saddle_is_left_or_named(cost, lowest):
    x = ca.SX.sym("x", 2)
    for options in DESCENTS:
        result = fit([CasadiProblem(x, cost(x))] * 2, **options)
        assert (result.status, result.objective / lowest) == ("converged", pytest.approx(2))
    result = fit([CasadiProblem(x, cost(x))] * 2, method="admm")
    assert result.status in ("saddle", "ill_conditioned")
    assert "other initial parameters" in result.message


def test_saddles_under_constraints_and_sharing():
    x = ca.SX.sym("x")
    boxed = [CasadiProblem(x, ca.cos(x), lower=-5, upper=5), CasadiProblem(x, ca.cos(x))]
    for options in (*DESCENTS, {"method": "admm"}):
        result = fit(boxed, **options)
        assert (result.status, result.objective) == ("converged", pytest.approx(-2))
    traders = [CasadiProblem(x, ca.cos(x))] * 2
    assert fit(traders, coupling=FixedTotal(0)).objective == pytest.approx(-2)
    assert fit(traders, coupling=FixedTotal(0), method="admm").status == "saddle"
    cornered = fit([CasadiProblem(x, -x * x, lower=-1, upper=2, start=1), CasadiProblem(x, -x * x)])
    assert (cornered.status, cornered.parameters[0]) == ("converged", pytest.approx([2]))


@pytest.mark.slow
@pytest.mark.parametrize("options", DESCENTS, ids=str)
def test_a_loss_without_a_minimum_never_converges(options):
    x = ca.SX.sym("x")
    for cost in (x, x**3, ca.exp(x), -(x**2)):
        assert fit([CasadiProblem(x, cost)] * 2, 100, **options).status != "converged"


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_redundant_equalities_hold(unit):
    x = ca.SX.sym("x", 2)
    line = x[0] + x[1] - unit
    sites = [
        CasadiProblem(x, ca.sumsqr(x - [3 * unit, 0]), equalities=[line, 2 * line, -line]),
        CasadiProblem(x, ca.sumsqr(x - unit)),
    ]
    result = fit(sites)
    assert result.status == "converged"
    np.testing.assert_allclose(result.parameters[0] / unit, [1.25, -0.25], atol=1e-6)


@pytest.mark.slow
def test_a_site_whose_solve_fails_is_not_dropped_in_silence():
    x = ca.SX.sym("x")
    result = fit([CasadiProblem(x, -(x**4), lower=1), *[CasadiProblem(x, x**2)] * 2], rho=1.0)
    assert result.status == "incomplete"
    assert "site '0' (IPOPT did not solve" in result.message


def classes():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(300, 3))
    return features, features[:, 0] + generator.logistic(size=300) > 0, np.arange(300) % 40 == 0


@pytest.mark.parametrize("method", ["sadmm", slow("newton")])
@pytest.mark.parametrize("culprit", ["dose", "ward"])
def test_separation_stops_early_and_names_the_column(sadmm, tmp_path, method, culprit):
    features, outcomes, rare = classes()
    outcomes = features[:, 1] > 0.3 if culprit == "dose" else outcomes | rare
    wards = np.where(rare, "icu", np.where(np.arange(300) % 2, "east", "west"))
    rows = [
        f"{a},{b},{w},{int(y)}" for (a, b, _), w, y in zip(features, wards, outcomes, strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["age,dose,ward,y", *rows]))
    code, out, err = sadmm("fit", tmp_path / "t.csv", "--target", "y", "--method", method, "--json")
    summary = json.loads(out)
    assert (code, summary["status"]) == (0, "separated")
    warnings = ["warning: no finite estimate exists for 'ward = icu'"] if culprit == "ward" else []
    assert err.splitlines()[:-1] == warnings
    assert f"separated by the column(s) '{culprit}', wholly" in err
    assert summary["rounds"] < 40
    assert summary["metrics"]["accuracy"] > (0.999 if culprit == "dose" else 0.6)


@pytest.mark.parametrize("options", [*DESCENTS, slow({"method": "admm"})], ids=str)
def test_what_only_looks_like_separation_converges(options):
    features, outcomes, rare = classes()
    for inputs, labels in [
        (np.c_[features, rare, ~rare], outcomes),
        (np.r_[features, [[1e5, 0, 0]]], np.r_[outcomes, True]),
    ]:
        sites = [NetworkProblem(inputs[i::3], labels[i::3], loss="logistic") for i in range(3)]
        assert fit(sites, **options).status == "converged"


@pytest.mark.parametrize("options", DESCENTS, ids=str)
@pytest.mark.parametrize(("degree", "status"), [(5, "converged"), (10, "ill_conditioned")])
def test_filip_is_solved_or_called_ill_conditioned(shared, options, degree, status):
    y, x = np.loadtxt(shared / "data" / "nist" / "Filip.csv", delimiter=",", skiprows=1).T
    powers = x[:, None] ** np.arange(1, degree + 1)
    result = fit([NetworkProblem(powers[i::3], y[i::3]) for i in range(3)], **options)
    least = np.polynomial.Polynomial.fit(x, y, degree, full=True)[1][0][0]
    assert result.status == status
    assert (result.objective == pytest.approx(least)) == (status == "converged")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least"), [("sadmm", 22), ("newton", 24)])
def test_nist(shared, method, least):
    solved = 0
    for curve in nist_curves(shared / "data" / "nist"):
        result = fit(curve.sites(), 200, method=method)
        solved += (right := curve.is_solved_by(result.parameters[0]))
        assert right or result.status != "converged", curve.name
    assert solved >= least


@pytest.mark.parametrize("options", DESCENTS, ids=str)
def test_an_overflow_at_a_trial_point_is_a_rejected_step(options, caplog):
    x = ca.SX.sym("x")
    result = fit([CasadiProblem(x, ca.exp(x) - 1e6 * x), CasadiProblem(x, ca.exp(x))], **options)
    assert result.parameters[0] == pytest.approx(np.log(5e5))
    assert (result.history[1]["update"], result.history[1]["objective"]) == ("rejected", None)
    assert (result.status, fed.total(result, "missing"), caplog.messages) == ("converged", 0, [])


@pytest.mark.slow
def test_textbook_curves_in_their_own_units():
    for curve in made_up_curves(1):
        assert curve.is_solved_by(fit(curve.sites()).parameters[0]), curve.name


@pytest.mark.slow
def test_a_missing_site_shows_in_the_summary_the_report_and_the_exit_code(
    sadmm, tmp_path, monkeypatch
):
    honest = TableSite.fit

    def broken(site, parameters, config):
        if site.site == "site 2" and "sadmm-round" in config:
            raise OSError("the disk is on fire")
        return honest(site, parameters, config)

    monkeypatch.setattr(TableSite, "fit", broken)
    np.savetxt(tmp_path / "t.csv", np.c_[fed.data("diabetes")], delimiter=",")
    code, out, _ = sadmm("fit", tmp_path / "t.csv", "--target", -1, "--out", tmp_path, "--json")
    summary = json.loads(out)
    assert (code, summary["status"], list(summary["missing_sites"])) == (
        3,
        "incomplete",
        ["site 2"],
    )
    assert "lacks site &#39;site 2&#39;" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", [slow("sadmm"), "newton"])
def test_a_loss_with_kinks_settles(method):
    def run(**options):
        sites = fed.clients("iris", "sorted", hidden=[4], activation="relu")
        return simulate(SADMM(l2=0.1, method=method, **options), sites, 100)

    result, endless = run(), run(tol=0)
    assert (result.status, endless.status) == ("settled", "max_rounds")
    assert "inspecting" not in [record["update"] for record in result.history]
    assert result.objective <= 1.02 * endless.objective
    assert run(tol=1e-4).rounds < result.rounds


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_an_inflection_at_the_start_is_no_minimum(method):
    x = ca.SX.sym("x", 2)
    sites = [SADMMClient(CasadiProblem(x, cost)) for cost in (x[0] ** 3, x[1] ** 2)]
    assert simulate(SADMM(method=method), sites).status == "diverged"
