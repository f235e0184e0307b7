"""Files that earlier releases wrote. test_checkpoints.py has the strategies' checkpoints."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sadmm_flwr import InputError, SADMMError, fit, load_model
from sadmm_flwr.federation.network.credentials import FederationFolder, Invitation
from tests.support.checkout import FORMATS


def test_model_format_1_still_opens(tmp_path):
    """Written by a fit of y = 2 a + 3 [colour is red] + 1 on four rows."""
    path = FORMATS / "model-1.npz"
    predicted = load_model(path).predict({"a": [10, 0], "colour": ["red", "blue"]})
    np.testing.assert_allclose(predicted, [24, 1], atol=1e-6)
    (tmp_path / "model.npz").write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)


def test_model_format_1_keeps_its_own_reading():
    """To it, another case is another category."""
    with pytest.warns(UserWarning, match="1 unknown categories"):
        predicted = load_model(FORMATS / "model-1.npz").predict({"a": [0], "colour": ["RED"]})
    np.testing.assert_allclose(predicted, [2.5], atol=1e-6)


def test_model_format_2_still_opens():
    """Written by a fit of counts = years · 2^a · 3^[smoker], with −9 for missing."""
    rows = {"a": [3, 0], "smoker": ["Y", "N"], "years": [2, 5]}
    np.testing.assert_allclose(load_model(FORMATS / "model-2.npz").predict(rows), [48, 5], 1e-5)


def test_model_format_3_still_opens():
    """An ordinal fit with a spline, a scale, an interaction and a cut. R's polr gave the values."""
    model = load_model(FORMATS / "model-3.npz")
    chances = model.predict_proba({"a": [2, 9], "colour": ["g", "r"]})
    expected = [[0.1970037, 0.3960521, 0.4069442], [0.2365985, 0.4114154, 0.3519861]]
    np.testing.assert_allclose(chances, expected, atol=1e-5)


def test_a_fit_resumes_from_checkpoint_format_1(tmp_path):
    """Written by `sadmm fit` on this table with --target y --clients 2 --rounds 4."""
    lines = [f"{k * 7 % 11},{'rgb'[k % 3]},{['no', 'yes'][k * k % 5 < 2]}\n" for k in range(40)]
    (table := tmp_path / "table.csv").write_text("".join(["a,colour,y\n", *lines]))
    shutil.copy(FORMATS / "checkpoint-1-fit.npz", tmp_path / "checkpoint.npz")
    resumed = fit(table, "y", clients=2, out=tmp_path, resume=True)
    assert resumed.status == "converged" and resumed.result.history[0]["exact_solves"] == 2
    assert resumed.objective() == pytest.approx(fit(table, "y").objective(), rel=1e-9)


def test_invitation_format_1_still_opens(tmp_path):
    """The sample holds no key, so that no secret is in the repository."""
    (folder := FederationFolder(tmp_path)).certify("127.0.0.1")
    fresh, text = folder.enrol("north", "a:1"), (FORMATS / "invitation-1.toml").read_text()
    for mark, value in (('"AUTHORITY"', fresh.authority), ('"KEY"', fresh.key)):
        text = text.replace(mark, json.dumps(value))
    (tmp_path / "north.toml").write_text(text)
    assert Invitation.load(tmp_path / "north.toml") == replace(fresh, address="127.0.0.1:8443")


def test_site_state_2_still_holds(tmp_path, monkeypatch, sadmm):
    """Written by a fit of y ~ log(age). Two with dose were refused, and the first then allowed."""
    monkeypatch.chdir(tmp_path)
    lines = [f"{40 + k * 7 % 23},{'' if k == 5 else k * k % 13},{k * 5 % 17}\n" for k in range(30)]
    for name, own in {"north.csv": lines, "south.csv": lines[6:]}.items():
        Path(name).write_text("".join(["age,dose,y\n", *own]))
    state = shutil.copytree(FORMATS / "site-state-2", tmp_path / "state" / "north.csv")
    assert "formula y ~ dose" in sadmm("allow", "--state", state)[1]
    options = {"sites": ["north.csv", "south.csv"], "rules": "default", "state": "state"}
    with pytest.raises(SADMMError, match="earlier run"):
        fit(formula="y ~ log(dose + 1)", **options)
    assert fit(formula="y ~ age + dose", **options).status == "converged"
