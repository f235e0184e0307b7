"""This module makes a SuperNode's calls to the SuperLink, for `sadmm join`."""

import datetime
from base64 import b64encode
from collections.abc import Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common import serde
from flwr.common.constant import (
    TIMESTAMP_HEADER,
)
from flwr.proto import fleet_pb2 as fleet
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.run_pb2 import GetRunRequest
from flwr.supercore.constant import (
    FLEET_HTTP_PUBLIC_KEY_HEADER,
    FLEET_HTTP_SIGNATURE_HEADER,
)
from flwr.supercore.date import now
from flwr.supercore.inflatable import inflatable_protobuf_utils as calls
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import (
    pull_and_inflate_object_from_tree,
    push_objects,
)
from flwr.supercore.primitives.asymmetric import public_key_to_bytes, sign_message

HEARTBEAT_SECONDS = 10.0  # This is the shortest interval that the SuperLink accepts.
_CLOCK_TOLERANCE = 3.0  # A Date header lags by up to 2 seconds, and the SuperLink allows 5.


class _Signer:
    """A signer signs each HTTP request with the node's key and the time, as Flower's own does.

    The SuperLink answers 401 if that time is over 5 s ahead of its own, or 305 s behind. The
    request is then signed again with the time in the answer's Date header, so a second 401 means
    that the key is refused.
    """

    def __init__(self, key: ec.EllipticCurvePrivateKey, headers: Mapping[str, str]) -> None:
        public_key = b64encode(public_key_to_bytes(key.public_key())).decode()
        self._key = key
        self._headers = {**headers, FLEET_HTTP_PUBLIC_KEY_HEADER: public_key}
        self.clock_ahead = 0.0  # the seconds by which this machine's clock is ahead of the server's

    def intercept(self, context: Any, send: Callable[[Any], httpx.Response]) -> httpx.Response:
        """Sign and send a request. Repeat it with the server's time if the clocks disagree."""
        correction = self._sign(context.request)
        response = send(context)
        if response.status_code == 401 and "date" in response.headers:
            ahead = (now() - parsedate_to_datetime(response.headers["date"])).total_seconds()
            if abs(ahead - correction) > _CLOCK_TOLERANCE:
                self.clock_ahead = ahead
                self._sign(context.request)
                return send(context)
        return response

    def _sign(self, request: httpx.Request) -> float:
        """Add the node's public key, the time and a signature of that time to a request's headers.

        The time is adjusted to the server's clock. Return the seconds that were subtracted for
        that.
        """
        correction = self.clock_ahead  # Another thread may change the attribute meanwhile.
        time = (now() - datetime.timedelta(seconds=correction)).isoformat()
        signature = b64encode(sign_message(self._key, time.encode())).decode()
        request.headers.update(self._headers)
        request.headers.update({TIMESTAMP_HEADER: time, FLEET_HTTP_SIGNATURE_HEADER: signature})
        return correction


class NodeConnection:
    """This connection makes a SuperNode's calls to the SuperLink. They raise httpx's errors.

    It trusts only the certificate `authority`, signs with `key`, and adds `headers` to each call.
    """

    def __init__(
        self,
        address: str,
        authority: bytes,
        key: ec.EllipticCurvePrivateKey,
        headers: Mapping[str, str],
    ) -> None:
        from flwr.supernode import fleet_http_connection

        stock: Any = fleet_http_connection  # It does not export the names that it imports.
        self._signer = _Signer(key, headers)
        version_check = stock.RuntimeVersionHttpInterceptor(component_name="SuperNode")
        self._client = stock.FleetHttpClient.from_server_address(
            address, False, authority, interceptors=[version_check, self._signer]
        )
        self._public_key = public_key_to_bytes(key.public_key())
        self._node = Node()

    @property
    def clock_ahead(self) -> float:
        """Return how many seconds this clock is ahead of the server's, or 0 if they agree."""
        return self._signer.clock_ahead

    def close(self) -> None:
        self._client.close()

    def activate(self) -> int:
        """Tell the SuperLink that this node is online, and return the node's id."""
        request = fleet.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=HEARTBEAT_SECONDS
        )
        self._node = Node(node_id=self._client.ActivateNode(request).node_id)
        return self._node.node_id

    def deactivate(self, node: int) -> None:
        """Tell the SuperLink that the node with this id is offline."""
        self._client.DeactivateNode(fleet.DeactivateNodeRequest(node_id=node))

    def send_heartbeat(self) -> bool:
        """Tell the SuperLink that this node is still online, and return whether that worked."""
        request = SendNodeHeartbeatRequest(node=self._node, heartbeat_interval=HEARTBEAT_SECONDS)
        return bool(self._client.SendNodeHeartbeat(request).success)

    def run_config(self, run: int) -> dict[str, Any]:
        """Return the config values that `flwr run -c` set for a run, without the app's defaults."""
        response = self._client.GetRun(GetRunRequest(node=self._node, run_id=run))
        return dict(serde.run_from_proto(response.run).override_config)

    def pull(self) -> Message | None:
        """Fetch the next message for this node, or return None if there is none."""
        client = self._client
        response = client.PullMessages(fleet.PullMessagesRequest(node=self._node))
        if not response.messages_list:
            return None
        metadata = response.messages_list[0].metadata
        message = pull_and_inflate_object_from_tree(
            response.message_object_trees[0],
            calls.make_pull_object_fn_protobuf(client.PullObject, self._node, metadata.run_id),
            calls.make_confirm_message_received_fn_protobuf(
                client.ConfirmMessageReceived, self._node, metadata.run_id
            ),
            return_type=Message,
            initial_backoff=0.02,
            max_time=60,
        )
        vars(message.metadata)["_message_id"] = metadata.message_id
        return message

    def push(self, reply: Message, request: Message) -> None:
        """Send the SuperLink this node's reply to a request."""
        # By this machine's clock the reply might seem expired, so it takes its request's times.
        reply.metadata.created_at = request.metadata.created_at
        reply.metadata.ttl = request.metadata.ttl
        with no_object_id_recompute():
            vars(reply.metadata)["_message_id"] = reply.object_id
            announcement = fleet.PushMessagesRequest(
                node=self._node,
                messages_list=[serde.message_to_proto(remove_content_from_message(reply))],
                message_object_trees=[get_object_tree(reply)],
                clientapp_runtime_list=[0.0],
            )
            response = self._client.PushMessages(announcement)
            push_object = calls.make_push_object_fn_protobuf(
                self._client.PushObject, self._node, reply.metadata.run_id, response.session_id
            )
            push_objects(
                get_all_nested_objects(reply),
                push_object,
                object_ids_to_push=set(response.objects_to_push),
                keep_objects=True,
            )
