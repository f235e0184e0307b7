import csv
import json
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from sadmm_flwr import fit
from sadmm_flwr.cli.experiments import reproduce
from sadmm_flwr.studies import datasets


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("method", "mse"),
    [
        pytest.param("admm", 0.0598, marks=pytest.mark.slow),
        ("sadmm", 0.0598),
        pytest.param("ladmm", 0.0697, marks=pytest.mark.slow),
    ],
)
def test_the_authors_traces(sadmm, shared, tmp_path, method, mse):
    options = ["--data", shared / "data", "--method", method, "--out", tmp_path, "--json"]
    assert round(json.loads(sadmm("reproduce", "ccpp", *options)[1])["metrics"]["mse"], 4) == mse
    theirs = [
        row for row in rows(shared / "reference" / "ccpp_traces.csv") if row["method"] == method
    ]
    ours = rows(tmp_path / "history.csv")
    for key in ("lagrangian_per_sample", "primal_residual", "max_epsilon_per_sample"):
        np.testing.assert_allclose(
            *([float(r[key]) for r in side] for side in (ours, theirs)), atol=1e-6, rtol=0
        )
    assert [int(row["exact_solves"]) for row in ours] == [4 * int(row["exact"]) for row in theirs]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("options", "algorithm", "ignored"),
    [
        ("-D 0.01", "this is Algorithm 1", []),
        ("--method ssadmm -D 0.01 --seed 1", "this is the stochastic variant of Algorithm 1", []),
        ("--method admm -D 0.01", "this is a baseline, and not Algorithm 1", ["-D"]),
        ("--method ladmm --seed 1", "this is a baseline, and not Algorithm 1", ["--seed"]),
        ("--method newton --overwrite", "this is not Algorithm 1", ["--overwrite"]),
    ],
)
def test_it_names_the_algorithm_and_warns_only_of_the_users_options(
    sadmm, shared, options, algorithm, ignored
):
    arguments = "ccpp", "--data", shared / "data", "--rounds", 1, "--json", *options.split()
    _, out, err = sadmm("reproduce", *arguments)
    summary = json.loads(out)
    assert algorithm in summary["algorithm_description"]
    assert [note.split(" has no effect")[0] for note in summary["notes"]] == ignored
    assert err.splitlines() == [f"warning: {note}" for note in summary["notes"]]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "bound"), [("ssadmm", 0.0227), ("sadmm", 0.005)])
def test_power_plant_variants(shared, method, bound):
    """Without correctors ε reaches 0.0227 a row. Exact solves now and then keep it below that."""
    outcome = reproduce("ccpp", shared / "data", method, bound if method == "sadmm" else np.inf)
    assert round(outcome.summary()["metrics"]["mse"], 4) == 0.0598
    assert max(record["max_epsilon_per_sample"] for record in outcome.result.history) < bound


@pytest.mark.slow
def test_robot(shared):
    free, corrected = (reproduce("robot", shared / "data", "sadmm", bound) for bound in (np.inf, 1))
    assert min(each.summary()["metrics"]["accuracy"] for each in (free, corrected)) >= 0.99
    errors = [max(r["max_epsilon"] for r in each.result.history) for each in (free, corrected)]
    assert errors[1] <= 1 < 10 < errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "goal", "method", "rounds"),
    [
        ("ccpp", 597, "sadmm", 30),
        ("ccpp", 597, "newton", 20),
        ("robot", 360, "sadmm", 50),
        ("robot", 360, "newton", 30),
    ],
)
def test_the_defaults_need_few_rounds_on_sorted_rows(shared, name, goal, method, rounds):
    table, summaries = shared / "data" / datasets.PUBLISHED[name].files[0], []
    options = {"hidden": [5], "l1": 1.0, "penalize_bias": True, "method": method, "split": "sorted"}
    for seed in range(5):  # one exchange goes to the summaries
        summaries.append(fit(table, -1, rounds=rounds - 1, seed=seed, **options).summary())
    assert np.median([summary["objective"] for summary in summaries]) <= goal
    share = sum(s["sensitivity_steps"] for s in summaries) / sum(4 * s["rounds"] for s in summaries)
    assert share >= 0.8 if method == "sadmm" else share == 0


def test_the_download_is_cached_and_its_failure_says_what_to_do(
    sadmm, shared, tmp_path, monkeypatch
):
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    source = replace(datasets.PUBLISHED["ccpp"], url=f"http://127.0.0.1:{server.server_port}/a.zip")
    monkeypatch.setitem(datasets.PUBLISHED, "ccpp", source)
    monkeypatch.setattr(datasets, "user_cache_path", lambda name: tmp_path / "cache")
    try:
        code, _, err = sadmm("reproduce", "ccpp")
        assert code == 1
        assert f"take Folds5x2_pp.xlsx from {source.url} and put it in {tmp_path / 'cache'}" in err
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            changed = (shared / "data" / "ccpp.csv").read_text().replace("14.96", "14.97")
            archive.writestr("CCPP/Folds5x2_pp.xlsx", changed)
        assert "checksum differs" in sadmm("reproduce", "ccpp")[2]
        assert not list((tmp_path / "cache").iterdir())
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(shared / "data" / "Folds5x2_pp.xlsx", "CCPP/Folds5x2_pp.xlsx")
        assert sadmm("reproduce", "ccpp", "--rounds", 2)[0] == 0
        (tmp_path / "a.zip").unlink()
        assert datasets.published_table("ccpp").rows == 9568
    finally:
        server.shutdown()
        server.server_close()
