"""Every row is used or counted as left out, and every doubt about a table gets a note."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import fit
from tests.studies.results import has_note, terms
from tests.support.studies import INPUTS, by_site, study

FRAME = study()


@pytest.mark.parametrize("secure", [False, True])
def test_a_code_that_matches_nothing_is_named(secure):
    sites = by_site(FRAME, "amount")
    sites["s1"] = sites["s1"].assign(dose=lambda own: own.dose.where(own.age > 45, -9))
    ours = fit(sites, "amount", na="dose=-9,age=-9", recode="arm:lo=mid", secure=secure)
    (note,) = (note for note in ours.notes if "matches" in note)
    assert "--na age=-9" in note and "arm:lo" in note and "dose" not in note


def test_small_counts_that_add_up_by_chance_are_kept(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "a,n\n1,0\n0,2\n2,1\n8,9\n1,1\n0,1\n2,0\n1,3\n0,0\n1,1\n"
    )
    ours = fit(path, "n", task="count")
    assert ours.summary()["rows"] == 10 and has_note(ours, "kept as data")


def test_rows_are_accounted_for_by_site_and_column(sadmm, tmp_path):
    frame = FRAME[[*INPUTS, "site", "weight", "amount"]].copy()
    frame.loc[frame.site == "s2", "dose"] = np.nan
    own = frame.index[frame.site == "s0"]
    frame.loc[own[:3], "weight"], frame.loc[own[3:7], "amount"], frame.loc[own[7], "site"] = (
        0,
        None,
        None,
    )
    frame.to_csv(path := tmp_path / "all.csv", index=False)
    options = [
        "--target",
        "amount",
        "--site-column",
        "site",
        "--weights",
        "weight",
        "--errors",
        "model",
        "--out",
    ]
    _, printed, warned = sadmm("fit", path, *options, tmp_path)
    counts = json.loads((tmp_path / "summary.json").read_text())["row_counts"]
    lost = int((FRAME.site == "s2").sum())
    assert {site: [tuple(e.values()) for e in own["left_out"]] for site, own in counts.items()} == {
        "(no site)": [("site", "is missing", 1)],
        "s0": [("amount", "is missing", 4), ("weight", "is 0", 3)],
        "s1": [],
        "s2": [("dose", "is missing", lost)],
    }
    assert len(warned.splitlines()) == 2 and "no row of the site(s) 's2'" in warned
    assert f"{lost}: 'dose' is missing" in printed
    assert "&#39;dose&#39; is missing" in (tmp_path / "report.html").read_text()


def test_site_names_that_look_alike_get_a_warning():
    frame = FRAME[["dose", "site", "amount"]].assign(site=["s0.", *FRAME.site[1:]])
    assert has_note(fit(frame, "amount", site_column="site"), "'s0', 's0.' look alike")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.filterwarnings("ignore:--seed has no effect")
def test_every_row_is_accounted_for_and_no_split_changes_an_estimate(seed, sadmm, tmp_path):
    generator = np.random.default_rng(seed)
    target, options = [
        ("amount", {}),
        ("ill", {"weights": "weight"}),
        ("visits", {"task": "count", "exposure": "years"}),
        ("months", {"task": "survival", "event": "died"}),
    ][seed % 4]
    roles = [value for key, value in options.items() if key != "task"]
    frame = study(int(generator.integers(90, 200)), seed)[[*INPUTS, *roles, target]]
    frame = frame.mask(generator.random(frame.shape) < 0.03)
    frame.loc[generator.random(len(frame)) < 0.1, "arm"] = "LOW"
    frame = frame.sort_values(generator.choice(frame.columns))
    options |= [{}, {"errors": "robust"}, {"l1": "auto"}, {"l2": 2.0, "errors": "model"}][seed // 4]
    options |= {"holdout": generator.choice([0, 0.25]), "seed": seed}
    frame.to_csv(path := tmp_path / "all.csv", index=False)
    whole = fit(path, target, clients=1, out=tmp_path, **options)
    for split in ("order", "shuffle", "sorted"):
        parts = fit(path, target, clients=int(generator.integers(2, 9)), split=split, **options)
        assert terms(parts) == pytest.approx(terms(whole), rel=1e-4, abs=1e-6)
        summary = parts.summary()
        used = summary["rows"] + summary.get("test_rows", 0)
        needed = frame if "errors" in options else frame[[*roles, target]]
        left_out = [e["rows"] for own in summary["row_counts"].values() for e in own["left_out"]]
        assert (used, used + sum(left_out)) == (len(needed.dropna()), len(frame))
    frame.iloc[generator.integers(len(frame), size=3)] = None
    frame.to_csv(path, index=False)
    predicted = pd.read_csv(
        io.StringIO(sadmm("predict", tmp_path, path)[1]), skip_blank_lines=False
    )
    assert len(predicted) == len(frame)
    with pytest.warns(UserWarning):
        assert predicted.iloc[:, 0].tolist() == pytest.approx(
            whole.predict(frame).tolist(), nan_ok=True
        )


@pytest.mark.parametrize("model", [{"target": "amount"}, {"formula": "amount ~ arm"}])
def test_a_padded_title_above_a_column_of_text_is_no_header(model, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Export,\n" + FRAME[["arm", "amount"]].to_csv(index=False)
    )
    assert fit(path, **model).nobs == len(FRAME)
