"""A site's side of `--secure`: whatever is a number leaves as its share of a masked sum."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from flwr.app import ConfigRecord
from flwr.common import NDArrays

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.deployment.masking import Masker
from sadmm_flwr.errors import InputError
from sadmm_flwr.exchange import IDENTIFY, MODEL, PROBE, Reply, Request
from sadmm_flwr.fitting.site import ANSWER, JOB, SUMMARIZE, SUMS, TASK, Metrics, TableSite
from sadmm_flwr.flower import wire
from sadmm_flwr.methods.method import Traits
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import without_small_counts

KEYS, OUTLINE, MOMENTS = "keys", "outline", "moments"
PEERS, NUMBER, COLUMNS, MASKED = (wire.PREFIX + k for k in ("peers", "number", "columns", "masked"))
NO_KEY = "it has restarted, and lost its key for the masks"
# What a training round's vector starts with. The gradient and the Hessian follow.
ROUND_FIELDS = ("unusable", "rows", "fingerprint", "seconds", "loss", "gaining", "losing")
_STATE = wire.PREFIX + "masker"


class MaskedSite(TableSite):
    _masker: Masker | None = None

    def fit(self, parameters: NDArrays, config: Metrics) -> tuple[NDArrays, int, Metrics]:
        task, answer = config.get(TASK), dict[str, Any]()
        if task == KEYS:
            self._keep(masker := Masker.fresh())
            answer[ANSWER] = masker.public
        elif task == OUTLINE:
            answer[ANSWER] = json.dumps(
                asdict(_outline(self.summary(json.loads(str(config[JOB])))))
            )
        elif PEERS in config:
            masker = self._recall()
            peers = json.loads(str(config[PEERS]))
            if masker.public not in peers.values():
                raise InputError(NO_KEY)
            values = self._values(parameters, config, answer)
            values = np.nan_to_num(values, nan=1e300, posinf=1e300, neginf=1e300)
            answer[MASKED] = masker.mask(values, peers, int(config[NUMBER]))
            self._keep(masker)
        else:
            return super().fit(parameters, config)
        return [], 0, answer | {wire.SITE: self.site}

    def _keep(self, masker: Masker) -> None:
        self._masker = masker
        if self.context is not None:
            self.context.state[_STATE] = ConfigRecord(asdict(masker))

    def _recall(self) -> Masker:
        if self.context is not None and _STATE in self.context.state:
            stored: Any = self.context.state[_STATE]
            return Masker(**stored)
        if self._masker is None:
            raise InputError(NO_KEY)
        return self._masker

    def _values(self, parameters: NDArrays, config: Metrics, public: dict[str, Any]) -> Array:
        task = config.get(TASK)
        if task == MOMENTS:
            summary = self.summary(json.loads(str(config[JOB])))
            return _moments(summary, json.loads(str(config[COLUMNS])), self.site)
        request = wire.decode(Request, config)
        if task == SUMMARIZE or (
            task is None and request.get("step") not in (MODEL, PROBE, IDENTIFY)
        ):
            raise InputError("only newton's replies can be masked")
        _, rows, metrics = super().fit(parameters, config)
        if task is not None:
            return np.frombuffer(metrics[SUMS], dtype="<f8")  # type: ignore[arg-type]
        reply, size = (
            Reply(np.zeros(0), rows, **wire.decode(Reply, metrics)),
            flatten(parameters).size,
        )
        if reply.error:
            raise InputError(reply.error)
        public[ANSWER] = json.dumps(asdict(Traits.of([reply])))
        values = np.zeros(len(ROUND_FIELDS) + size + (reply.step == MODEL) * size * (size + 1) // 2)
        known = [reply.loss is None, *(getattr(reply, name) or 0 for name in ROUND_FIELDS[1:])]
        found = flatten([known, *(a for a in (reply.gradient, reply.hessian) if a is not None)])
        values[: found.size] = found
        return values


def _outline(summary: Summary) -> Summary:
    """What cannot be summed: the names of the columns and levels, and the kinds of the columns."""
    columns = [
        replace(
            column,
            present=int(column.present > 0 and not column.binary),
            missing=0,
            mean=0.0,
            squares=0.0,
            counts=column.counts and dict.fromkeys(column.counts, 0),
        )
        for column in summary.columns
    ]
    notes = [without_small_counts(note, None) for note in summary.notes]
    return replace(summary, columns=columns, notes=notes, dropped=0)


def _moments(summary: Summary, wanted: list[dict[str, Any]], site: str) -> Array:
    """The dropped rows; then each column's values, gaps, sum, centred squares and levels."""
    columns, values = (
        {column.position: column for column in summary.columns},
        [float(max(summary.dropped, 0))],
    )
    for item in wanted:
        own = columns[item["positions"][site]]
        present = own.present if own.numeric or item["words"] is not None else 0
        squares = own.squares + present * (own.mean - item["center"]) ** 2
        values += [present, own.missing + own.present - present, present * own.mean, squares]
        values += [own.levels().get(word, 0) for word in item["words"] or ()]
    return np.array(values)
