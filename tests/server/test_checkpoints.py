"""Tests that a run resumes from its checkpoint, and that a wrong or damaged one is refused."""

import errno
import json
import os
import zipfile

import numpy as np
import pytest

from sadmm_flwr import SADMM, InputError, simulate
from tests.server.cases import slow
from tests.support import federations as fed


def run(path, stop_at=None, resume=False, split="sorted", rounds=300, **options):
    def on_round(record):
        if record["round"] == stop_at:
            raise KeyboardInterrupt

    strategy = SADMM(checkpoint=path, resume=resume, on_round=on_round, **{"l1": 4.0} | options)
    return simulate(strategy, fed.clients("breast_cancer", split), rounds)


@pytest.mark.parametrize(
    "options",
    [slow({}), {"method": "newton"}, slow({"method": "ssadmm"}), slow({"fraction_fit": 0.5})],
    ids=str,
)
def test_a_run_stopped_at_any_round_resumes(options, tmp_path):
    unbroken = run(None, **options)
    for stop_at in (1, 2, 3, 7, unbroken.rounds // 2, unbroken.rounds):
        path = tmp_path / f"{stop_at}.npz"
        path.unlink(missing_ok=True)
        with pytest.raises(KeyboardInterrupt):
            run(path, stop_at, **options)
        resumed = run(path, resume=True, **options)
        assert resumed.status == "converged"
        assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-8)
        assert [record["round"] for record in resumed.history] == list(range(1, resumed.rounds + 1))
        objectives = [
            [r["objective"] for r in each.history[:stop_at]] for each in (resumed, unbroken)
        ]
        assert objectives[0] == objectives[1]


@pytest.mark.parametrize("options", [{}, {"rho": 60.0}, {"method": "ladmm", "linearization": 2e3}])
def test_the_checkpoint_is_the_whole_state(options, tmp_path):
    def objectives(rounds, **more):
        strategy = SADMM(l1=20.0, **options, **more)
        return [r["objective"] for r in simulate(strategy, fed.clients("diabetes"), rounds).history]

    objectives(6, checkpoint=tmp_path / "state")
    resumed = objectives(12, checkpoint=tmp_path / "state", resume=True)
    assert resumed == pytest.approx(objectives(12), rel=1e-10)


@pytest.fixture
def path(tmp_path):
    run(tmp_path / "state.npz", rounds=4)
    return tmp_path / "state.npz"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resume": True, "l1": 5.0}, "l1 was 4.0, and is now 5.0"),
        ({"resume": True, "method": "newton"}, "method was sadmm"),
        ({"resume": True, "split": "equal"}, "other data"),
        ({"resume": True, "tag": {"cohort": 2}}, "cohort was None, and is now 2"),
        ({}, "exists"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(path, options, cause):
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        run(path, **options)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint_is_refused(path):
    whole = path.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (200, len(whole) - 900)
    ]
    for damaged in (b"", whole[: len(whole) // 2], *flipped):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            run(path, resume=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "manifest.json", json.dumps({"format": "sadmm-flwr checkpoint", "version": 99})
        )
    with pytest.raises(InputError, match="version 99.*upgrade"):
        run(path, resume=True)


def test_a_full_disk_leaves_the_last_checkpoint(path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    assert run(path, resume=True).status == "converged"
    assert sum("No space left" in text for text in caplog.messages) == 1
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, slow({"method": "admm"})], ids=str)
def test_a_converged_run_stays_converged(options, tmp_path):
    first = run(tmp_path / "state", **options)
    for rounds in (3, 300):
        again = run(tmp_path / "state", resume=True, rounds=rounds, **options)
        assert (again.status, again.rounds) == ("converged", first.rounds)
        np.testing.assert_array_equal(fed.flat(again), fed.flat(first))
    with pytest.raises(InputError, match="other data"):
        run(tmp_path / "state", resume=True, rounds=3, split="equal", **options)
    assert (
        run(tmp_path / "state", resume=True, rounds=3, tol=1e-9, **options).status == "max_rounds"
    )


def test_a_round_costs_the_checkpoint_the_same_however_late(tmp_path, caplog):
    path, sizes = tmp_path / "state", []
    options = {"rho": 60.0, "tol": 0, "checkpoint": path}
    strategy = SADMM(on_round=lambda _: sizes.append(path.stat().st_size), **options)
    first = simulate(strategy, fed.clients("diabetes"), 60)
    assert max(sizes[40:]) < 1.05 * max(sizes[:30])
    with (tmp_path / "state.history").open("a") as log:
        log.write("half a line from a crash")
    assert (
        simulate(SADMM(resume=True, **options), fed.clients("diabetes"), 65).history[:60]
        == first.history
    )
    (tmp_path / "state.history").unlink()
    assert simulate(SADMM(resume=True, **options), fed.clients("diabetes"), 66).rounds == 66
    assert "records of the first" in caplog.text
