import json
import os
import subprocess
import sys

import pytest
from packaging.requirements import Requirement

from sadmm_flwr import __version__
from tests.support.checkout import ROOT, pip
from tests.support.field import PROJECT, site_group


def run_installed(site, folder, *arguments):
    here = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    locate = [sys.executable, "-c", "import sadmm_flwr; print(sadmm_flwr.__file__)"]
    assert subprocess.check_output(locate, **here).startswith(str(site))
    command = [site / "bin" / "sadmm", *arguments, "--json", "--out", "out"]
    assert json.loads(subprocess.check_output(command, **here))["status"] == "converged"
    assert (folder / "out" / "report.html").exists()


def test_the_site_group_is_small_and_agrees_with_the_dependencies():
    """test_federation.py serves fits from it."""
    assert PROJECT["project"]["version"] == __version__
    whole, site = (
        {need.name: need.specifier for need in map(Requirement, lines)}
        for lines in (PROJECT["project"]["dependencies"], PROJECT["dependency-groups"]["site"])
    )
    assert whole | site == site | whole
    assert not site_group().keys() & {"torch", "ray", "scikit-learn", "matplotlib", "pandas"}
    assert sum(file.size or 0 for own in site_group().values() for file in own.files) < 800e6


def test_the_demo_runs_from_the_wheel(installed, tmp_path):
    folders = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert folders == {"sadmm_flwr", "bin"}
    run_installed(installed, tmp_path, "demo")


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this copy is not a git repository")
def test_a_fit_runs_from_git(tmp_path):
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path / "site")
    (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"{k},{k * k}\n" for k in range(20)))
    run_installed(tmp_path / "site", tmp_path, "fit", "a.csv", "--formula", "y ~ x")
