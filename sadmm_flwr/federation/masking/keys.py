"""This module keeps a site's keys for secure aggregation, and hides its sums with them.

The keys generate masks: random numbers that a site adds, and that cancel in the sum over sites.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr.common.arrays import Sums, flatten, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.masking.masks import GroupKey, Masker
from sadmm_flwr.flower import wire

# These are the keys of a masked request's config.
PUBLIC_KEYS = wire.PREFIX + "peers"  # every site's public key, by the site's name
EXCHANGE_NUMBER = wire.PREFIX + "number"  # It rises with each request, so no mask is used twice.
GROUP_KEY = wire.PREFIX + "group"  # the key that the sites share, encrypted for each of them
MIN_COUNT = wire.PREFIX + "least"  # the largest of the sites' rules `min_count`
BLINDED_TOTAL = wire.PREFIX + "blinded"  # a sum over the sites that only they can read

MASKED = wire.PREFIX + "masked"  # the key of a site's share in its reply
LOST_KEY = "it has restarted, and lost its key for the masks"

_RECORD_PREFIX = wire.PREFIX + "masker-"
_KEPT_KEYS = 32
_OVERFLOW = 1e300  # A mask can hide only finite numbers, so this stands for all others.


class Keyring:
    """A keyring holds a site's private keys for secure aggregation, one for each recent run.

    They are kept in `state`. Pass Flower's `context.state` if a client is made for each message.
    """

    def __init__(self, state: RecordDict | None = None) -> None:
        self._state = RecordDict() if state is None else state

    def new_public_key(self) -> str:
        """Make a key pair for secure aggregation, store the private key, and return the public one.

        If many keys are stored, the oldest are deleted.
        """
        kept = [name for name in self._state if name.startswith(_RECORD_PREFIX)]
        for name in kept[:-_KEPT_KEYS]:
            del self._state[name]
        masker = Masker.generate()
        self._save(masker)
        return masker.public_key

    def _save(self, masker: Masker) -> None:
        """Store a private key with the number of the last request that it masked.

        That number keeps the site from hiding two answers with the same random mask.
        """
        self._state[_RECORD_PREFIX + masker.public_key] = ConfigRecord(dict(vars(masker)))

    def exchange_of(self, config: Mapping[str, Any]) -> "MaskedExchange":
        """Return the object that hides this site's answer to one request, for secure aggregation.

        The request's `config` lists all sites' public keys. Raise an `InputError` if this site has
        the private key of none of them, as after a restart.
        """
        public_keys = json.loads(config[PUBLIC_KEYS])
        for public_key in public_keys.values():
            if _RECORD_PREFIX + public_key in self._state:
                stored: Any = self._state[_RECORD_PREFIX + public_key]
                return MaskedExchange(Masker(**stored), public_keys, config, self._save)
        raise InputError(LOST_KEY)


@dataclass
class MaskedExchange:
    """This object hides one site's answer to one request, for secure aggregation.

    It adds random masks that cancel in the sum over all sites. They come from this site's private
    key and from the public keys in the request.
    """

    masker: Masker
    public_keys: dict[str, str]  # of all sites, by name
    config: Mapping[str, Any]  # the request's
    save: Callable[[Masker], None]  # It stores the masker, so that a used mask stays used.

    @property
    def is_leader(self) -> bool:
        """Return whether this site leads the run, which the one with the smallest public key does.

        The leader does what exactly one site must do, such as making the key that all sites share.
        """
        return self.masker.is_leader(self.public_keys)

    def mask(self, sums: Sums) -> bytes:
        """Return `sums` plus random masks that cancel only in the total of all sites' answers.

        Values that are not finite become 1e300. The masks are recorded as used.
        """
        values = flatten(list(sums.values()))
        finite = np.nan_to_num(values, nan=_OVERFLOW, posinf=_OVERFLOW, neginf=_OVERFLOW)
        share = self.masker.mask(finite, self.public_keys, int(self.config[EXCHANGE_NUMBER]))
        self.save(self.masker)
        return share

    def deal_group_key(self) -> dict[str, str]:
        """Make the key that all sites will share, and return it encrypted for each, by public key.

        Only one site of a run, its leader, does so. The others return {}.
        """
        return self.masker.deal_group_key(self.public_keys)

    def group_key(self) -> GroupKey:
        """Return the key that all sites of the run share, decrypted from the request."""
        return self.masker.receive_group_key(self.public_keys, json.loads(self.config[GROUP_KEY]))

    def blind(self, sums: Sums) -> bytes:
        """Return `sums` masked so that the sites can read the total, but the coordinator cannot.

        The usual random masks cancel in the total over all sites. So one site adds a further mask
        that does not cancel, from a key that only the sites have.
        """
        share = self.mask(sums)
        if not self.is_leader:
            return share
        return self.group_key().blind(share, int(self.config[EXCHANGE_NUMBER]))

    def unblind(self, total: bytes, like: Sums) -> Sums:
        """Decrypt a sum over all sites that was hidden from the coordinator, and return its arrays.

        `total` is the sum of what `blind` returned at each site. The arrays get the names and
        shapes of those in `like`.
        """
        values = self.group_key().unblind(total, len(self.public_keys))
        arrays = unflatten(values, [part.shape for part in like.values()])
        return dict(zip(like, arrays, strict=True))
