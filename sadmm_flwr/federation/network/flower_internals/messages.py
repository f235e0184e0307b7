"""This module makes and serialises Flower's messages outside of Flower's own runtimes."""

from typing import Any

from flwr.app import Error, Message, Metadata, RecordDict
from flwr.common import serde
from flwr.common.constant import (
    SUPERLINK_NODE_ID,
)
from flwr.proto.recorddict_pb2 import RecordDict as ProtoRecordDict
from flwr.supercore.task_identity import TaskIdentity

SUPERLINK_NODE: int = SUPERLINK_NODE_ID  # the sender of a message that is from no node


def act_as(run: int, node: int = SUPERLINK_NODE) -> None:
    """Let this process make messages for a run, which otherwise only Flower's runtimes can.

    They will come from `node`, which by default is the SuperLink.
    """
    TaskIdentity.run_id = run
    TaskIdentity.node_id = node
    TaskIdentity.task_id = 0


def make_reply(body: RecordDict | Error, node: int, request_id: str) -> Message:
    """Return a message that looks like the reply of `node` to the request with the given id."""
    metadata = Metadata(0, "", node, SUPERLINK_NODE, request_id, "", 0.0, 1.0, "train")
    build: Any = Message  # Its public signatures do not take metadata.
    return build(body, metadata=metadata)


def is_from_superlink(message: Message) -> bool:
    """Return whether a reply is the SuperLink's own, as it is for a node that has gone."""
    return message.metadata.src_node_id == SUPERLINK_NODE


def serialize(content: RecordDict) -> bytes:
    """Return a message's content as the bytes of Flower's protocol buffer."""
    return serde.recorddict_to_proto(content).SerializeToString()


def deserialize(data: bytes) -> RecordDict:
    """Return the content of a message from the bytes that `serialize` wrote."""
    return serde.recorddict_from_proto(ProtoRecordDict.FromString(data))
