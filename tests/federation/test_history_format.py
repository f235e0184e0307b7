"""These tests check that a site's record of earlier runs means the same in every release."""

import json
import shutil
from pathlib import Path

import pytest

from sadmm_flwr import Job, SADMMError, fit
from sadmm_flwr.federation.site.history import History
from tests.support.checkout import FORMATS

VERSION_1 = FORMATS / "site-state-2" / "runs.json"
VERSION_2 = FORMATS / "site-runs-2.json"


@pytest.mark.parametrize("sample", [VERSION_1, VERSION_2])
def test_a_stored_run_is_recognised_and_still_restricts_others(sample, tmp_path, monkeypatch):
    """Both samples are of a fit of y ~ log(age) to these tables."""
    monkeypatch.chdir(tmp_path)
    lines = [f"{40 + k * 7 % 23},{'' if k == 5 else k * k % 13},{k * 5 % 17}\n" for k in range(30)]
    for name, rows in {"north.csv": lines, "south.csv": lines[6:]}.items():
        Path(name).write_text("".join(["age,dose,y\n", *rows]))
    (state := tmp_path / "state" / "north.csv").mkdir(parents=True)
    shutil.copy(sample, state / "runs.json")
    stored = json.loads(sample.read_text())["entries"]
    options = {"sites": ["north.csv", "south.csv"], "rules": "default", "state": "state"}
    assert fit(formula="y ~ log(age)", **options).status == "converged"
    jobs = [Job.decode(past.job) for past in History(state).past_jobs()]
    assert jobs[: len(stored)] == [Job.decode(entry["job"]) for entry in stored]
    # A model's job has means, whose last digits may differ on another machine. This one has none.
    assert sum(job.preparation is None for job in jobs) == 1
    with pytest.raises(SADMMError, match="differ from an earlier run's"):
        fit(formula="y ~ dose", **options)


def test_the_defaults_and_the_keys_of_jobs_do_not_change(tmp_path):
    """Version 1 spelled out every field, and version 2 leaves out those at their defaults.

    If this fails after a default has changed, sites of two releases would read one job differently.
    """
    shutil.copy(VERSION_1, tmp_path / "runs.json")
    migrated = [(past.key, past.job) for past in History(tmp_path).past_jobs()]
    entries = json.loads(VERSION_2.read_text())["entries"]
    assert migrated == [(entry["key"], entry["job"]) for entry in entries]
