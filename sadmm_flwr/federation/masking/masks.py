"""Pairwise masks that cancel in a sum, on integers that hold every float64 exactly.

Each pair of sites agrees on a secret by X25519. HKDF turns it into a ChaCha20 key, whose stream one
site adds and the other subtracts. The exchange's number is the nonce. The sites of a run also share
a group key, for what they tell each other through the coordinator.
"""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError

FEWEST_SITES = 3
# A float64 is a whole multiple of 2^−1074 below 2^1024. The rest is room for sign and carries.
_UNIT, _BIAS, WIDTH = 1 << 1074, 1 << 2098, 266
_NONCE = 12  # bytes
_PADDED = 4096  # so that a sealed message's length says little of its content


@dataclass
class Masker:
    """A site's key for one run. `peers` has every site's public key, this one's too."""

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
        keys, own = set(peers.values()), self.public
        if len(keys) < FEWEST_SITES or own not in keys:
            raise InputError(f"a masked sum needs this site and {FEWEST_SITES - 1} others or more")
        if number <= self.last:
            raise InputError("it was asked to use a mask twice")
        self.last, size = number, WIDTH * values.size
        total = int.from_bytes(b"".join(map(_fixed, values.tolist())), "little")
        for peer in keys - {own}:
            stream = _stream(self._shared(peer, "mask", peers), number, size)
            total += stream if own < peer else -stream
        return _wrapped(total, size)

    def _shared(self, peer: str, purpose: str, peers: Mapping[str, str]) -> bytes:
        theirs = X25519PublicKey.from_public_bytes(bytes.fromhex(peer))
        shared = X25519PrivateKey.from_private_bytes(self.secret).exchange(theirs)
        return _derived(shared, " ".join([purpose, *sorted(peers.values())]))

    def leads(self, peers: Mapping[str, str]) -> bool:
        return self.public == min(peers.values())

    def deal_group_key(self, peers: Mapping[str, str]) -> dict[str, str]:
        """From the leading site, a new key sealed for each site's public key."""
        key, everyone = ChaCha20Poly1305.generate_key(), peers.values() if self.leads(peers) else ()
        return {peer: _sealed(self._shared(peer, "group key", peers), key) for peer in everyone}

    def group(self, peers: Mapping[str, str], dealt: Mapping[str, str]) -> "Group":
        shared = self._shared(min(peers.values()), "group key", peers)
        return Group(_unsealed(shared, dealt[self.public]))


@dataclass
class Group:
    """What the sites of a run can read, and the coordinator cannot."""

    key: bytes

    @property
    def hashing_key(self) -> bytes:
        return _derived(self.key, "hash")

    def seal(self, value: Any) -> str:
        text = json.dumps(value).encode()
        return _sealed(_derived(self.key, "seal"), text + b" " * (-len(text) % _PADDED))

    def unseal(self, sealed: str) -> Any:
        return json.loads(_unsealed(_derived(self.key, "seal"), sealed))

    def blind(self, share: bytes, number: int) -> bytes:
        stream = _stream(_derived(self.key, "blind"), number, len(share))
        return _wrapped(int.from_bytes(share, "little") + stream, len(share))

    def unblind(self, numbered: bytes, sites: int) -> Array:
        """The sum from what `blinded_total` made of the shares."""
        number, total = int.from_bytes(numbered[:_NONCE], "little"), numbered[_NONCE:]
        stream = _stream(_derived(self.key, "blind"), number, len(total))
        return _floats(_wrapped(int.from_bytes(total, "little") - stream, len(total)), sites)


def unmask(shares: Iterable[bytes]) -> Array:
    """The sum, rounded once. ValueError unless these are all sites' shares of one exchange."""
    shares = list(shares)
    return _floats(_total(shares), len(shares))


def blinded_total(shares: Iterable[bytes], number: int) -> bytes:
    return number.to_bytes(_NONCE, "little") + _total(list(shares))


def _derived(secret: bytes, purpose: str) -> bytes:
    return HKDF(hashes.SHA256(), 32, None, f"sadmm-flwr {purpose}".encode()).derive(secret)


def _stream(key: bytes, number: int, size: int) -> int:
    nonce = bytes(4) + number.to_bytes(_NONCE, "little")  # the first four count the blocks
    stream = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor().update(bytes(size))
    return int.from_bytes(stream, "little")


def _sealed(key: bytes, data: bytes) -> str:
    nonce = os.urandom(_NONCE)
    return (nonce + ChaCha20Poly1305(key).encrypt(nonce, data, None)).hex()


def _unsealed(key: bytes, sealed: str) -> bytes:
    data = bytes.fromhex(sealed)
    return ChaCha20Poly1305(key).decrypt(data[:_NONCE], data[_NONCE:], None)


def _fixed(value: float) -> bytes:
    above, below = value.as_integer_ratio()
    return (above * (_UNIT // below) + _BIAS).to_bytes(WIDTH, "little")


def _wrapped(total: int, size: int) -> bytes:
    return (total % (1 << 8 * size)).to_bytes(size, "little")


def _total(shares: list[bytes]) -> bytes:
    size = len(shares[0])
    if size % WIDTH or any(len(share) != size for share in shares):
        raise ValueError("the sites' masked sums differ in length")
    return _wrapped(sum(int.from_bytes(share, "little") for share in shares), size)


def _floats(total: bytes, sites: int) -> Array:
    starts, bias = range(0, len(total), WIDTH), sites * _BIAS
    sums = [int.from_bytes(total[at : at + WIDTH], "little") - bias for at in starts]
    if any(abs(value) >= _BIAS for value in sums):
        raise ValueError("the sites' masks do not cancel")
    return np.array([value / _UNIT for value in sums])
