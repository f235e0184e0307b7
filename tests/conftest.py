import os

import pytest

from sadmm_flwr.flower.ray_environment import offline_environment
from tests.support.checkout import ROOT, pip

os.environ.update(
    OMP_NUM_THREADS="1",  # the workers fill the cores already
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO="0",
)


@pytest.fixture(scope="session", autouse=True)
def ray_stays_offline(tmp_path_factory):
    """Whichever test starts Ray, in this process or in another one, Ray calls no other machine."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in offline_environment(tmp_path_factory.mktemp("home")).items():
            patch.setenv(name, value)
        yield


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
