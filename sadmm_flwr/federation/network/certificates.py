"""This module makes the keys and X.509 certificates with which sites verify the server over TLS.

Each federation has its own certificate authority, which signs the server's certificate.
"""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PrivateKey = ec.EllipticCurvePrivateKey

_PEM = serialization.Encoding.PEM
_DAY = datetime.timedelta(days=1)
_VALID_FOR = 10 * 365 * _DAY
_AUTHORITY = "sadmm authority"


def new_key() -> PrivateKey:
    """Return a new private key on the elliptic curve P-384."""
    return ec.generate_private_key(ec.SECP384R1())


def private_pem(key: PrivateKey) -> str:
    """Return a private key as unencrypted PEM text."""
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(_PEM, form, serialization.NoEncryption()).decode()


def public_pem(key: PrivateKey) -> str:
    """Return the public half of a private key as PEM text."""
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(_PEM, form).decode()


def read_private_key(pem: str) -> PrivateKey:
    """Return the key in a PEM text. Raise a `ValueError` unless it is an elliptic curve's."""
    key = serialization.load_pem_private_key(pem.encode(), None)
    if not isinstance(key, PrivateKey):
        raise ValueError("its key is not an elliptic-curve key")
    return key


def authority_certificate(key: PrivateKey) -> str:
    """Return the self-signed certificate of the federation's own certificate authority, as PEM."""
    return _sign(_unsigned(_AUTHORITY, key, key, is_authority=True), key)


def server_certificate(key: PrivateKey, authority_key: PrivateKey, hosts: list[str]) -> str:
    """Return the server's certificate for these names or IP addresses, signed by the authority."""
    names = x509.SubjectAlternativeName([_general_name(host) for host in hosts])
    builder = _unsigned("sadmm server", key, authority_key, is_authority=False)
    return _sign(builder.add_extension(names, critical=False), authority_key)


def _unsigned(
    subject: str, key: PrivateKey, authority_key: PrivateKey, is_authority: bool
) -> x509.CertificateBuilder:
    """Return an X.509 certificate for `subject` and `key`, which `authority_key` has yet to sign.

    It is valid for ten years, and from yesterday to allow for slow clocks.
    """
    now = datetime.datetime.now(datetime.UTC)
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    authority_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
    return (
        x509.CertificateBuilder(
            issuer_name=_common_name(_AUTHORITY),
            subject_name=_common_name(subject),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - _DAY,
            not_valid_after=now + _VALID_FOR,
        )
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(key_id, critical=False)
        .add_extension(authority_id, critical=False)
    )


def _sign(builder: x509.CertificateBuilder, key: PrivateKey) -> str:
    """Sign a certificate with `key`, and return it as PEM text."""
    return builder.sign(key, hashes.SHA256()).public_bytes(_PEM).decode()


def _common_name(text: str) -> x509.Name:
    """Return the X.509 name whose only attribute is the common name `text`."""
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    """Return a host as a certificate lists it, which is as an IP address or as a DNS name."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
