"""Runs the manual: every Python block and `sadmm` command, in page order, and checks its links."""

import re
import shlex
from dataclasses import fields

import pytest

import sadmm_flwr
from sadmm_flwr.cli.arguments import parse
from sadmm_flwr.flower.options import RunOptions
from sadmm_flwr.server.rounds.records import round_record
from sadmm_flwr.server.settings import Settings
from tests.support.checkout import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def steps(page):
    """Each Python block as text, and each `sadmm` command as its arguments."""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.M | re.S):
        if language == "python":
            yield code
        elif language == "sh":
            for command in re.findall(r"(?:^|&& )sadmm (.*)", code, re.M):
                yield shlex.split(command, comments=True)


def reproduces(step):
    return step[0] == "reproduce"


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=lambda page: page.name)
def test_the_snippets_run(page, sadmm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for step in steps(page):
        if isinstance(step, str):
            exec(compile(step, page.name, "exec"), names)
        elif not reproduces(step):
            code, printed, errors = sadmm(*step)
            assert code == 0, errors
            if step[0] == "fit":  # the manual says where it lets the rounds run out
                expected = "max_rounds" if "--rounds" in step else "converged"
                assert printed.splitlines()[1].startswith(f"{expected} after"), step


@pytest.mark.parametrize(
    "command", [step for page in PAGES for step in steps(page) if reproduces(step)], ids=" ".join
)
def test_the_commands_that_reproduce_the_paper_run(command, sadmm, shared, monkeypatch):
    assert "--data" in command, "a test must not download"
    monkeypatch.chdir(shared)
    code, _, errors = sadmm(*command, "--rounds", 3)
    assert code == 0, errors


def test_the_commands_that_need_other_machines_parse():
    """The systemd unit's too."""
    pattern = r"^(?:.*\$ +|ExecStart=\S*)?sadmm (.*)"
    blocks = [
        block
        for page in PAGES
        for language, block in re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.M | re.S)
        if language in ("text", "ini") and "───" not in block
    ]
    lines = [line for block in blocks for line in re.findall(pattern, block, re.M)]
    assert {parse(shlex.split(line)).command for line in lines} >= {"serve", "join", "status"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_names_everything_public():
    declared = [
        field.name for kind in (Settings, RunOptions, sadmm_flwr.Result) for field in fields(kind)
    ]
    documented = set(re.findall(r"`(\w+)", read(ROOT / "docs" / "reference.md")))
    assert not {*sadmm_flwr.__all__, *declared, *round_record(1, [], 0)} - documented
