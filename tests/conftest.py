import os
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.update(
    OMP_NUM_THREADS="1",  # the workers fill the cores already
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on any system, this keeps Ray on loopback
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO="0",
)

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))


@pytest.fixture(scope="session")
def shared():
    """The UCI data and the authors' traces, which lie beside the checkout."""
    path = ROOT.parent / "shared"
    if not (path / "data").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("needs the UCI data and the authors' traces in ../shared")
    return path


def pip(*arguments):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", *arguments, *options], check=True)


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """A folder outside the checkout, with the project installed from its wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", ROOT, "--wheel-dir", folder)
    pip("install", *folder.glob("*.whl"), "--target", folder / "site")
    return folder / "site"


@pytest.fixture
def sadmm(capsys):
    """Runs the command in this process, and returns its exit code, stdout and stderr."""
    from sadmm_flwr.cli.main import main

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
