"""Wraps the parts of Flower that are not public: a node's connection and the SuperLink's state.

No other module imports them. tests/test_federation.py runs all of this on the real thing.
"""

import datetime
import sys
from base64 import b64decode, b64encode
from collections.abc import Callable, Collection, Mapping
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Error, Message, Metadata, RecordDict
from flwr.app.message import remove_content_from_message
from flwr.common import serde
from flwr.common.constant import (
    NOOP_ACCOUNT_NAME,
    NOOP_FLWR_AID,
    SUPERLINK_NODE_ID,
    TIMESTAMP_HEADER,
    SubStatus,
)
from flwr.proto import fleet_pb2 as fleet
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.recorddict_pb2 import RecordDict as ProtoRecordDict
from flwr.proto.run_pb2 import GetRunRequest
from flwr.supercore.constant import (
    FLEET_HTTP_PUBLIC_KEY_HEADER,
    FLEET_HTTP_SIGNATURE_HEADER,
    NOOP_FEDERATION_ID,
    TaskType,
)
from flwr.supercore.date import now
from flwr.supercore.inflatable import inflatable_protobuf_utils as calls
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import (
    inflate_object_from_contents,
    pull_and_inflate_object_from_tree,
    push_objects,
)
from flwr.supercore.primitives.asymmetric import public_key_to_bytes, sign_message
from flwr.supercore.task_identity import TaskIdentity

HEARTBEAT_SECONDS = 10.0  # the least that the SuperLink takes
_CLOCK_TOLERANCE = 3.0  # seconds; a Date header lags by up to 2, and the SuperLink allows 5
# All that a node needs. The bundle is for stock SuperNodes; `join` never asks for it.
NODE_ROUTES = frozenset(
    f"/v1/fleet/{name}"
    for name in (
        *("activate-node", "deactivate-node", "send-node-heartbeat", "get-run", "get-fab"),
        *(
            "pull-messages",
            "pull-object",
            "confirm-message-received",
            "push-messages",
            "push-object",
        ),
    )
)


def act_as(run: int, node: int = SUPERLINK_NODE_ID) -> None:
    """Let this process make messages, which otherwise only Flower's own runtimes can."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = run, node, 0


def reply(body: RecordDict | Error, node: int, request: str) -> Message:
    """A reply from `node` to the message whose id is `request`."""
    build: Any = Message
    return build(body, metadata=Metadata(0, "", node, 1, request, "", 0.0, 1.0, "train"))


def serialize(content: RecordDict) -> bytes:
    return serde.recorddict_to_proto(content).SerializeToString()


def deserialize(data: bytes) -> RecordDict:
    return serde.recorddict_from_proto(ProtoRecordDict.FromString(data))


class _Signer:
    """Signs each request with the node's key and the time, as Flower's own interceptor does.

    The SuperLink answers 401 if the time is over 5 s ahead of its own, or 305 s behind. The request
    is then signed again by the answer's Date header, so a second 401 is about the key.
    """

    def __init__(self, key: ec.EllipticCurvePrivateKey, headers: Mapping[str, str]) -> None:
        public = b64encode(public_key_to_bytes(key.public_key())).decode()
        self._key, self._headers = key, {**headers, FLEET_HTTP_PUBLIC_KEY_HEADER: public}
        self.ahead = 0.0  # the seconds by which this machine's clock is ahead of the server's

    def intercept(self, context: Any, send: Callable[[Any], httpx.Response]) -> httpx.Response:
        signed_ahead = self._sign(context.request)
        response = send(context)
        if response.status_code == 401 and "date" in response.headers:
            ahead = (now() - parsedate_to_datetime(response.headers["date"])).total_seconds()
            if abs(ahead - signed_ahead) > _CLOCK_TOLERANCE:
                self.ahead = ahead
                self._sign(context.request)
                return send(context)
        return response

    def _sign(self, request: httpx.Request) -> float:
        """Returns the correction that it applied, which another thread may change."""
        ahead = self.ahead
        time = (now() - datetime.timedelta(seconds=ahead)).isoformat()
        signature = b64encode(sign_message(self._key, time.encode())).decode()
        request.headers.update(self._headers)
        request.headers.update({TIMESTAMP_HEADER: time, FLEET_HTTP_SIGNATURE_HEADER: signature})
        return ahead


class NodeConnection:
    """A SuperNode's calls to the SuperLink, each with `headers`. They raise httpx's errors."""

    def __init__(
        self,
        address: str,
        authority: bytes,
        key: ec.EllipticCurvePrivateKey,
        headers: Mapping[str, str],
    ) -> None:
        from flwr.supernode import fleet_http_connection as stock

        names: Any = stock
        self._signer = _Signer(key, headers)
        interceptors = [
            names.RuntimeVersionHttpInterceptor(component_name="SuperNode"),
            self._signer,
        ]
        self._client = names.FleetHttpClient.from_server_address(
            address, False, authority, interceptors=interceptors
        )
        self._public, self._node = public_key_to_bytes(key.public_key()), Node()

    @property
    def clock_ahead(self) -> float:
        """Seconds that this clock is ahead of the server's, or 0 while the server accepts it."""
        return self._signer.ahead

    def close(self) -> None:
        self._client.close()

    def activate(self) -> int:
        request = fleet.ActivateNodeRequest(
            public_key=self._public, heartbeat_interval=HEARTBEAT_SECONDS
        )
        self._node = Node(node_id=self._client.ActivateNode(request).node_id)
        return self._node.node_id

    def deactivate(self, node: int) -> None:
        self._client.DeactivateNode(fleet.DeactivateNodeRequest(node_id=node))

    def beat(self) -> bool:
        request = SendNodeHeartbeatRequest(node=self._node, heartbeat_interval=HEARTBEAT_SECONDS)
        return bool(self._client.SendNodeHeartbeat(request).success)

    def run_config(self, run: int) -> dict[str, Any]:
        """The values that `flwr run -c` set, without the defaults in the bundle."""
        found = self._client.GetRun(GetRunRequest(node=self._node, run_id=run)).run
        return dict(serde.run_from_proto(found).override_config)

    def pull(self) -> Message | None:
        found = self._client.PullMessages(fleet.PullMessagesRequest(node=self._node))
        if not found.messages_list:
            return None
        about, client = found.messages_list[0].metadata, self._client
        message = pull_and_inflate_object_from_tree(
            found.message_object_trees[0],
            calls.make_pull_object_fn_protobuf(client.PullObject, self._node, about.run_id),
            calls.make_confirm_message_received_fn_protobuf(
                client.ConfirmMessageReceived, self._node, about.run_id
            ),
            return_type=Message,
            initial_backoff=0.02,
            max_time=60,
        )
        vars(message.metadata)["_message_id"] = about.message_id
        return message

    def push(self, reply: Message, asked: Message) -> None:
        # By this machine's clock the reply might seem expired, so it takes its request's times.
        reply.metadata.created_at, reply.metadata.ttl = (
            asked.metadata.created_at,
            asked.metadata.ttl,
        )
        with no_object_id_recompute():
            vars(reply.metadata)["_message_id"] = reply.object_id
            request = fleet.PushMessagesRequest(
                node=self._node,
                messages_list=[serde.message_to_proto(remove_content_from_message(reply))],
                message_object_trees=[get_object_tree(reply)],
                clientapp_runtime_list=[0.0],
            )
            answer, run = self._client.PushMessages(request), reply.metadata.run_id
            push = calls.make_push_object_fn_protobuf(
                self._client.PushObject, self._node, run, answer.session_id
            )
            push_objects(
                get_all_nested_objects(reply),
                push,
                object_ids_to_push=set(answer.objects_to_push),
                keep_objects=True,
            )


class SuperLink:
    """Flower's SuperLink as an ASGI app in this process, with `flower-superlink`'s arguments."""

    def __init__(self, arguments: list[str]) -> None:
        from importlib import import_module

        from flwr.superlink.main import create_app

        command = import_module("flwr.superlink.cli.flower_superlink")
        own, sys.argv = sys.argv, ["flower-superlink", *arguments]
        try:
            config = command._parse_superlink_lifespan_config()
        finally:
            sys.argv = own
        self.app = create_app(config, command.SuperLinkLifespan)
        self.state = self.app.state.linkstate_factory.state()

    def register(self, key: ec.EllipticCurvePublicKey) -> int:
        public = public_key_to_bytes(key)
        return int(
            self.state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, public, HEARTBEAT_SECONDS)
        )

    def node_of(self, headers: Mapping[bytes, bytes]) -> int | None:
        """The node whose key a request names, if any. Flower then checks its signature."""
        try:
            public = b64decode(headers.get(FLEET_HTTP_PUBLIC_KEY_HEADER.encode(), b""))
        except ValueError:
            return None
        return self.state.get_node_id_by_public_key(public)

    def revoke(self, node: int) -> None:
        self.state.delete_node(NOOP_FLWR_AID, node)

    def online(self) -> dict[int, str]:
        """The nodes, each with when it last connected."""
        nodes = self.state.get_node_info(statuses=["online"])
        return {node.node_id: node.last_activated_at for node in nodes}


class Run:
    """A run without a bundle, whose messages go straight into the SuperLink's state."""

    def __init__(self, link: SuperLink) -> None:
        self._state, self._store = link.state, link.state.object_store
        while True:
            self.id = self._state.create_run(
                None, None, None, {}, NOOP_FEDERATION_ID, None, NOOP_FLWR_AID, TaskType.SERVER_APP
            )
            self._task = self._state.get_run_info(run_ids=[self.id])[0].primary_task_id
            if self._state.claim_task(self._task):  # unless Flower's executor was quicker
                break
        self._state.activate_task(self._task)
        self._arrived: dict[str, Message] = {}

    def keep_alive(self) -> None:
        self._state.acknowledge_task_heartbeat(self._task)

    def finish(self) -> None:
        self._state.finish_task(self._task, SubStatus.COMPLETED, "")
        self._store.delete_objects_in_run(self.id)

    def push(self, message: Message) -> str | None:
        """The message's id, or None if its node is gone."""
        with no_object_id_recompute():
            key = vars(message.metadata)["_message_id"] = message.object_id
            session = self._state.start_session(self.id)
            stored, lacking = self._state.store_message_and_object_tree(
                remove_content_from_message(message), get_object_tree(message), session
            )
            objects = get_all_nested_objects(message)
            for name in lacking if stored else ():
                self._state.store_object(self.id, session, name, objects[name].deflate())
        return key if stored else None

    def pull(self, keys: Collection[str]) -> dict[str, Message]:
        """The replies that have come in whole, by the id of their request."""
        if wanted := set(keys) - self._arrived.keys():
            replies = self._state.get_message_res(message_ids=wanted, run_id=self.id)
            self._arrived |= {reply.metadata.reply_to_message_id: reply for reply in replies}
        whole = {}
        for key in self._arrived.keys() & set(keys):
            reply = self._arrived[key]
            if reply.metadata.src_node_id != SUPERLINK_NODE_ID:  # its own errors have no parts
                tree = self._store.get_object_tree(reply.metadata.message_id)
                parts = {
                    t.object_id: self._store.get(t.object_id) for t in iterate_object_tree(tree)
                }
                if not all(parts.values()):
                    continue
                found = inflate_object_from_contents(tree.object_id, parts)
                assert isinstance(found, Message)
                reply = found
            self._store.delete(self._arrived.pop(key).metadata.message_id)
            whole[key] = reply
        self._state.delete_messages(message_ins_ids=set(whole))
        return whole
