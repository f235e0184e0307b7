"""Tests that checkpoints of every released format resume, with none of their state lost."""

import shutil

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.common.storage import reading_archive
from sadmm_flwr.server.rounds import checkpoint, migration
from sadmm_flwr.server.rounds.packing import pack, unpack
from tests.server.test_checkpoints import run
from tests.support import federations as fed
from tests.support.checkout import FORMATS


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_still_opens(version, method, tmp_path):
    """The files were written by `run(path, rounds=5, method=method, fraction_fit=0.5)`."""
    stored = shutil.copy(FORMATS / f"checkpoint-{version}-{method}.npz", tmp_path)
    result = run(stored, resume=True, method=method)
    assert [record["replies"] for record in result.history[:5]] == [2] * 5
    np.testing.assert_allclose(fed.flat(result), fed.pooled("breast_cancer", l1=4.0), atol=1e-5)


@pytest.mark.parametrize("sample", ["2-inspecting", "2-escaping", "3-saddle"])
def test_a_stored_run_resumes_at_a_saddle(sample, tmp_path):
    """The files are from the first or second round of this problem, which starts at its saddle."""
    x = ca.SX.sym("x", 2)
    losses = [(x[0] ** 2 - 1) ** 2 + k * x[1] ** 2 + x[1] ** 4 for k in (1, 2)]
    stored = shutil.copy(FORMATS / f"checkpoint-{sample}.npz", tmp_path)
    resumed, unbroken = (
        simulate(strategy, [SADMMClient(CasadiProblem(x, loss)) for loss in losses], 50)
        for strategy in (SADMM(checkpoint=stored, resume=True), SADMM())
    )
    assert (resumed.status, resumed.rounds) == ("converged", unbroken.rounds)
    np.testing.assert_allclose(np.abs(fed.flat(resumed)), [1, 0], atol=1e-7)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_with_constraints_still_resumes(version, tmp_path):
    """The files are from round 4 of this problem, with the defaults."""
    x = ca.SX.sym("x", 2)
    problems = [
        CasadiProblem(x, ca.sumsqr(x - [2, 0]), ca.sumsqr(x) - 1),
        CasadiProblem(x, ca.sumsqr(x - [0, 2]), equalities=x[0] - x[1]),
    ]
    sample = FORMATS / f"checkpoint-{version}-constrained.npz"
    strategy = SADMM(checkpoint=shutil.copy(sample, tmp_path), resume=True)
    result = simulate(strategy, list(map(SADMMClient, problems)))
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([0.5**0.5] * 2))


def cosh_sites():
    x = ca.SX.sym("x", 2)
    return [CasadiProblem(x, ca.sum1(ca.cosh(x - center))) for center in (0, 2)]


def cosine_sites():
    x = ca.SX.sym("x")
    return [CasadiProblem(x, ca.cos(x))] * 2


def rosenbrock_sites():
    x = ca.SX.sym("x", 2)
    costs = 100 * (x[1] - x[0] ** 2) ** 2, (1 - x[0]) ** 2
    return [CasadiProblem(x, cost, start=[-1.2, 1]) for cost in costs]


def lasso_sites():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(24, 510))
    targets = features[:, :3] @ [2, -1, 1] + generator.normal(size=24)
    return [NetworkProblem(features[i::2], targets[i::2]) for i in range(2)]


@pytest.mark.parametrize(
    ("sample", "problems", "options"),
    [
        ("admm", cosh_sites, {"method": "admm"}),
        ("escaping", cosine_sites, {"coupling": FixedTotal(0)}),
        ("watchdog", rosenbrock_sites, {"method": "newton"}),
        ("working-set", lasso_sites, {"l1": 2.0}),
    ],
)
def test_format_3_resumes_in_the_middle_of_each_method(sample, problems, options, tmp_path):
    """The files are from ADMM's final check, an escape, a watchdog step and a change of set."""
    stored = shutil.copy(FORMATS / f"checkpoint-3-{sample}.npz", tmp_path)
    resumed, unbroken = (
        simulate(strategy, list(map(SADMMClient, problems())))
        for strategy in (SADMM(checkpoint=stored, resume=True, **options), SADMM(**options))
    )
    assert resumed.status == "converged"
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-9, abs=1e-12)


def field_paths(tree, prefix=""):
    """Return the dotted path of every field in a tree of dictionaries and lists."""
    if isinstance(tree, list):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return set()
    paths = {f"{prefix}.{name}" for name in tree}
    return paths.union(*(field_paths(part, f"{prefix}.{name}") for name, part in tree.items()))


@pytest.mark.parametrize("path", sorted(FORMATS.glob("checkpoint-[34]-*")), ids=lambda p: p.name)
def test_no_stored_field_is_dropped_on_loading(path):
    """A field whose rename is missing from the migration would silently take its default."""
    with reading_archive(path, "checkpoint", checkpoint.VERSION) as (content, arrays, version):
        _, stored = migration.upgrade(version, content, unpack(content["state"], arrays["values"]))
    _, snapshot = checkpoint.Checkpoint(path, checkpoint.identity_of(path)).load()
    assert field_paths(stored) <= field_paths(unpack(*pack(snapshot)))
