"""This module runs a message strategy over a ClientApp in this process, with no start-up time."""

from collections.abc import Iterable
from typing import Any, cast

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from sadmm_flwr.federation.network.flower_internals.messages import act_as

_FIRST_NODE = 10  # The lowest ids are reserved by Flower.


class _DirectGrid:
    """This grid calls a ClientApp as soon as a message is pushed, and keeps the reply."""

    def __init__(self, app: ClientApp, count: int) -> None:
        self._app = app
        self._replies: dict[str, Message] = {}
        self._contexts = {
            node: Context(1, node, {"partition-id": index}, RecordDict(), {})
            for index, node in enumerate(range(_FIRST_NODE, _FIRST_NODE + count))
        }

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        keys = []
        for message in messages:
            node = message.metadata.dst_node_id
            key = f"{node} {message.object_id}"
            keys.append(key)
            vars(message.metadata)["_message_id"] = key
            try:
                self._replies[key] = self._app(message, self._contexts[node])
            except Exception as error:
                self._replies[key] = Message(Error(2, repr(error)), reply_to=message)
        return keys

    def pull_messages(self, keys: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in keys]

    def send_and_receive(self, messages: Iterable[Message], **_: Any) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))


def direct_grid(app: ClientApp, count: int) -> Grid:
    """Return a Grid of `count` nodes that all run `app` in this process."""
    act_as(run=1)
    return cast(Grid, _DirectGrid(app, count))
