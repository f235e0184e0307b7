"""An option without effect gives one warning and one note, and does not change the result."""

import json
import warnings

import pytest

from sadmm_flwr import (
    SADMM,
    ConvergenceWarning,
    InputError,
    NetworkProblem,
    SADMMClient,
    curves,
    describe,
    fit,
    simulate,
)
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.fit import ignored_options
from sadmm_flwr.studies.fit.options import FitArguments, FitOptions
from tests.support.studies import by_site, study, write

FRAME = study(90)
SITES = by_site(FRAME, "amount")

pytestmark = pytest.mark.filterwarnings("error:.* has no effect")


@pytest.mark.parametrize(
    ("options", "ignored", "cause"),
    [
        ("--method newton", "--rho 5", "the method newton does not use it"),
        ("--secure", "--rho 5", "--secure runs the method newton, which does not use it"),
        ("--secure", "--method sadmm", "--secure runs the method newton"),
        ("--l1 auto", "--method sadmm", "--l1 auto runs the method newton"),
        ("", "--activation sigmoid", "no hidden layer"),
        ("", "--penalize-bias", "no penalty"),
        ("", "--seed 3", "are random"),
        ("", "--overwrite", "no --out"),
        ("", "--round-timeout 5", "on this machine"),
        ("", "--wait-timeout 5", "on this machine"),
        ("", "--target -1", "--formula names the outcome"),
    ],
)
def test_the_command_warns_once_and_fits_the_same(sadmm, tmp_path, options, ignored, cause):
    files = write(tmp_path, FRAME, "amount")
    command = "fit", *files, "--formula", "amount ~ age", "--json", *options.split()
    without = json.loads(sadmm(*command)[1])
    code, out, err = sadmm(*command, *ignored.split())
    summary = json.loads(out)
    note, *others = summary["notes"]
    assert note.startswith(ignored.split()[0]) and "has no effect" in note and cause in note
    assert (code, err.splitlines()) == (0, [f"warning: {each}" for each in summary["notes"]])
    assert others == without["notes"]
    for key in ("coefficients", "rounds", "algorithm"):
        assert summary[key] == without[key]


@pytest.mark.parametrize(
    "options",
    [
        {"secure": True},
        {"secure": True, "method": "newton", "rho": "auto"},
        {"l1": "auto", "penalize_bias": True},
        {"l1": "auto", "method": "sadmm", "rho": 5},
        {"model": "mlp", "activation": "tanh", "seed": 1},
        {"l2": 1.0, "penalize_bias": True, "cluster": "arm", "holdout": 0.2, "seed": 1},
        {"method": "ssadmm", "rho": 5, "seed": 1},
        {"split": "shuffle", "seed": 1},
        {"cluster": "arm", "out": "result", "overwrite": True},
        {"rules": "default", "state": "state", "wait_timeout": 5},
        {"federation": "folder", "wait_timeout": 5, "round_timeout": 5, "sheet": "first"},
        {"delimiter": ";"},
    ],
    ids=str,
)
def test_an_option_that_is_used_gets_no_note(options):
    sites = None if "federation" in options else "all.csv"
    assert not ignored_options.of_fit(
        parse_options(FitArguments, options | {"target": "y"}, sites=sites)
    )


def test_the_defaults_that_a_run_config_writes_out_get_no_note():
    config = {"target": "-1", "formula": "y ~ x", "method": "sadmm", "activation": "sigmoid"}
    config |= {"secure": True, "seed": 1}
    assert not ignored_options.of_fit(parse_options(FitOptions, config))
    (note,) = ignored_options.of_fit(parse_options(FitOptions, config | {"rho": "5"}))
    assert note.startswith("--rho has no effect")


@pytest.mark.parametrize(
    ("function", "options", "start"),
    [
        (fit, {"target": "amount", "method": "newton", "rho": 5}, "--rho has"),
        (fit, {"target": "amount", "l2": 1, "cluster": "arm"}, "--cluster gives no robust errors"),
        (fit, {"target": "amount", "sheet": "first"}, "--sheet has"),
        (describe, {"columns": "age,dose", "ignore": "Dose"}, "naming 'dose' in --columns has"),
        (curves, {"formula": "Surv(age, smoker == 'no') ~ 1", "overwrite": True}, "--overwrite"),
    ],
)
def test_python_warns_once_at_the_call_and_logs_nothing(function, options, start, caplog):
    with pytest.warns(UserWarning) as caught:
        result = function(SITES, **options)
    (warning,) = caught
    assert (warning.category, warning.filename) == (UserWarning, __file__)
    assert str(warning.message).startswith(start) and result.notes[0] == str(warning.message)
    assert start not in caplog.text


def test_a_model_without_an_intercept_has_no_bias_to_penalise():
    (note,) = fit(SITES, "amount ~ age - 1", l2=1.0, penalize_bias=True).notes
    assert note == "--penalize-bias has no effect, because this model has no intercept"
    assert not fit(SITES, "amount ~ age", l2=1.0, penalize_bias=True).notes


def test_describe_warns_once_in_the_terminal(sadmm, tmp_path):
    _, out, err = sadmm("describe", *write(tmp_path, FRAME), "--overwrite", "--json")
    (note,) = json.loads(out)["notes"]
    assert err == f"warning: {note}\n" and note.startswith("--overwrite has no effect")


def first_round_and_resumed(out, first, then):
    """Return the first round's record of a fit with `first`, and that fit resumed with `then`."""
    with pytest.warns(ConvergenceWarning):
        (record,) = fit(SITES, out=out, rounds=1, **first).result.history
    return record, fit(SITES, out=out, resume=True, **then)


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ({"target": "amount", "method": "newton"}, {"rho": 5, "seed": 3, "penalize_bias": True}),
        ({"formula": "amount ~ age", "secure": True}, {"rho": 5, "target": -1}),
        ({"formula": "amount ~ age - 1", "l2": 1}, {"penalize_bias": True, "activation": "tanh"}),
    ],
    ids=str,
)
def test_a_run_resumes_with_or_without_an_ignored_option(tmp_path, options, ignored):
    warnings.filterwarnings("ignore", "--.* has no effect")
    expected = fit(SITES, **options).objective()
    for index, (first, then) in enumerate([(ignored, {}), ({}, ignored)]):
        out = tmp_path / str(index)
        record, resumed = first_round_and_resumed(out, options | first, options | then)
        assert (resumed.status, resumed.result.history[0]) == ("converged", record)
        assert resumed.objective() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "name", "value"),
    [({}, "rho", 5), ({"holdout": 0.2}, "seed", 3), ({"l2": 1}, "penalize_bias", True)],
)
def test_an_option_with_an_effect_must_be_repeated_to_resume(tmp_path, options, name, value):
    options = options | {"target": "amount"}
    with pytest.raises(InputError, match=f"other settings: {name} was {value}"):
        first_round_and_resumed(tmp_path, options | {name: value}, options)


@pytest.mark.parametrize(("first", "then"), [(5, "auto"), ("auto", 5)])
def test_the_strategy_resumes_with_another_value_of_an_ignored_option(tmp_path, first, then):
    warnings.filterwarnings("ignore", "rho=5 has no effect")
    clients = [SADMMClient(NetworkProblem(FRAME[["age"]].to_numpy(), FRAME.amount.to_numpy()))]
    options = {"method": "newton", "checkpoint": tmp_path / "state.npz"}
    with pytest.warns(ConvergenceWarning):
        stopped = simulate(SADMM(rho=first, **options), clients, 1)
    resumed = simulate(SADMM(rho=then, resume=True, **options), clients)
    assert (resumed.status, resumed.history[0]) == ("converged", stopped.history[0])
