"""This module keeps a federation's folder, with its certificates, keys and invitations."""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from cryptography import x509

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.network import certificates
from sadmm_flwr.federation.settings_file import read_toml

VERSION = 1  # of an invitation's file
LOOPBACK = "127.0.0.1"
_SITE_NAME = re.compile(r"\w[\w.-]{0,62}")
_HOST = re.compile(r"[A-Za-z0-9.-]+|\[[0-9a-fA-F:]+\]")  # An IPv6 address stands in brackets.


@dataclass(frozen=True)
class Invitation:
    """An invitation is the file with the server's address and the key that a site needs to join.

    Whoever has it can act as that site.
    """

    site: str
    address: str  # the server's, as HOST:PORT
    authority: str  # the certificate by which the server's must be signed, as PEM text
    key: str  # the site's private key, as PEM text
    version: int = VERSION

    def private_key(self) -> certificates.PrivateKey:
        """Return the key with which the site signs its requests to the server."""
        return certificates.read_private_key(self.key)

    def save(self, path: Path) -> None:
        """Write the invitation as a TOML file that only its owner can read."""
        lines = [
            f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
            for key, value in asdict(self).items()
        ]
        write_secret(path, "".join(["# An invitation for `sadmm join`. Keep it secret.\n", *lines]))

    @classmethod
    def load(cls, path: Path) -> "Invitation":
        """Read an invitation's file. Raise an `InputError` if any of its fields is not valid."""
        try:
            values = read_toml(path)
            if isinstance(values.get("version"), int) and values["version"] > VERSION:
                raise ValueError("it is from a newer release; upgrade sadmm-flwr")
            invitation = validated(cls, values)
            # Each of these calls raises a ValueError if its field is malformed.
            invitation.private_key()
            x509.load_pem_x509_certificate(invitation.authority.encode())
            require_site_name(invitation.site)
            split_address(invitation.address)
        except OSError as error:
            raise InputError(f"cannot read the invitation {path}: {error.strerror}") from None
        except (ValueError, TypeError) as error:
            cause = printable(str(error), 200)
            raise InputError(f"{path} is not a valid invitation: {cause}") from None
        return invitation


def require_site_name(name: str) -> str:
    """Return `name` if it is a valid name for a site, and otherwise raise an `InputError`.

    It becomes part of file names, so it has only letters, digits, "_", "-" and ".".
    """
    if not _SITE_NAME.fullmatch(name):
        raise InputError(
            f"a site's name has letters, digits, '_', '-' and '.', unlike {quoted(name)}"
        )
    return name


def split_address(address: str) -> tuple[str, int]:
    """Return the host and the port of HOST:PORT. Raise an `InputError` for any other form."""
    host, _, port = address.rpartition(":")
    if not (_HOST.fullmatch(host) and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"an address has the form NAME:PORT, unlike {quoted(address)}")
    return host.strip("[]"), int(port)


class FederationFolder:
    """This class manages the folder of `sadmm serve`: the TLS certificates and the sites' keys."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.authority = path / "authority.pem"
        self.certificate = path / "server.pem"
        self.key = path / "server.key"
        self._authority_key = path / "authority.key"

    def invitation(self, name: str) -> Path:
        """Return the path of the file with the address and key that a site needs to join."""
        return self.path / "invitations" / f"{name}.toml"

    def contact(self, name: str) -> Path:
        """Return the path of the file with a site's version and the time of its last request."""
        return self.path / "contacts" / f"{name}.json"

    def profile(self, name: str) -> Path:
        """Return the path of the file that holds a site's last answer to `sadmm status`."""
        return self.path / "profiles" / f"{name}.json"

    def _public_key(self, name: str) -> Path:
        """Return the path of the named site's public key."""
        return self.path / "sites" / f"{name}.pub"

    def sites(self) -> dict[str, bytes]:
        """Return each invited site's public key, by name. These keys alone decide who is let in."""
        paths = sorted((self.path / "sites").glob("*.pub"))
        return {path.stem: path.read_bytes() for path in paths}

    def enrol(self, name: str, address: str) -> Invitation:
        """Make a key for a new site, store its public half, and return the site's invitation.

        The invitation has the private key and the server's `address`. The caller saves it, once the
        server has been told of the key.
        """
        key = certificates.new_key()
        write_secret(self._public_key(name), certificates.public_pem(key))
        return Invitation(name, address, self.authority.read_text(), certificates.private_pem(key))

    def revoke(self, name: str) -> None:
        """Delete a site's key and its other files, so that it is not let in again."""
        if name not in self.sites():
            raise InputError(f"the federation has no site {quoted(name)}")
        self._public_key(name).unlink()
        for path in (self.invitation(name), self.contact(name), self.profile(name)):
            path.unlink(missing_ok=True)

    def certify(self, host: str) -> None:
        """Write a new TLS key and certificate for a server at `host` into the folder.

        The federation's own certificate authority signs it, and is created on the first call.
        """
        if not self.authority.exists():
            new_authority_key = certificates.new_key()
            write_secret(self._authority_key, certificates.private_pem(new_authority_key))
            write_secret(self.authority, certificates.authority_certificate(new_authority_key))
        authority_key = certificates.read_private_key(self._authority_key.read_text())
        key = certificates.new_key()
        hosts = sorted({host, LOOPBACK})  # The SuperLink also calls itself on loopback.
        write_secret(self.key, certificates.private_pem(key))
        write_secret(self.certificate, certificates.server_certificate(key, authority_key, hosts))
