"""What a fit's result says is modelled, and how it scores the model."""

import json

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from sadmm_flwr import fit
from tests.support.studies import by_site, study, write

FRAME = study()


def test_every_output_begins_with_what_is_modelled(sadmm, tmp_path):
    files, out = write(tmp_path, FRAME, "ill"), tmp_path / "out"
    printed = sadmm("fit", *files, "--target", "ill", "--out", out)[1]
    statement = "Logistic regression of the odds of 'yes' against 'no' in 'ill'"
    assert (
        printed.splitlines()[0] == sadmm("predict", out, files[0])[2].splitlines()[0] == statement
    )
    assert next(iter(json.loads((out / "summary.json").read_text()).values())) == statement
    assert f"<h1><bdi>{statement}".replace("'", "&#39;") in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "algorithm", "words"),
    [
        ("", "quasi-newton", "predictor steps; this is not Algorithm 1"),
        ("--rho 100", "admm", "sensitivity-assisted ADMM (ρ = 100); this is Algorithm 1"),
        ("--method admm", "admm", "(automatic ρ); this is a baseline, and not Algorithm 1"),
        ("--secure", "newton", "Hessians; this is not Algorithm 1"),
    ],
)
def test_every_output_says_which_algorithm_ran(sadmm, tmp_path, options, algorithm, words):
    files, out = write(tmp_path, FRAME, "amount"), tmp_path / "out"
    arguments = "--target", "amount", "--rounds", 1, "--out", out, *options.split()
    printed = sadmm("fit", *files, *arguments)[1]
    (line,) = (line for line in printed.splitlines() if line.startswith("algorithm"))
    assert line.startswith(f"algorithm {algorithm}: ") and words in line
    summary = json.loads((out / "summary.json").read_text())
    assert summary["algorithm"] == algorithm
    assert words in summary["algorithm_description"] and words in summary["methods"]
    assert words in (out / "report.html").read_text("utf-8").split("<h2>Convergence</h2>")[1]


def test_the_result_in_python_says_which_algorithm_ran():
    fitted = fit(by_site(FRAME, "amount"), "amount", rho=100, rounds=2)
    assert fitted.algorithm == "admm" and "this is Algorithm 1" in repr(fitted)


def test_the_sites_may_come_from_an_iterator(tmp_path):
    write(tmp_path, FRAME, "amount")
    frames = by_site(FRAME, "amount")
    expected = fit(frames, "amount").params
    for sites in (tmp_path.glob("*.csv"), iter(frames.values()), iter(frames.items())):
        fitted = fit(sites, "amount")
        assert fitted.site_count == 3
        np.testing.assert_allclose(fitted.params, expected)


def test_scores_use_the_weights():
    frame = FRAME.assign(weight=FRAME.weight**4)
    ours = fit(by_site(frame, "ill", "weight"), "ill", weights="weight")
    metrics, actual = ours.summary()["metrics"], frame.ill == "yes"
    right = np.average(ours.predict(frame) == frame.ill, weights=frame.weight)
    auc = roc_auc_score(actual, ours.model.predict_proba(frame)[:, 1], sample_weight=frame.weight)
    assert metrics == pytest.approx({"accuracy": right, "auc": auc}, abs=2e-3)  # from bins
    share = np.average(actual, weights=frame.weight)
    assert ours.summary()["baseline"]["accuracy"] == pytest.approx(max(share, 1 - share))
