"""Sites behind a Grid, as the job sees them."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import SADMMError, require_number
from sadmm_flwr.fitting import site
from sadmm_flwr.fitting.channel import SILENT, complaint, gather
from sadmm_flwr.flower import messaging
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.message_strategy import MessageSADMM
from sadmm_flwr.result import Result
from sadmm_flwr.text import listed

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 90.0  # a stock SuperLink refuses a crashed node's key for up to a minute


@dataclass(frozen=True)
class Pace:
    round_timeout: float = 120.0
    wait_timeout: float = 600.0
    retire_after: float = 600.0
    fraction_train: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name == "fraction_train" else float("inf")
            require_number(name.replace("_", "-"), value, positive=True, at_most=limit)


class OpenFederation:
    """Whichever nodes are online, as long as there are `least` of them."""

    def __init__(self, grid: Grid, pace: Pace, least: int | None) -> None:
        self.least, self._grid, self._pace = least, grid, pace

    def nodes(self) -> dict[int, str]:
        return {node: f"node {node}" for node in self._grid.get_node_ids()}

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        nodes, post = self.nodes(), messaging.Post(self._grid, self._pace.round_timeout)
        content = RecordDict(messaging.numpy_client_records(messaging.FIT, arrays, config))
        replies = post.exchange([Message(content, node, MessageType.TRAIN) for node in nodes])
        found = []
        for node, name in nodes.items():
            try:
                found.append(_metrics(node, replies.get(node), post.refused.get(node, SILENT)))
            except (KeyError, ValueError) as error:
                found.append(refusal(str(error), name)[2])
        return found

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        pace = self._pace
        strategy = MessageSADMM(
            min_available_nodes=1,
            fraction_train=pace.fraction_train,
            retire_after=pace.retire_after,
            wait_timeout=pace.wait_timeout,
            **options,
        )
        strategy.driver.overwrite = True  # the output directory has been claimed
        strategy.driver.rules.least_sites = self.least or 1
        strategy.driver.rules.least_grace = min(_RESTART_SECONDS, pace.wait_timeout)
        start = ArrayRecord(initial)
        return strategy.start(
            self._grid, start, rounds, pace.round_timeout, ConfigRecord(config)
        ).details


class InvitedFederation(OpenFederation):
    """Needs every site that `invited` names, by its node."""

    def __init__(self, grid: Grid, pace: Pace, invited: Callable[[], dict[int, str]]) -> None:
        super().__init__(grid, pace, None)
        self._invited, self._gone = invited, set[str]()

    def nodes(self) -> dict[int, str]:
        started, announced = time.monotonic(), False
        while True:
            invited, online = self._invited(), set(self._grid.get_node_ids())
            missing = sorted(
                {name for node, name in invited.items() if node not in online} - self._gone
            )
            waited = time.monotonic() - started
            if not missing:
                return {node: name for node, name in invited.items() if node in online}
            if waited >= self._pace.wait_timeout:
                raise SADMMError(
                    f"the site(s) {listed(missing, 50)} did not join in {waited:.0f} s; "
                    "start `sadmm join` there, or revoke them"
                )
            if waited > 1 and not announced:
                logger.warning("waiting for the site(s) %s to join", listed(missing, 50))
                announced = True
            time.sleep(0.1)

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        # A site whose rules forbid the model says so now, and not in every round.
        causes = gather(self, config | {site.TASK: site.CHECK}, dict)[1]
        if refusals := {name: cause for name, cause in causes.items() if cause != SILENT}:
            raise SADMMError(complaint(refusals))
        result = super().train(initial, config, options, rounds)
        self._gone = set(result.missing)
        return result


def _metrics(node: int, reply: Message | None, silence: str) -> dict[str, Any]:
    if reply is None:
        raise ValueError(silence)
    if reply.has_error():  # the SuperLink answers in its own name for a node that is gone
        raise ValueError(reply.error.reason if reply.metadata.src_node_id == node else SILENT)
    found = messaging.from_numpy_client(messaging.FIT, reply.content)
    if found is None:
        raise ValueError("it does not serve a table")
    return found.metrics
