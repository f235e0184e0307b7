import json
import os
import subprocess
import sys
import zipfile

import pytest
from conftest import ROOT


def pip(*arguments):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", *arguments, *options], check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
        folders = {name.split("/")[0] for name in zipfile.ZipFile(package).namelist()}
        assert {name for name in folders if not name.endswith(".dist-info")} == {"sadmm_flwr"}
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git repository")
    pip("install", package, "--target", tmp_path / "site")
    here = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        "text": True,
    }
    locate = [sys.executable, "-c", "import sadmm_flwr; print(sadmm_flwr.__file__)"]
    assert subprocess.check_output(locate, **here).startswith(str(tmp_path))
    command = [tmp_path / "site" / "bin" / "sadmm", "demo", "--json", "--out", "out"]
    assert json.loads(subprocess.check_output(command, **here))["status"] == "converged"
    assert (tmp_path / "out" / "report.html").exists()
