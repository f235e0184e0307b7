"""Pairwise masks that cancel in a sum, on integers that hold every float64 exactly.

Each pair of sites agrees on a secret by X25519. HKDF turns it into a ChaCha20 key, whose stream one
site adds and the other subtracts. The exchange's number is the nonce.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError

FEWEST_SITES = 3
# A float64 is a whole multiple of 2^−1074 below 2^1024. The rest is room for sign and carries.
_UNIT, _BIAS, WIDTH = 1 << 1074, 1 << 2098, 266


@dataclass
class Masker:
    """A site's key for one run."""

    secret: bytes
    last: int = 0  # the number of the last exchange that it masked

    @classmethod
    def fresh(cls) -> "Masker":
        return cls(X25519PrivateKey.generate().private_bytes_raw())

    @property
    def public(self) -> str:
        return (
            X25519PrivateKey.from_private_bytes(self.secret).public_key().public_bytes_raw().hex()
        )

    def mask(self, values: Array, peers: Mapping[str, str], number: int) -> bytes:
        """`peers` has every site's public key, this one's too."""
        keys, own = set(peers.values()), self.public
        if len(keys) < FEWEST_SITES or own not in keys:
            raise InputError(f"a masked sum needs this site and {FEWEST_SITES - 1} others or more")
        if number <= self.last:
            raise InputError("it was asked to use a mask twice")
        self.last, size = number, WIDTH * values.size
        total = int.from_bytes(b"".join(map(_fixed, values.tolist())), "little")
        for peer in keys - {own}:
            stream = int.from_bytes(self._stream(peer, sorted(keys), number, size), "little")
            total += stream if own < peer else -stream
        return (total % (1 << 8 * size)).to_bytes(size, "little")

    def _stream(self, peer: str, everyone: list[str], number: int, size: int) -> bytes:
        theirs = X25519PublicKey.from_public_bytes(bytes.fromhex(peer))
        shared = X25519PrivateKey.from_private_bytes(self.secret).exchange(theirs)
        purpose = " ".join(["sadmm-flwr mask", *everyone]).encode()
        key = HKDF(hashes.SHA256(), 32, None, purpose).derive(shared)
        nonce = bytes(4) + number.to_bytes(12, "little")  # the first four count the blocks
        return Cipher(algorithms.ChaCha20(key, nonce), None).encryptor().update(bytes(size))


def _fixed(value: float) -> bytes:
    above, below = value.as_integer_ratio()
    return (above * (_UNIT // below) + _BIAS).to_bytes(WIDTH, "little")


def unmask(shares: Iterable[bytes]) -> Array:
    """The sum, rounded once. ValueError unless these are all sites' shares of one exchange."""
    shares = list(shares)
    size = len(shares[0])
    if size % WIDTH or any(len(share) != size for share in shares):
        raise ValueError("the sites' masked sums differ in length")
    total = sum(int.from_bytes(share, "little") for share in shares) % (1 << 8 * size)
    data, bias = total.to_bytes(size, "little"), len(shares) * _BIAS
    sums = [int.from_bytes(data[at : at + WIDTH], "little") - bias for at in range(0, size, WIDTH)]
    if any(abs(value) >= _BIAS for value in sums):
        raise ValueError("the sites' masks do not cancel")
    return np.array([value / _UNIT for value in sums])
