"""This module runs Flower's SuperLink in this process, and works on its state directly."""

import os
import signal
import sys
import time
from base64 import b64decode
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib import import_module

from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import (
    NOOP_ACCOUNT_NAME,
    NOOP_FLWR_AID,
    SubStatus,
)
from flwr.supercore.constant import (
    FLEET_HTTP_PUBLIC_KEY_HEADER,
    NOOP_FEDERATION_ID,
    TaskType,
)
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import (
    inflate_object_from_contents,
)
from flwr.supercore.primitives.asymmetric import public_key_to_bytes

from sadmm_flwr.federation.network.flower_internals.messages import is_from_superlink
from sadmm_flwr.federation.network.flower_internals.node import HEARTBEAT_SECONDS

_SECONDS_TO_END = 3.0  # A ServerApp has this long for its own clean-up.
_NODE_CALLS = (
    "activate-node",
    "deactivate-node",
    "send-node-heartbeat",
    "get-run",
    "get-fab",  # Only a stock SuperNode asks for a run's bundle. `sadmm join` never does.
    "pull-messages",
    "pull-object",
    "confirm-message-received",
    "push-messages",
    "push-object",
)
NODE_ROUTES = frozenset(f"/v1/fleet/{name}" for name in _NODE_CALLS)  # all that a node needs


def _stop_process_group(group: int) -> None:
    """Ask the processes of a group to end, and kill those that do not. Windows has no groups."""
    if sys.platform == "win32":
        return
    with suppress(ProcessLookupError, PermissionError):  # They have all ended.
        os.killpg(group, signal.SIGTERM)
        deadline = time.monotonic() + _SECONDS_TO_END
        while time.monotonic() < deadline:
            time.sleep(0.05)
            os.killpg(group, 0)
        os.killpg(group, signal.SIGKILL)


class SuperLink:
    """This is Flower's SuperLink as an ASGI app. It takes the arguments of `flower-superlink`."""

    def __init__(self, arguments: list[str]) -> None:
        from flwr.superlink.main import create_app

        command = import_module("flwr.superlink.cli.flower_superlink")
        original_argv = sys.argv
        sys.argv = ["flower-superlink", *arguments]  # Flower's parser reads nothing else.
        try:
            config = command._parse_superlink_lifespan_config()
        finally:
            sys.argv = original_argv

        class Lifespan(command.SuperLinkLifespan):  # type: ignore[name-defined,misc]
            """Stops the ServerApps with Flower's executor, which would leave them running."""

            def shutdown(self) -> None:
                executor = self.superexec_process
                super().shutdown()
                if executor is not None:
                    _stop_process_group(executor.pid)

        self.app = create_app(config, Lifespan)
        self.state = self.app.state.linkstate_factory.state()

    def register(self, key: ec.EllipticCurvePublicKey) -> int:
        """Let the holder of a key connect as a node, and return that node's id."""
        public_key = public_key_to_bytes(key)
        return int(
            self.state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, public_key, HEARTBEAT_SECONDS)
        )

    def node_of(self, headers: Mapping[bytes, bytes]) -> int | None:
        """Return the node whose key an HTTP request names, or None. Flower checks the signature."""
        try:
            public_key = b64decode(headers.get(FLEET_HTTP_PUBLIC_KEY_HEADER.encode(), b""))
        except ValueError:
            return None
        return self.state.get_node_id_by_public_key(public_key)

    def revoke(self, node: int) -> None:
        """Remove a node, so that its key is no longer accepted."""
        self.state.delete_node(NOOP_FLWR_AID, node)

    def online_nodes(self) -> dict[int, str]:
        """Return the ids of the nodes that are online, each with the time when it connected."""
        nodes = self.state.get_node_info(statuses=["online"])
        return {node.node_id: node.last_activated_at for node in nodes}


class DirectRun:
    """This is a Flower run without a Flower app, through which a command messages the nodes.

    It writes requests straight into the SuperLink's state, and reads the replies from there.
    """

    def __init__(self, link: SuperLink) -> None:
        self._state = link.state
        self._store = link.state.object_store
        while True:
            self.id = self._state.create_run(
                None, None, None, {}, NOOP_FEDERATION_ID, None, NOOP_FLWR_AID, TaskType.SERVER_APP
            )
            self._task = self._state.get_run_info(run_ids=[self.id])[0].primary_task_id
            if self._state.claim_task(self._task):  # Flower's executor may have been quicker.
                break
        self._state.activate_task(self._task)
        self._arriving: dict[str, Message] = {}  # replies whose content may be incomplete

    def keep_alive(self) -> None:
        """Send the run's heartbeat, without which the SuperLink would take it for failed."""
        self._state.acknowledge_task_heartbeat(self._task)

    def finish(self) -> None:
        """Mark the run as completed, and delete what is left of its messages."""
        self._state.finish_task(self._task, SubStatus.COMPLETED, "")
        self._store.delete_objects_in_run(self.id)

    def push(self, message: Message) -> str | None:
        """Queue a message for its node. Return the message's id, or None if the node is gone."""
        with no_object_id_recompute():
            message_id = vars(message.metadata)["_message_id"] = message.object_id
            session = self._state.start_session(self.id)
            is_stored, lacking = self._state.store_message_and_object_tree(
                remove_content_from_message(message), get_object_tree(message), session
            )
            if not is_stored:
                return None
            objects = get_all_nested_objects(message)
            for name in lacking:
                self._state.store_object(self.id, session, name, objects[name].deflate())
        return message_id

    def pull(self, request_ids: Collection[str]) -> dict[str, Message]:
        """Remove and return the replies to these requests that have fully arrived, by request."""
        if awaited := set(request_ids) - self._arriving.keys():
            replies = self._state.get_message_res(message_ids=awaited, run_id=self.id)
            self._arriving |= {reply.metadata.reply_to_message_id: reply for reply in replies}
        complete = {}
        for request_id in self._arriving.keys() & set(request_ids):
            if (reply := self._with_content(self._arriving[request_id])) is not None:
                self._store.delete(self._arriving.pop(request_id).metadata.message_id)
                complete[request_id] = reply
        self._state.delete_messages(message_ins_ids=set(complete))
        return complete

    def _with_content(self, reply: Message) -> Message | None:
        """Return a reply with its content, or None while the node is still uploading that."""
        if is_from_superlink(reply):  # It is an error, which has no content to wait for.
            return reply
        tree = self._store.get_object_tree(reply.metadata.message_id)
        parts = {
            each.object_id: self._store.get(each.object_id) for each in iterate_object_tree(tree)
        }
        if not all(parts.values()):
            return None
        message = inflate_object_from_contents(tree.object_id, parts)
        assert isinstance(message, Message)
        return message
