"""This module runs `sadmm serve` and `sadmm join` as real processes on loopback."""

import json
import subprocess
from pathlib import Path
from typing import Any

from simulations.processes import Processes, wait_until


class JoinedFederation(Processes):
    """This context manager runs a federation's server and sites, with their files in `directory`.

    `package` is a folder into which pip has installed a wheel, to run in place of this checkout.
    """

    def __init__(self, directory: Path, package: Path | None = None) -> None:
        self.folder = directory / "federation"
        super().__init__(directory, self.folder / "flwr")
        self._sadmm = str(package / "bin" / "sadmm") if package else "sadmm"
        if package:
            self._environment["PYTHONPATH"] = str(package)
        # For a process's name, these give a command to run in place of `sadmm`, and more variables.
        self.launchers: dict[str, list[str]] = {}
        self.environments: dict[str, dict[str, str]] = {}

    def command(self, name: str, *arguments: object) -> None:
        """Start `sadmm` with these arguments in the background, as the process `name`."""
        launcher = self.launchers.get(name, [self._sadmm])
        self.start(name, *launcher, *map(str, arguments), environment=self.environments.get(name))

    def await_line(self, name: str, line: str, before: int = 0) -> None:
        """Wait until a process has printed `line` more than `before` times. Raise if it ends."""

        def said() -> bool:
            ended = self.processes[name].poll() is not None
            if ended and self.log(name).count(line) <= before:
                raise RuntimeError(f"{name} stopped:\n{self.log(name)}")
            return self.log(name).count(line) > before

        wait_until(said, f"{name} to say {line!r}")

    def serve(self, *arguments: object) -> None:
        """Start the server with these options, and wait until it is serving."""
        before = self.log("server").count("Serving")
        self.command("server", "serve", self.folder, *arguments)
        self.await_line("server", "Serving", before)

    def invitation(self, site: str) -> Path:
        """Return the path of a site's invitation."""
        return self.folder / "invitations" / f"{site}.toml"

    def join(self, site: str, *arguments: object) -> None:
        """Start `sadmm join` for a site, with its state in the folder state-SITE."""
        self.command(site, "join", self.invitation(site), *arguments, "--state", f"state-{site}")

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        """Run `sadmm` with these arguments to its end, and return its exit code and output."""
        return subprocess.run(
            [self._sadmm, *map(str, arguments)],
            cwd=self.directory,
            env=self._environment,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def fit(self, *arguments: object) -> dict[str, Any]:
        """Run `sadmm fit` on the federation, and return its summary. Raise if it fails."""
        done = self.run("fit", "--federation", self.folder, "--json", *arguments)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return dict(json.loads(done.stdout))
