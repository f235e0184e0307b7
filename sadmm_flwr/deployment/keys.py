"""A site's keys for masks, one for each run that is under way."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr.arrays import Sums, flatten
from sadmm_flwr.deployment.masking import Masker
from sadmm_flwr.errors import InputError
from sadmm_flwr.flower import wire
from sadmm_flwr.queries.query import ANSWER, Message, layout

KEYS = "keys"  # the request for a public key
PEERS, NUMBER, MASKED = (wire.PREFIX + key for key in ("peers", "number", "masked"))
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

    def _among(self, peers: Mapping[str, str]) -> Masker:
        for public in peers.values():
            if _RECORD + public in self._state:
                stored: Any = self._state[_RECORD + public]
                return Masker(**stored)
        raise InputError(NO_KEY)

    def mask(self, sums: Sums, config: Mapping[str, Any]) -> Message:
        """The site's share of the sum over the peers that `config` names."""
        peers = json.loads(config[PEERS])
        masker = self._among(peers)
        values = np.nan_to_num(flatten(list(sums.values())), nan=1e300, posinf=1e300, neginf=1e300)
        share = masker.mask(values, peers, int(config[NUMBER]))
        self._keep(masker)
        return [], 0, {ANSWER: layout(sums), MASKED: share}
