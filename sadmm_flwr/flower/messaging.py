"""Sending on a Grid: prompt polling, and the records that a `NumPyClient` expects.

Flower does not document the record keys below; tests/test_flower_internals.py fails if they move.
"""

import logging
import math
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import wire

FIT, EVALUATE = "fit", "evaluate"
OURS = "sadmm"  # the ConfigRecord that only a `SADMMClient` and the strategy read
ROWS = wire.PREFIX + "rows"  # in it, whatever the strategy's weighted_by_key
_NO_ARRAYS = "_empty"
_TOO_LARGE = "it is too large (HTTP 413), so use a smaller model, or sadmm in place of newton"
_POLL_SECONDS = (0.005, 0.2)


@dataclass
class Unpacked:
    tensors: list[bytes]
    rows: Any
    metrics: dict[str, Any]


def numpy_client_records(
    call: str, arrays: Iterable[Array | FlowerArray], config: Mapping[str, Any]
) -> dict[str, Any]:
    """The records that make a `NumPyClient` run `fit` or `evaluate`."""
    scalars = {key: value for key, value in config.items() if not isinstance(value, list)}
    packed = (array if isinstance(array, FlowerArray) else FlowerArray(array) for array in arrays)
    record = ArrayRecord({str(index): array for index, array in enumerate(packed)})
    return {f"{call}ins.parameters": record, f"{call}ins.config": ConfigRecord(scalars)}


def from_numpy_client(call: str, content: RecordDict) -> Unpacked | None:
    """What a `NumPyClient` returned, or None if the reply is from another kind of client."""
    if f"{call}res.status" not in content:
        return None
    status = content.config_records[f"{call}res.status"]
    if status["code"]:
        raise ValueError(str(status["message"]))
    metrics: dict[str, Any] = dict(content.config_records[f"{call}res.metrics"])
    rows = content.metric_records[f"{call}res.num_examples"]["num_examples"]
    if call == EVALUATE:
        return Unpacked([], rows, dict(content.metric_records["evaluateres.loss"]) | metrics)
    arrays = content.array_records["fitres.parameters"]
    return Unpacked([a.data for name, a in arrays.items() if name != _NO_ARRAYS], rows, metrics)


def sign(content: RecordDict, site: str) -> None:
    """Make a `NumPyClient`'s fit reply that of `site`, whatever it calls itself."""
    if "fitres.metrics" in content.config_records:
        content.config_records["fitres.metrics"][wire.SITE] = site


class _TooLarge(logging.Handler):
    """The Grid logs an HTTP 413 and returns an empty list, as if nothing had come."""

    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage().lower()
        self.seen |= record.thread == threading.get_ident() and "too large" in text


class Post:
    """Sends messages and collects the replies, without Flower's pause of 3 s between polls.

    No node is asked twice: it handles one message at a time, so a repeat would only delay it.
    """

    def __init__(self, grid: Grid, timeout: float, patience: float = math.inf) -> None:
        """Once the nodes' pace is known, a far slower one is left after `patience` seconds."""
        self._grid, self._timeout, self._patience = grid, timeout, patience
        self._slowest: float | None = None
        self.refused: dict[int, str] = {}  # by node, why the last exchange did not reach it

    def exchange(
        self, messages: Iterable[Message], doubtful: Iterable[int] = ()
    ) -> dict[int, Message]:
        """The reply of each node that answers in time. `doubtful` ones hold nobody up for long."""
        self.refused, watch = {}, _TooLarge(logging.ERROR)
        logging.getLogger("flwr").addHandler(watch)
        try:
            return self._collect(self._push(messages), set(doubtful), watch)
        finally:
            logging.getLogger("flwr").removeHandler(watch)

    def _push(self, messages: Iterable[Message]) -> dict[str, int]:
        sent = {}
        for message in messages:  # one at a time, because one that is refused yields no id
            node = message.metadata.dst_node_id
            message.metadata.ttl = self._timeout  # or a slow site would never clear its backlog
            if keys := list(filter(None, self._grid.push_messages([message]))):
                sent[keys[0]] = node
            elif node in self._grid.get_node_ids():
                self.refused[node] = f"the SuperLink refused the request; {_TOO_LARGE}"
        return sent

    def _collect(
        self, sent: dict[str, int], doubtful: set[int], watch: _TooLarge
    ) -> dict[int, Message]:
        replies: dict[int, Message] = {}
        started, pause, singly = time.monotonic(), _POLL_SECONDS[0], False
        while sent:
            for keys in [[key] for key in sent] if singly else [list(sent)]:
                watch.seen = False
                for reply in self._grid.pull_messages(keys):
                    if (node := sent.pop(reply.metadata.reply_to_message_id, None)) is not None:
                        replies[node] = reply
                        if not reply.has_error():
                            self._slowest = max(self._slowest or 0, time.monotonic() - started)
                if watch.seen and len(keys) == 1:
                    self.refused[sent.pop(keys[0])] = (
                        f"the SuperLink refused the reply; {_TOO_LARGE}"
                    )
                singly |= watch.seen
            limit = self._timeout
            if self._slowest is not None:
                patience = 1.0 if replies and doubtful >= set(sent.values()) else self._patience
                limit = min(limit, max(patience, 3 * self._slowest))
            if not sent or time.monotonic() - started >= limit:
                break
            time.sleep(pause)
            pause = min(1.3 * pause, _POLL_SECONDS[1])
        return replies
