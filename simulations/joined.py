"""`sadmm serve` and `sadmm join` as real processes on loopback."""

import json
import subprocess
from pathlib import Path
from typing import Any

from simulations.processes import Processes, wait_until


class Joined(Processes):
    def __init__(self, directory: Path, package: Path | None = None) -> None:
        """`package` is a folder that pip installed a wheel into, to run in place of this one."""
        self.folder = directory / "federation"
        super().__init__(directory, self.folder / "flwr")
        self._sadmm = str(package / "bin" / "sadmm") if package else "sadmm"
        self._environment |= {"PYTHONPATH": str(package)} if package else {}
        # By a process's name: a command to run in place of `sadmm`, and more variables.
        self.launchers: dict[str, list[str]] = {}
        self.environments: dict[str, dict[str, str]] = {}

    def command(self, name: str, *arguments: object) -> None:
        launcher = self.launchers.get(name, [self._sadmm])
        self.start(name, *launcher, *map(str, arguments), environment=self.environments.get(name))

    def await_line(self, name: str, line: str, before: int = 0) -> None:
        def said() -> bool:
            ended = self.processes[name].poll() is not None
            if ended and self.log(name).count(line) <= before:
                raise RuntimeError(f"{name} stopped:\n{self.log(name)}")
            return self.log(name).count(line) > before

        wait_until(said, f"{name} to say {line!r}")

    def serve(self, *arguments: object) -> None:
        before = self.log("server").count("Serving")
        self.command("server", "serve", self.folder, *arguments)
        self.await_line("server", "Serving", before)

    def invitation(self, site: str) -> Path:
        return self.folder / "invitations" / f"{site}.toml"

    def join(self, site: str, *arguments: object) -> None:
        self.command(site, "join", self.invitation(site), *arguments, "--state", f"state-{site}")

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [self._sadmm, *map(str, arguments)],
            cwd=self.directory,
            env=self._environment,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def fit(self, *arguments: object) -> dict[str, Any]:
        done = self.run("fit", "--federation", self.folder, "--json", *arguments)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return dict(json.loads(done.stdout))
