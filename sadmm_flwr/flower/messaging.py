"""Sending on a Grid: prompt polling, and the records that a `NumPyClient` expects.

This is the only module that relies on names which Flower does not document: the record keys below.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from sadmm_flwr.arrays import Array

FIT, EVALUATE = "fit", "evaluate"
_NO_ARRAYS = "_empty"
_POLL_SECONDS = (0.005, 0.2)


@dataclass
class Unpacked:
    tensors: list[bytes]
    rows: Any
    metrics: dict[str, Any]


def numpy_client_records(
    call: str, arrays: Sequence[Array], config: Mapping[str, Any]
) -> dict[str, Any]:
    """The records that make a `NumPyClient` run `fit` or `evaluate`."""
    scalars = {key: value for key, value in config.items() if not isinstance(value, list)}
    record = ArrayRecord({str(index): FlowerArray(array) for index, array in enumerate(arrays)})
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


def exchange(grid: Grid, messages: Iterable[Message], timeout: float) -> dict[int, Message]:
    """The reply of each node that answers within `timeout`.

    Flower's own loop sleeps 3 s between polls. Here the pause starts short and grows. A node that
    is silent for half the time is asked again, since a restart loses the message it was working on.
    """
    pending = {message.metadata.dst_node_id: message for message in messages}
    replies: dict[int, Message] = {}
    sent: dict[str, int] = {}
    started, pause, asked_again = time.monotonic(), _POLL_SECONDS[0], False

    def push(message: Message) -> None:
        message.metadata.ttl = timeout  # or a slow site would work through a backlog for ever
        # One at a time, because a node that has just left yields no id.
        for key in filter(None, grid.push_messages([message])):
            sent[key] = message.metadata.dst_node_id

    for message in pending.values():
        push(message)
    while waiting := [key for key, node in sent.items() if node in pending]:
        for reply in grid.pull_messages(waiting):
            node = sent.get(reply.metadata.reply_to_message_id)
            if node is not None and node in pending:
                del pending[node]
                replies[node] = reply
        elapsed = time.monotonic() - started
        if not pending or elapsed >= timeout:
            break
        if elapsed >= timeout / 2 and not asked_again:
            asked_again = True
            for node, message in pending.items():
                push(Message(message.content, node, message.metadata.message_type))
        time.sleep(pause)
        pause = min(1.3 * pause, _POLL_SECONDS[1])
    return replies
