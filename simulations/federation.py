"""This script runs a real Flower deployment on loopback, with TLS and node authentication.

    python -m simulations.federation north.csv south.csv -c "target='PE' method='newton'"
    python -m simulations.federation --example dispatch

Each file becomes a SuperNode. Everything that the script starts, it stops.
"""

import argparse
import datetime
import ipaddress
import json
import re
import shutil
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from simulations.processes import HOST, Processes, free_port, wait_until

ROOT = Path(__file__).resolve().parents[1]


def copy_app(target: Path, example: str = "tables") -> Path:
    """Copy this Flower App to `target`, with one example's strategy and client as its parts."""
    for folder in ("sadmm_flwr", "strategies", "clients"):
        shutil.copytree(
            ROOT / folder, target / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    project = (ROOT / "pyproject.toml").read_text()
    (target / "pyproject.toml").write_text(project.replace(".tables:app", f".{example}:app"))
    return target


class StockFederation(Processes):
    """This context manager runs Flower's own SuperLink and SuperNodes, with files in `directory`.

    With `simulation`, the SuperLink runs the Simulation Engine, and there are no SuperNodes.
    """

    def __init__(self, directory: Path, simulation: bool = False) -> None:
        super().__init__(directory, directory / "home")
        self.port = free_port()
        self._simulation = simulation
        self._node_ids: dict[str, str] = {}

    def __enter__(self) -> Self:
        (self.directory / "home").mkdir(parents=True, exist_ok=True)
        self._write_certificate()
        certificate = str(self.directory / "server.pem")
        (self.directory / "home" / "config.toml").write_text(
            f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{HOST}:{self.port}"\n'
            f"root-certificates = {json.dumps(certificate)}\n"
        )
        self.start(
            "superlink",
            *("flower-superlink", "--host", HOST, "--port", str(self.port)),
            *("--ssl-ca-certfile", certificate, "--ssl-certfile", certificate),
            *("--ssl-keyfile", "server.key", "--disable-runtime-dependency-installation"),
            "--simulation" if self._simulation else "--enable-supernode-auth",
        )
        try:
            wait_until(self._listening, "the SuperLink")
        except BaseException:
            self.__exit__()
            raise
        return self

    def _listening(self) -> bool:
        """Return whether the SuperLink accepts connections. Raise an error if it has ended."""
        if self.processes["superlink"].poll() is not None:
            raise RuntimeError(f"the SuperLink stopped:\n{self.log('superlink')}")
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def _write_certificate(self) -> None:
        """Write the SuperLink's key, and a self-signed certificate for loopback."""
        key = ec.generate_private_key(ec.SECP384R1())
        now = datetime.datetime.now(datetime.UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "loopback federation")])
        address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
        day = datetime.timedelta(days=1)
        certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + 7 * day)
            .add_extension(address, critical=False)
            .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
            .sign(key, hashes.SHA256())
        )
        private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (self.directory / "server.key").write_bytes(private)
        (self.directory / "server.pem").write_bytes(certificate.public_bytes(Encoding.PEM))

    def start_node(self, name: str, config: dict[str, Any], register: bool = True) -> None:
        """Start a SuperNode with a node config. One that ran before keeps its key and its id.

        Without `register`, the SuperLink is not told of a new node's key, and will refuse it.
        """
        path = self.directory / f"{name}.key"
        if not path.exists():
            key = ec.generate_private_key(ec.SECP384R1())
            path.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
            public = key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
            path.with_suffix(".pub").write_bytes(public)
            if register:
                answer = self.flwr("supernode", "register", str(path.with_suffix(".pub")), "here")
                self._node_ids[name] = str(answer["node-id"])
        else:  # The SuperLink refuses a killed node's key until it has missed two heartbeats.
            wait_until(lambda: self._node_ids[name] not in self.online(), "a restart", pause=4)
        self.start(
            name,
            *("flower-supernode", "--superlink", f"{HOST}:{self.port}"),
            *("--host", HOST, "--port", str(free_port()), "--root-certificates", "server.pem"),
            *("--auth-supernode-private-key", str(path)),
            *("--node-config", " ".join(f"{k}={json.dumps(v)}" for k, v in config.items())),
        )

    def online(self) -> set[str]:
        """Return the ids of the nodes that are online."""
        nodes = self.flwr("supernode", "list", "here")["nodes"]
        return {str(node["node-id"]) for node in nodes if node["status"] == "online"}


def _node_configs(files: list[Path], count: int) -> list[dict[str, Any]]:
    """Return a node config for each file or, without files, for each of `count` partitions."""
    if files:
        return [{"data": str(file.resolve()), "site": file.name} for file in files]
    return [{"partition-id": index, "num-partitions": count} for index in range(count)]


def main() -> int:
    """Start a federation, run the chosen example on it, and return 0 if the run completed."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, help="a table for each site")
    parser.add_argument("-c", "--run-config", default="", help="as for flwr run")
    examples = sorted(path.stem for path in (ROOT / "strategies").glob("[a-z]*.py"))
    parser.add_argument("--example", choices=examples, default="tables")
    parser.add_argument("--simulate", action="store_true", help="use the Simulation Engine")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    count = len(arguments.files) or 4
    config = f"min-sites={count} {arguments.run_config}"
    if not re.search(r"\bout=", config):
        config += f" out={json.dumps(str(Path.cwd() / 'results' / time.strftime('%Y%m%d-%H%M%S')))}"
    with (
        tempfile.TemporaryDirectory() as scratch,
        StockFederation(Path(scratch), arguments.simulate) as federation,
    ):
        options = ["--run-config", config]
        if arguments.simulate:
            options += [
                "--federation-config",
                f"num-supernodes={count} client-resources-num-cpus=1",
            ]
        else:
            for index, node in enumerate(_node_configs(arguments.files, count)):
                federation.start_node(f"node{index}", node)
        run = federation.submit(copy_app(Path(scratch) / "app", arguments.example), *options)
        status = federation.finish(run, echo=True)
        print(status)
    return 0 if status == "finished:completed" else 1


if __name__ == "__main__":
    sys.exit(main())
