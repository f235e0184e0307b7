"""The `Federation` of a fit whose sites are reached through a Flower Grid."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import SADMMError, require_number
from sadmm_flwr.common.text import listed
from sadmm_flwr.flower import messaging
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.message_strategy import MessageSADMM
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.studies.channel import SILENT

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 90.0  # a stock SuperLink refuses a crashed node's key for up to a minute


@dataclass(frozen=True)
class Pace:
    """The timeouts of a remote fit in seconds, and the share of the nodes asked in a round."""

    round_timeout: float = 120.0
    wait_timeout: float = 600.0
    retire_after: float = 600.0
    fraction_train: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name == "fraction_train" else float("inf")
            require_number(name.replace("_", "-"), value, positive=True, at_most=limit)

    @property
    def grace(self) -> float:
        """The seconds that a running fit waits for a site that went offline."""
        return min(_RESTART_SECONDS, self.wait_timeout)


class OpenFederation:
    """Uses the nodes that are online, of which `least` must answer."""

    def __init__(self, grid: Grid, pace: Pace, least: int | None) -> None:
        self.least, self._grid, self._pace = least, grid, pace

    def nodes(self) -> dict[int, str]:
        return {node: f"node {node}" for node in self._grid.get_node_ids()}

    def invited(self) -> dict[int, str]:
        """The sites whose names are known before they answer, by node."""
        return {}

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
        attendance = strategy.driver.attendance
        attendance.least_sites, attendance.least_grace = self.least or 1, pace.grace
        attendance.invited = {str(node): name for node, name in self.invited().items()}
        start = ArrayRecord(initial)
        return strategy.start(
            self._grid, start, rounds, pace.round_timeout, ConfigRecord(config)
        ).details


class InvitedFederation(OpenFederation):
    """Needs every site that `invited` names, by its node, until training starts.

    From then on a site that stays away makes the result incomplete, and does not end the fit.
    """

    def __init__(self, grid: Grid, pace: Pace, invited: Callable[[], dict[int, str]]) -> None:
        super().__init__(grid, pace, None)
        self._invited = invited
        self._awaited: set[str] | None = None  # None until training starts: all are needed

    def invited(self) -> dict[int, str]:
        return self._invited()

    def nodes(self) -> dict[int, str]:
        if self._awaited is None:
            if missing := self._await(set(self.invited().values()), self._pace.wait_timeout):
                raise SADMMError(
                    f"the site(s) {listed(missing, 50)} did not join in "
                    f"{self._pace.wait_timeout:g} s; start `sadmm join` there, or revoke them"
                )
            return self.invited()
        self._awaited -= set(self._await(self._awaited, self._pace.grace))
        return {node: name for node, name in self.invited().items() if name in self._awaited}

    def _online(self) -> set[str]:
        online = set(self._grid.get_node_ids())
        return {name for node, name in self.invited().items() if node in online}

    def _await(self, names: set[str], seconds: float) -> list[str]:
        """Wait for these sites to be online, and return those that are not after `seconds`."""
        started, announced = time.monotonic(), False
        while True:
            missing, waited = sorted(names - self._online()), time.monotonic() - started
            if not missing or waited >= seconds:
                return missing
            if waited > 1 and not announced:
                logger.warning("waiting for the site(s) %s to join", listed(missing, 50))
                announced = True
            time.sleep(0.1)

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        self._awaited = self._online()  # the rounds wait for the others
        result = super().train(initial, config, options, rounds)
        self._awaited = set(result.sites)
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
