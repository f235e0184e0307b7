"""Keeps Ray, on which Flower's Simulation Engine runs, from calling other machines.

Even with its usage statistics off, Ray asks the metadata addresses of three cloud providers which
cloud it runs in. It has no switch for that, but it skips the question if the home folder holds a
file named ray_bootstrap_config.yaml. So Ray is started with a home folder of its own.
"""

import logging
import os
import site
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

_HOME_VARIABLES = ("HOME", "USERPROFILE")  # Windows reads the second.


def offline_environment(home: Path) -> dict[str, str]:
    """Return the environment variables under which Ray contacts no other machine.

    They make `home` the home folder. It is created here, with a file whose presence stops Ray from
    asking cloud providers' metadata addresses which cloud it runs in.
    """
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **dict.fromkeys(_HOME_VARIABLES, str(home.resolve())),
        "PYTHONUSERBASE": site.getuserbase(),  # This keeps `pip install --user` packages visible.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On every system, this binds Ray to loopback.
    }


@contextmanager
def offline_ray() -> Iterator[None]:
    """Start Ray so that it calls no other machine, and shut it down after the `with` block.

    Ray is given a temporary home folder, with a file that stops it from asking which cloud it runs
    in. This process and the workers that run the user's clients keep the real home folder. A Ray
    that is running already is used as it is, and is shut down too.
    """
    with TemporaryDirectory() as home:
        real_home = {name: os.environ[name] for name in _HOME_VARIABLES if name in os.environ}
        # As under Flower's own start of Ray, the workers can import what this process can.
        worker_variables = real_home | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with _environment(offline_environment(Path(home))):
            import ray  # It reads some of the variables when it is imported.

            if not ray.is_initialized():
                ray.init(
                    include_dashboard=False,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    runtime_env={"env_vars": worker_variables},
                )
        try:
            yield
        finally:
            ray.shutdown()


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the length of the block."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
