"""This module imitates a real site's conditions: a proxy, a wrong clock and a small install."""

import base64
import select
import socket
import socketserver
import sys
import threading
import tomllib
from contextlib import suppress
from importlib import metadata

from packaging.requirements import Requirement

from tests.support.checkout import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())

WRONG_CLOCK = """
import datetime, types
from flwr.supercore import date

class Shifted(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.datetime.now(tz) + datetime.timedelta(seconds={seconds})

date.datetime = types.SimpleNamespace(**vars(datetime) | dict(datetime=Shifted))
"""


def launcher(seconds_ahead=0, flags=()):
    """Return a command that runs `sadmm` with Flower's clock set ahead, and Python's `flags`."""
    main = "from sadmm_flwr.cli.main import main; raise SystemExit(main())"
    return [sys.executable, *flags, "-c", WRONG_CLOCK.format(seconds=seconds_ahead) + main]


def site_group():
    """Return the installed distributions that the group `site` needs, directly or not, by name."""
    distributions = {}
    seen = set()
    wanted = [Requirement(line) for line in PROJECT["dependency-groups"]["site"]]
    while wanted:
        requirement = wanted.pop()
        with suppress(metadata.PackageNotFoundError):
            distribution = metadata.distribution(requirement.name)
            distributions[distribution.name.lower()] = distribution
            for extra in {"", *requirement.extras}:
                if (distribution.name, extra) not in seen:
                    seen.add((distribution.name, extra))
                    needs = map(Requirement, distribution.requires or ())
                    wanted += [
                        n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})
                    ]
    return distributions


def link_site_group(folder):
    """Fill `folder` with links to the group's packages. `python -S` then finds no others."""
    folder.mkdir()
    for distribution in site_group().values():
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            with suppress(FileExistsError):
                (folder / name).symlink_to(distribution.locate_file(name))
    return folder


class Proxy(socketserver.ThreadingTCPServer):
    """This HTTP and SOCKS5 proxy listens on loopback, and connects only to ports on loopback."""

    daemon_threads = True

    def __init__(self, password=None):
        super().__init__(("127.0.0.1", 0), _Tunnel)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.password = password
        self.calls = []  # "http" or "socks5" for each

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Tunnel(socketserver.StreamRequestHandler):
    """A tunnel serves one connection to the proxy."""

    def handle(self):
        socks = self.rfile.peek(1)[:1] == b"\x05"
        self.server.calls.append("socks5" if socks else "http")
        with suppress(OSError):
            if port := self.socks_port() if socks else self.http_port():
                with socket.create_connection(("127.0.0.1", port)) as far:
                    self.wfile.write(
                        b"\x05\0\0\x01" + bytes(6) if socks else b"HTTP/1.1 200 OK\r\n\r\n"
                    )
                    self.relay(far)

    def socks_port(self):
        """Go through the SOCKS5 handshake, and return the port that the client asks for."""
        self.rfile.read(self.rfile.read(2)[1])
        self.wfile.write(b"\x05\0")
        return int.from_bytes(self.rfile.read(10)[-2:])

    def http_port(self):
        """Read a CONNECT request, and return its port, or None if its password is wrong."""
        lines = list(iter(lambda: self.rfile.readline().strip(), b""))
        token = base64.b64encode(f"site:{self.server.password}".encode())
        if self.server.password and not any(line.endswith(token) for line in lines):
            self.wfile.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
            return None
        return int(lines[0].split()[1].rpartition(b":")[2])

    def relay(self, far):
        """Copy bytes between the client and the socket `far`, until either closes."""
        other = {self.request: far, far: self.request}
        for end in other:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while True:
            for end in select.select(list(other), [], [])[0]:
                if not (data := end.recv(65536)):
                    return
                other[end].sendall(data)
