"""A site's keys for masks, one for each run that is under way."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr.common.arrays import Sums, flatten, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.masking.masks import Group, Masker
from sadmm_flwr.flower import wire

# Keys of a request: the sites' public keys, the exchange's number, and the sealed group key.
PEERS, NUMBER, GROUP = (wire.PREFIX + key for key in ("peers", "number", "group"))
# For a query that merges cells: the fewest rows that any site allows in one, and the blinded sum.
LEAST, BLINDED = wire.PREFIX + "least", wire.PREFIX + "blinded"
MASKED = wire.PREFIX + "masked"
NO_KEY = "it has restarted, and lost its key for the masks"
_RECORD = wire.PREFIX + "masker-"
_KEPT = 32


class Keyring:
    """`state` is Flower's, for a client that is made anew for each message."""

    def __init__(self, state: RecordDict | None = None) -> None:
        self._state = RecordDict() if state is None else state

    def fresh(self) -> str:
        """A new key's public half."""
        for name in [name for name in self._state if name.startswith(_RECORD)][:-_KEPT]:
            del self._state[name]
        self._keep(masker := Masker.fresh())
        return masker.public

    def _keep(self, masker: Masker) -> None:
        self._state[_RECORD + masker.public] = ConfigRecord(dict(vars(masker)))

    def peers(self, config: Mapping[str, Any]) -> "Peers":
        keys = json.loads(config[PEERS])
        for public in keys.values():
            if _RECORD + public in self._state:
                stored: Any = self._state[_RECORD + public]
                return Peers(Masker(**stored), keys, config, self._keep)
        raise InputError(NO_KEY)


@dataclass
class Peers:
    """The sites of one masked exchange, as one of them sees them."""

    masker: Masker
    keys: dict[str, str]  # by site
    config: Mapping[str, Any]
    keep: Callable[[Masker], None]

    @property
    def leads(self) -> bool:
        return self.masker.leads(self.keys)

    def mask(self, sums: Sums) -> bytes:
        values = np.nan_to_num(flatten(list(sums.values())), nan=1e300, posinf=1e300, neginf=1e300)
        share = self.masker.mask(values, self.keys, int(self.config[NUMBER]))
        self.keep(self.masker)
        return share

    def deal_group_key(self) -> dict[str, str]:
        return self.masker.deal_group_key(self.keys)

    def group(self) -> Group:
        return self.masker.group(self.keys, json.loads(self.config[GROUP]))

    def blind(self, sums: Sums) -> bytes:
        """A share of a sum that only the sites can read. One of them adds a mask that stays."""
        share = self.mask(sums)
        return self.group().blind(share, int(self.config[NUMBER])) if self.leads else share

    def unblind(self, total: bytes, own: Sums) -> Sums:
        """All sites' sum, in the shapes of this site's part of it."""
        values = self.group().unblind(total, len(self.keys))
        return dict(zip(own, unflatten(values, [part.shape for part in own.values()]), strict=True))
