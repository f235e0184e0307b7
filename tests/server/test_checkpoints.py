import errno
import json
import os
import shutil
import zipfile

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import SADMM, CasadiProblem, InputError, SADMMClient, simulate
from sadmm_flwr.common.storage import replacing
from sadmm_flwr.studies.queries.cache import RowCache
from tests.support import federations as fed
from tests.support.checkout import FORMATS


def run(path, stop_at=None, resume=False, split="sorted", rounds=300, **options):
    def on_round(record):
        if record["round"] == stop_at:
            raise KeyboardInterrupt

    strategy = SADMM(checkpoint=path, resume=resume, on_round=on_round, **{"l1": 4.0} | options)
    return simulate(strategy, fed.clients("breast_cancer", split), rounds)


@pytest.mark.parametrize(
    "options", [{}, {"method": "newton"}, {"method": "ssadmm"}, {"fraction_fit": 0.5}], ids=str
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


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_still_opens(version, method, tmp_path):
    """The files were written by `run(path, rounds=5, method=method, fraction_fit=0.5)`."""
    stored = shutil.copy(FORMATS / f"checkpoint-{version}-{method}.npz", tmp_path)
    result = run(stored, resume=True, method=method)
    assert [record["replies"] for record in result.history[:5]] == [2] * 5
    np.testing.assert_allclose(fed.flat(result), fed.pooled("breast_cancer", l1=4.0), atol=1e-5)


@pytest.mark.parametrize("doing", ["inspecting", "escaping"])
def test_format_2_resumes_at_a_saddle(doing, tmp_path):
    """The files are from the first and second round of this problem, which starts at its saddle."""
    x = ca.SX.sym("x", 2)
    losses = [(x[0] ** 2 - 1) ** 2 + k * x[1] ** 2 + x[1] ** 4 for k in (1, 2)]
    stored = shutil.copy(FORMATS / f"checkpoint-2-{doing}.npz", tmp_path)
    resumed, unbroken = (
        simulate(strategy, [SADMMClient(CasadiProblem(x, loss)) for loss in losses], 50)
        for strategy in (SADMM(checkpoint=stored, resume=True), SADMM())
    )
    assert (resumed.status, resumed.rounds) == ("converged", unbroken.rounds)
    np.testing.assert_allclose(np.abs(fed.flat(resumed)), [1, 0], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"method": "admm"}], ids=str)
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
    first = simulate(strategy, fed.clients("diabetes"), 150)
    assert max(sizes[100:]) < 1.05 * max(sizes[:30])
    with (tmp_path / "state.history").open("a") as log:
        log.write("half a line from a crash")
    assert (
        simulate(SADMM(resume=True, **options), fed.clients("diabetes"), 170).history[:150]
        == first.history
    )
    (tmp_path / "state.history").unlink()
    assert simulate(SADMM(resume=True, **options), fed.clients("diabetes"), 171).rounds == 171
    assert "records of the first" in caplog.text


def test_two_writers_do_not_share_a_draft(tmp_path):
    with replacing(tmp_path / "file") as first, replacing(tmp_path / "file") as second:
        first.write(b"the first")
        second.write(b"2nd")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"the first"]


def test_the_cache_is_private_and_removes_only_its_own_files(tmp_path):
    cache, folder = RowCache(tmp_path, None, "key"), tmp_path / "encoded"
    cache.put("abandoned", [np.ones(2)] * 4)
    (folder / "mine.npy").write_bytes(b"")
    before = set(folder.iterdir())
    for path in before:
        os.utime(path, (0, 0))
    cache.put("current", [np.ones(2)] * 4)
    after = set(folder.iterdir())
    assert before & after == {folder / "mine.npy"}
    assert {path.stat().st_mode & 0o777 for path in after - before} == {0o600}
