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


def test_scores_use_the_weights():
    frame = FRAME.assign(weight=FRAME.weight**4)
    ours = fit(by_site(frame, "ill", "weight"), "ill", weights="weight")
    metrics, actual = ours.summary()["metrics"], frame.ill == "yes"
    right = np.average(ours.predict(frame) == frame.ill, weights=frame.weight)
    auc = roc_auc_score(actual, ours.model.predict_proba(frame)[:, 1], sample_weight=frame.weight)
    assert metrics == pytest.approx({"accuracy": right, "auc": auc}, abs=2e-3)  # from bins
    share = np.average(actual, weights=frame.weight)
    assert ours.summary()["baseline"]["accuracy"] == pytest.approx(max(share, 1 - share))
