"""This module has the cryptography of secure aggregation, which hides each site's numbers.

A site writes its floats exactly as long integers, and adds random masks that cancel in the sum over
sites. Each pair of sites agrees on a secret by X25519. HKDF turns it into a ChaCha20 key, whose
stream one site adds and the other subtracts. The request's serial number is the nonce. The sites of
a run also share a group key, for what they tell each other through the coordinator.

The pairwise masks are those of Bonawitz et al., "Practical Secure Aggregation for
Privacy-Preserving Machine Learning" (2017), without that paper's recovery from dropouts.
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

FEWEST_SITES = 3  # Of two sites, each could subtract its own numbers from the sum.

# A float64 is a whole multiple of 2^−1074, and is below 2^1024. So scaled, it is an integer of
# 2,098 bits. An offset makes that positive, and the remaining bits hold the carries of a sum.
_SCALE = 1 << 1074
_OFFSET = 1 << 2098
BYTES_PER_NUMBER = 266

_NONCE_BYTES = 12
_PADDING = 4096  # A sealed text is a multiple of this long, so that its length says little.


@dataclass
class Masker:
    """A masker holds a site's private key for one run, and hides that site's numbers with it.

    It adds random masks that cancel in the sum over all sites. In its methods, `public_keys` has
    the public key of every site by name, including this site's.
    """

    secret: bytes
    last_exchange: int = 0  # the number of the last exchange that it masked

    @classmethod
    def generate(cls) -> "Masker":
        """Return a masker with a new random private key."""
        return cls(X25519PrivateKey.generate().private_bytes_raw())

    @property
    def public_key(self) -> str:
        """Return the public half of this site's key, in hexadecimal."""
        private_key = X25519PrivateKey.from_private_bytes(self.secret)
        return private_key.public_key().public_bytes_raw().hex()

    def mask(self, values: Array, public_keys: Mapping[str, str], exchange: int) -> bytes:
        """Return `values` hidden by random masks that cancel in the sum over all sites, as bytes.

        Each pair of sites has a mask, which one adds and the other subtracts. `exchange` numbers
        the request. It must exceed that of any earlier call, since a mask used twice can be
        removed.
        """
        everyone = set(public_keys.values())
        ours = self.public_key
        if len(everyone) < FEWEST_SITES or ours not in everyone:
            raise InputError(f"a masked sum needs this site and {FEWEST_SITES - 1} others or more")
        if exchange <= self.last_exchange:
            raise InputError("it was asked to use a mask twice")
        self.last_exchange = exchange
        size = BYTES_PER_NUMBER * values.size
        share = int.from_bytes(b"".join(map(_to_fixed_point, values.tolist())), "little")
        for theirs in everyone - {ours}:
            mask = _key_stream(self._pair_key(theirs, "mask", public_keys), exchange, size)
            share += mask if ours < theirs else -mask
        return _to_bytes(share, size)

    def _pair_key(self, theirs: str, purpose: str, public_keys: Mapping[str, str]) -> bytes:
        """Return a key that only this site and the one with the public key `theirs` can derive."""
        their_key = X25519PublicKey.from_public_bytes(bytes.fromhex(theirs))
        shared = X25519PrivateKey.from_private_bytes(self.secret).exchange(their_key)
        return _derive_key(shared, " ".join([purpose, *sorted(public_keys.values())]))

    def is_leader(self, public_keys: Mapping[str, str]) -> bool:
        """Return whether this site leads the run, which the one with the smallest public key does.

        The leader does what exactly one site must do, such as making the key that all sites share.
        """
        return self.public_key == min(public_keys.values())

    def deal_group_key(self, public_keys: Mapping[str, str]) -> dict[str, str]:
        """Make the key that all sites will share, and return it encrypted for each, by public key.

        Only the site with the smallest public key does so. The others return {}.
        """
        if not self.is_leader(public_keys):
            return {}
        group_key = ChaCha20Poly1305.generate_key()
        return {
            theirs: _encrypt(self._pair_key(theirs, "group key", public_keys), group_key)
            for theirs in public_keys.values()
        }

    def receive_group_key(
        self, public_keys: Mapping[str, str], dealt: Mapping[str, str]
    ) -> "GroupKey":
        """Return the key that all sites share, by decrypting this site's copy of it.

        One site made that key. `dealt` has its encrypted copies, by the recipients' public keys.
        """
        leader = min(public_keys.values())
        pair_key = self._pair_key(leader, "group key", public_keys)
        return GroupKey(_decrypt(pair_key, dealt[self.public_key]))


@dataclass
class GroupKey:
    """All sites of a run share this key, to hide what they tell each other from the coordinator."""

    key: bytes

    @property
    def hashing_key(self) -> bytes:
        """Return the key with which all sites hash the names of their categories.

        They can then compare their counts of a category without naming it.
        """
        return _derive_key(self.key, "hash")

    def seal(self, value: Any) -> str:
        """Encrypt a JSON value for the other sites, with padding that hides its length."""
        text = json.dumps(value).encode()
        padding = b" " * (-len(text) % _PADDING)
        return _encrypt(_derive_key(self.key, "seal"), text + padding)

    def unseal(self, sealed: str) -> Any:
        """Decrypt a JSON value that some site of the run has encrypted with `seal`."""
        return json.loads(_decrypt(_derive_key(self.key, "seal"), sealed))

    def blind(self, share: bytes, exchange: int) -> bytes:
        """Add a further random mask to one site's masked numbers, to hide the sum over all sites.

        This mask does not cancel, so only the sites, which have this key, can read that sum.
        `exchange` is the request's number, which makes each mask different.
        """
        mask = _key_stream(_derive_key(self.key, "blind"), exchange, len(share))
        return _to_bytes(int.from_bytes(share, "little") + mask, len(share))

    def unblind(self, blinded: bytes, site_count: int) -> Array:
        """Decrypt and return a sum over `site_count` sites that was hidden from the coordinator.

        `blinded` has the request's number, and then the sum with the random mask that `blind`
        added.
        """
        exchange = int.from_bytes(blinded[:_NONCE_BYTES], "little")
        total = blinded[_NONCE_BYTES:]
        mask = _key_stream(_derive_key(self.key, "blind"), exchange, len(total))
        unmasked = _to_bytes(int.from_bytes(total, "little") - mask, len(total))
        return _from_fixed_point(unmasked, site_count)


def unmask(shares: Iterable[bytes]) -> Array:
    """Add up all sites' masked numbers, so that the random masks cancel, and return the true sum.

    `shares` has what each site sent. Raise a `ValueError` if the masks do not cancel, as when one
    site's is missing or answers another request.
    """
    shares = list(shares)
    return _from_fixed_point(_add_shares(shares), len(shares))


def blinded_total(shares: Iterable[bytes], exchange: int) -> bytes:
    """Add up the sites' masked numbers, for a sum that stays encrypted until it returns to them.

    The result begins with `exchange`, the request's number, which the sites need to decrypt it.
    """
    return exchange.to_bytes(_NONCE_BYTES, "little") + _add_shares(list(shares))


def _derive_key(secret: bytes, purpose: str) -> bytes:
    """Derive a key from a secret with HKDF. Keys for different purposes are independent."""
    return HKDF(hashes.SHA256(), 32, None, f"sadmm-flwr {purpose}".encode()).derive(secret)


def _key_stream(key: bytes, exchange: int, size: int) -> int:
    """Return `size` pseudo-random bytes from ChaCha20 as one integer, to hide numbers with.

    `exchange`, the request's number, is the nonce, so that each request gets other bytes.
    """
    block_counter = bytes(4)
    nonce = block_counter + exchange.to_bytes(_NONCE_BYTES, "little")
    stream = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor().update(bytes(size))
    return int.from_bytes(stream, "little")


def _encrypt(key: bytes, data: bytes) -> str:
    """Encrypt and authenticate `data`. Return a random nonce and the ciphertext as one hex text."""
    nonce = os.urandom(_NONCE_BYTES)
    return (nonce + ChaCha20Poly1305(key).encrypt(nonce, data, None)).hex()


def _decrypt(key: bytes, encrypted: str) -> bytes:
    """Return the data that `_encrypt` has encrypted under the same key."""
    data = bytes.fromhex(encrypted)
    return ChaCha20Poly1305(key).decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], None)


def _to_fixed_point(value: float) -> bytes:
    """Return a float, scaled and shifted to a positive integer without any rounding, as bytes.

    Secure aggregation needs integers, since its random masks would not cancel exactly in floats.
    """
    numerator, denominator = value.as_integer_ratio()
    return (numerator * (_SCALE // denominator) + _OFFSET).to_bytes(BYTES_PER_NUMBER, "little")


def _from_fixed_point(total: bytes, site_count: int) -> Array:
    """Turn `total`, the sum of `site_count` sites' fixed-point numbers, into an array of floats.

    Raise a `ValueError` if a sum is out of range, since the random masks that hid each site's
    numbers have then failed to cancel.
    """
    sums = [
        int.from_bytes(total[start : start + BYTES_PER_NUMBER], "little") - site_count * _OFFSET
        for start in range(0, len(total), BYTES_PER_NUMBER)
    ]
    if any(abs(value) >= _OFFSET for value in sums):
        raise ValueError("the sites' masks do not cancel")
    return np.array([value / _SCALE for value in sums])


def _to_bytes(number: int, size: int) -> bytes:
    """Return an integer as `size` bytes, wrapping around if it is negative or too large."""
    return (number % (1 << 8 * size)).to_bytes(size, "little")


def _add_shares(shares: list[bytes]) -> bytes:
    """Add up the sites' masked numbers, with each site's bytes read as one long integer.

    The sum wraps around to the same length. Raise a `ValueError` if the lengths differ.
    """
    size = len(shares[0])
    if size % BYTES_PER_NUMBER or any(len(share) != size for share in shares):
        raise ValueError("the sites' masked sums differ in length")
    return _to_bytes(sum(int.from_bytes(share, "little") for share in shares), size)
