"""Sends a round's messages over Flower's `Grid`, and waits for the replies."""

import logging
import math
import threading
import time
from collections.abc import Iterable

from flwr.app import Message
from flwr.serverapp import Grid

_TOO_LARGE = "it is too large (HTTP 413), so use a smaller model, or sadmm in place of newton"
# The pause between two polls for replies grows from the first number of seconds to the second.
_SHORTEST_PAUSE = 0.005
_LONGEST_PAUSE = 0.2
_SLOWNESS_ALLOWED = 3  # A node may always take this many times as long as the slowest reply so far.
_UNAWAITED_PATIENCE = 1.0  # This replaces the `patience` for nodes that have been silent before.


class _TooLargeDetector(logging.Handler):
    """Watches Flower's log for a reply that was refused as too large.

    The `Grid` only logs that HTTP error, and then returns no replies, as if none had come yet.
    """

    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == threading.get_ident() and "too large" in record.getMessage().lower():
            self.seen = True


class GridExchange:
    """Sends messages to nodes and collects their replies, without Flower's 3 s between polls.

    Each exchange waits for at most `timeout` seconds. Once any node has ever answered, that limit
    falls to `patience` seconds, or to three times the slowest reply so far if that is longer. No
    message is sent twice, since a node handles one at a time and a repeat would only delay it.
    """

    def __init__(self, grid: Grid, timeout: float, patience: float = math.inf) -> None:
        self._grid = grid
        self._timeout = timeout
        self._patience = patience
        self._slowest_reply: float | None = None  # This is in seconds, over all exchanges.
        # This gives the cause for each node whose last request or reply the SuperLink refused.
        self.refused: dict[int, str] = {}

    def exchange(
        self, messages: Iterable[Message], unawaited: Iterable[int] = ()
    ) -> dict[int, Message]:
        """Send the messages, and return by node id the reply of each node that answers in time.

        The `unawaited` nodes were silent before, and get little time once the rest have replied.
        Afterwards, `refused` lists the nodes whose request or reply was too large for Flower.
        """
        self.refused = {}
        detector = _TooLargeDetector(logging.ERROR)
        logging.getLogger("flwr").addHandler(detector)
        try:
            return self._collect(self._send(messages), set(unawaited), detector)
        finally:
            logging.getLogger("flwr").removeHandler(detector)

    def _send(self, messages: Iterable[Message]) -> dict[str, int]:
        """Send the messages, and return a map from the id of each that got through to its node.

        If Flower refuses a message for a node that is online, `refused` notes it as too large.
        """
        pending = {}
        for message in messages:  # They go one by one, because a refused message yields no id.
            node = message.metadata.dst_node_id
            # Requests must expire, or a slow site would never clear its backlog.
            message.metadata.ttl = self._timeout
            if message_ids := list(filter(None, self._grid.push_messages([message]))):
                pending[message_ids[0]] = node
            elif node in self._grid.get_node_ids():
                self.refused[node] = f"the SuperLink refused the request; {_TOO_LARGE}"
        return pending

    def _collect(
        self, pending: dict[str, int], unawaited: set[int], detector: _TooLargeDetector
    ) -> dict[int, Message]:
        """Poll until all replies have come or time is up, and return them by node id.

        `pending` maps the ids of the sent messages to their nodes. The `unawaited` nodes were
        silent before, and get less time. If the `detector` finds in Flower's log that a reply was
        too large to fetch, its node is noted in `refused` and is not waited for.
        """
        replies: dict[int, Message] = {}
        started = time.monotonic()
        pause = _SHORTEST_PAUSE
        one_by_one = False  # One reply that is too large blocks all that are fetched with it.
        while pending:
            batches = [[message_id] for message_id in pending] if one_by_one else [list(pending)]
            for message_ids in batches:
                detector.seen = False
                replies |= self._fetch(message_ids, pending, started)
                one_by_one |= detector.seen
                if detector.seen and len(message_ids) == 1:
                    node = pending.pop(message_ids[0])
                    self.refused[node] = f"the SuperLink refused the reply; {_TOO_LARGE}"
            only_unawaited_remain = bool(replies) and unawaited >= set(pending.values())
            if not pending or time.monotonic() - started >= self._time_limit(only_unawaited_remain):
                break
            time.sleep(pause)
            pause = min(1.3 * pause, _LONGEST_PAUSE)
        return replies

    def _fetch(
        self, message_ids: list[str], pending: dict[str, int], started: float
    ) -> dict[int, Message]:
        """Ask Flower once for the replies to these messages, and return any that came, by node.

        Their messages leave `pending`, which maps unanswered messages to nodes. The time since
        `started` updates the slowest reply so far, on which the limit for waiting depends.
        """
        replies = {}
        for reply in self._grid.pull_messages(message_ids):
            if (node := pending.pop(reply.metadata.reply_to_message_id, None)) is not None:
                replies[node] = reply
                if not reply.has_error():
                    self._slowest_reply = max(self._slowest_reply or 0, time.monotonic() - started)
        return replies

    def _time_limit(self, only_unawaited_remain: bool) -> float:
        """Return how many seconds after sending a round's messages to stop waiting for replies.

        That is the whole timeout until some node has answered, and then it adapts to the slowest
        reply so far. It is shorter if only nodes that were silent before have yet to reply.
        """
        if self._slowest_reply is None:
            return self._timeout
        patience = _UNAWAITED_PATIENCE if only_unawaited_remain else self._patience
        return min(self._timeout, max(patience, _SLOWNESS_ALLOWED * self._slowest_reply))
