"""This module starts processes on loopback, keeps their logs, and stops them all again."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from sadmm_flwr.flower.ray_environment import offline_environment

HOST = "127.0.0.1"


def free_port() -> int:
    """Return a port on loopback that nothing listens on at the moment."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def wait_until(
    condition: Callable[[], Any], what: str, seconds: float = 180, pause: float = 0.1
) -> None:
    """Check `condition` every `pause` seconds until it holds. Time out with the words `what`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(pause)


class Processes:
    """This context manager runs named processes in `directory`, and stops them all at its end.

    `home` is Flower's, whose config.toml tells the `flwr` command where the SuperLink "here" is.
    """

    def __init__(self, directory: Path, home: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "FLWR_HOME": str(home),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.2",
            **offline_environment(directory / "home"),
            "PYTHONUNBUFFERED": "1",
            "no_proxy": HOST,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self.processes)):
            self.stop(name)

    def start(self, name: str, *command: str, environment: dict[str, str] | None = None) -> None:
        """Start a command under a name, with its output appended to NAME.log."""
        with (self.directory / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                command,
                cwd=self.directory,
                env=self._environment | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Its children can then be stopped with it.
            )

    def stop(self, name: str, how: signal.Signals = signal.SIGTERM) -> None:
        """Send a process and its children a signal, and kill what is left after 10 seconds."""
        process = self.processes.pop(name)
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, how)
            process.wait(10)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def log(self, name: str) -> str:
        """Return all that the processes of this name have printed so far."""
        path = self.directory / f"{name}.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def flwr(self, *arguments: str) -> dict[str, Any]:
        """Run the `flwr` command, and return its answer as JSON. Raise an error if it fails."""
        command = ["flwr", *arguments, "--format", "json"]
        done = subprocess.run(command, env=self._environment, capture_output=True, timeout=120)
        answer = json.loads(done.stdout or "{}")
        if not answer.get("success"):
            raise RuntimeError(f"{' '.join(command)} failed: {answer or done.stderr.decode()}")
        return dict(answer)

    def submit(self, app: Path, *options: str) -> str:
        """Start a run of a Flower App, and return its id, under which `log` has its output."""
        run = str(self.flwr("run", str(app), "here", *options)["run-id"])
        self.start(run, "flwr", "log", run, "here", "--stream")
        return run

    def finish(self, run: str, seconds: float = 3600, echo: bool = False) -> str:
        """Wait for a run to end, and return its status, such as "finished:completed".

        `flwr run` itself exits with 0 even if the run failed. With `echo`, its log is printed.
        """
        shown = 0

        def ended() -> bool:
            nonlocal shown
            over = self.processes[run].poll() is not None
            if echo:
                text = self.log(run)[shown:]
                print(text, end="", flush=True)
                shown += len(text)
            return over and self._status(run).startswith("finished")

        wait_until(ended, "the run to end", seconds)
        return self._status(run)

    def _status(self, run: str) -> str:
        """Ask the SuperLink for the status of a run."""
        return str(self.flwr("list", "here", "--run-id", run)["runs"][0]["status"])
