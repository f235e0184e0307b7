import json
import os
import subprocess
import sys

import pytest
from conftest import ROOT, pip


def require_a_demo(site, folder):
    here = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    locate = [sys.executable, "-c", "import sadmm_flwr; print(sadmm_flwr.__file__)"]
    assert subprocess.check_output(locate, **here).startswith(str(site))
    command = [site / "bin" / "sadmm", "demo", "--json", "--out", "out"]
    assert json.loads(subprocess.check_output(command, **here))["status"] == "converged"
    assert (folder / "out" / "report.html").exists()


def test_the_demo_runs_from_the_wheel(installed, tmp_path):
    folders = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert folders == {"sadmm_flwr", "bin"}
    require_a_demo(installed, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this copy is not a git repository")
def test_the_demo_runs_from_git(tmp_path):
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path / "site")
    require_a_demo(tmp_path / "site", tmp_path)
