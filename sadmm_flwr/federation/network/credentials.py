"""A federation's folder: its certificate authority, its sites' keys, and their invitations."""

import datetime
import ipaddress
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.settings_file import read_toml

VERSION = 1  # of an invitation
LOOPBACK = "127.0.0.1"
_NAME = re.compile(r"\w[\w.-]{0,62}")
_PEM = serialization.Encoding.PEM
_YEARS = 10


def _key_text(key: ec.EllipticCurvePrivateKey) -> str:
    return key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def _read_key(text: str) -> ec.EllipticCurvePrivateKey:
    key = serialization.load_pem_private_key(text.encode(), None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError("its key is of another kind")
    return key


@dataclass(frozen=True)
class Invitation:
    """All that a site needs to join. Whoever holds it is that site."""

    site: str
    address: str
    authority: str  # the certificate that the server's must be signed by
    key: str
    version: int = VERSION

    def private_key(self) -> ec.EllipticCurvePrivateKey:
        return _read_key(self.key)

    def save(self, path: Path) -> None:
        lines = [
            f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
            for key, value in asdict(self).items()
        ]
        write_secret(path, "".join(["# An invitation for `sadmm join`. Keep it secret.\n", *lines]))

    @classmethod
    def load(cls, path: Path) -> "Invitation":
        try:
            values = read_toml(path)
            if isinstance(values.get("version"), int) and values["version"] > VERSION:
                raise ValueError("it is from a newer release; upgrade sadmm-flwr")
            invitation = validated(cls, values)
            invitation.private_key(), x509.load_pem_x509_certificate(invitation.authority.encode())
            require_site_name(invitation.site), split_address(invitation.address)
        except OSError as error:
            raise InputError(f"cannot read the invitation {path}: {error.strerror}") from None
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{path} is not a sound invitation: {printable(str(error), 200)}"
            ) from None
        return invitation


def require_site_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"a site's name has letters, digits, '_', '-' and '.', unlike {quoted(name)}"
        )
    return name


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (
        re.fullmatch(r"[A-Za-z0-9.-]+|\[[0-9a-fA-F:]+\]", host)
        and port.isdecimal()
        and 0 < int(port) < 65536
    ):
        raise InputError(f"an address has the form NAME:PORT, unlike {quoted(address)}")
    return host.strip("[]"), int(port)


class Folder:
    """The files in a federation's folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.authority, self._authority_key = path / "authority.pem", path / "authority.key"
        self.certificate, self.key = path / "server.pem", path / "server.key"

    def invitation(self, name: str) -> Path:
        return self.path / "invitations" / f"{name}.toml"

    def contact(self, name: str) -> Path:
        """When the server last heard from the site, and the site's release."""
        return self.path / "contacts" / f"{name}.json"

    def profile(self, name: str) -> Path:
        """The site's last answer to `sadmm status`."""
        return self.path / "profiles" / f"{name}.json"

    def _public_key(self, name: str) -> Path:
        return self.path / "sites" / f"{name}.pub"

    def sites(self) -> dict[str, bytes]:
        """Each site's public key. These files alone decide who is let in."""
        return {
            path.stem: path.read_bytes() for path in sorted((self.path / "sites").glob("*.pub"))
        }

    def enrol(self, name: str, address: str) -> Invitation:
        """Make a new site's key. The invitation is saved once the server knows the key."""
        key, spki = (
            ec.generate_private_key(ec.SECP384R1()),
            serialization.PublicFormat.SubjectPublicKeyInfo,
        )
        write_secret(self._public_key(name), key.public_key().public_bytes(_PEM, spki).decode())
        return Invitation(name, address, self.authority.read_text(), _key_text(key))

    def revoke(self, name: str) -> None:
        if name not in self.sites():
            raise InputError(f"the federation has no site {quoted(name)}")
        self._public_key(name).unlink()
        for path in (self.invitation(name), self.contact(name), self.profile(name)):
            path.unlink(missing_ok=True)

    def certify(self, host: str) -> None:
        """Write a new certificate for the server, and the authority if there is none yet."""
        if not self.authority.exists():
            key = ec.generate_private_key(ec.SECP384R1())
            write_secret(self._authority_key, _key_text(key))
            write_secret(self.authority, _certificate(key, key, []))
        key, signer = (
            ec.generate_private_key(ec.SECP384R1()),
            _read_key(self._authority_key.read_text()),
        )
        write_secret(self.key, _key_text(key))
        write_secret(self.certificate, _certificate(key, signer, sorted({host, LOOPBACK})))


def _certificate(
    key: ec.EllipticCurvePrivateKey, signer: ec.EllipticCurvePrivateKey, hosts: list[str]
) -> str:
    """The server's certificate for `hosts`, or the authority's own if there are none."""

    def named(text: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    def alternative(host: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ipaddress.ip_address(host))
        except ValueError:
            return x509.DNSName(host)

    issuer, now, day = (
        named("sadmm authority"),
        datetime.datetime.now(datetime.UTC),
        datetime.timedelta(1),
    )
    subject, signs = named("sadmm server") if hosts else issuer, not hosts
    builder = (
        x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + 365 * _YEARS * day,
        )
        .add_extension(x509.BasicConstraints(ca=signs, path_length=0 if signs else None), True)
        .add_extension(
            x509.KeyUsage(True, False, False, False, False, signs, signs, False, False), True
        )
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
    )
    if hosts:
        builder = builder.add_extension(
            x509.SubjectAlternativeName(list(map(alternative, hosts))), False
        )
    return builder.sign(signer, hashes.SHA256()).public_bytes(_PEM).decode()
