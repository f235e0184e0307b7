"""This module reaches remote sites through a Flower Grid."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import SADMMError, require_number
from sadmm_flwr.common.text import listed
from sadmm_flwr.flower import message_records
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.driver import NoAnswerError
from sadmm_flwr.flower.grid_exchange import GridExchange
from sadmm_flwr.flower.message_strategy import MessageSADMM
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.studies.channel import NO_ANSWER

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 90.0  # A stock SuperLink refuses a crashed node's key for up to a minute.


@dataclass(frozen=True)
class RemoteSettings:
    """This record has a remote fit's timeouts in seconds, and the share of nodes asked a round."""

    round_timeout: float = 120.0  # for one reply
    wait_timeout: float = 600.0  # for the sites to come online, or to approve the run
    retire_after: float = 600.0  # of silence, after which a site is given up
    fraction_train: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name == "fraction_train" else math.inf
            require_number(name.replace("_", "-"), value, positive=True, at_most=limit)

    @property
    def grace(self) -> float:
        """Return how many seconds a running fit waits for a site that went offline to restart."""
        return min(_RESTART_SECONDS, self.wait_timeout)


class OpenFederation:
    """This class reaches the sites through a Flower Grid, using whichever nodes are online.

    At least `least` of them must answer, or all if it is None. `pace` has the timeouts.
    """

    def __init__(self, grid: Grid, pace: RemoteSettings, least: int | None) -> None:
        self.least = least
        self._grid = grid
        self._pace = pace

    def nodes_to_ask(self) -> dict[int, str]:
        """Return the nodes that get the next query, each with its name for error messages."""
        return {node: f"node {node}" for node in self._grid.get_node_ids()}

    def invited(self) -> dict[int, str]:
        """Return the names of the sites that are expected to take part, by node id.

        There are none here, since any node may come. A subclass with a fixed list returns that.
        """
        return {}

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send each node `config` and `arrays` in a fit message, and return each reply's metrics.

        For a node that fails or is silent, the metrics hold the cause instead.
        """
        nodes = self.nodes_to_ask()
        post = GridExchange(self._grid, self._pace.round_timeout)
        content = RecordDict(
            message_records.numpy_client_records(message_records.FIT, arrays, config)
        )
        replies = post.exchange([Message(content, node, MessageType.TRAIN) for node in nodes])
        all_metrics = []
        for node, name in nodes.items():
            try:
                metrics = _metrics_of(node, replies.get(node), post.refused.get(node, NO_ANSWER))
            except (KeyError, ValueError) as error:
                _, _, metrics = refusal(str(error), name)
            all_metrics.append(metrics)
        return all_metrics

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Run `MessageSADMM` with `options` on the grid, adding `config` to every request."""
        pace = self._pace
        strategy = MessageSADMM(
            min_available_nodes=1,
            fraction_train=pace.fraction_train,
            retire_after=pace.retire_after,
            wait_timeout=pace.wait_timeout,
            **options,
        )
        strategy.driver.setup.overwrite = True  # The fit has already checked its output folder.
        strategy.driver.setup.serves_tables = True
        attendance = strategy.driver.attendance
        attendance.least_sites = self.least or 1
        attendance.least_grace = pace.grace
        attendance.invited = {str(node): name for node, name in self.invited().items()}
        start = ArrayRecord(initial)
        try:
            return strategy.start(
                self._grid, start, rounds, pace.round_timeout, ConfigRecord(config)
            ).details
        except NoAnswerError as error:
            return error.result  # The fit reports its status, `failed`, with each site's cause.


class InvitedFederation(OpenFederation):
    """This class reaches a fixed list of sites, and needs all of them until training starts.

    From then on, a site that stays away makes the result incomplete, but does not end the fit.
    `invited` returns the sites' names by node id, and `pace` has the timeouts.
    """

    def __init__(
        self, grid: Grid, pace: RemoteSettings, invited: Callable[[], dict[int, str]]
    ) -> None:
        super().__init__(grid, pace, None)
        self._invited = invited
        self._remaining: set[str] | None = None  # the sites still there, once training has begun

    def invited(self) -> dict[int, str]:
        return self._invited()

    def nodes_to_ask(self) -> dict[int, str]:
        """Wait for the sites to be online, and return their names by node.

        Before training, a site that stays away is an error. After it, that site is dropped.
        """
        if self._remaining is None:
            timeout = self._pace.wait_timeout
            if missing := self._await_online(set(self.invited().values()), timeout):
                raise SADMMError(
                    f"the site(s) {listed(missing, 50)} did not join in {timeout:g} s; "
                    "start `sadmm join` there, or revoke them"
                )
            return self.invited()
        self._remaining -= set(self._await_online(self._remaining, self._pace.grace))
        return {node: name for node, name in self.invited().items() if name in self._remaining}

    def _online_sites(self) -> set[str]:
        online = set(self._grid.get_node_ids())
        return {name for node, name in self.invited().items() if node in online}

    def _await_online(self, names: set[str], seconds: float) -> list[str]:
        """Wait for these sites to be online, and return those that are not after `seconds`."""
        started = time.monotonic()
        announced = False
        while True:
            missing = sorted(names - self._online_sites())
            waited = time.monotonic() - started
            if not missing or waited >= seconds:
                return missing
            if waited > 1 and not announced:
                logger.warning("waiting for the site(s) %s to join", listed(missing, 50))
                announced = True
            time.sleep(0.1)

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Train the model from `initial` at the sites, and return the result.

        A site that dropped out, so that the model lacks its rows, gets no later queries.
        """
        self._remaining = self._online_sites()  # The strategy itself waits for the others.
        result = super().train(initial, config, options, rounds)
        self._remaining = set(result.sites)
        return result


def _metrics_of(node: int, reply: Message | None, cause_of_silence: str) -> dict[str, Any]:
    """Return the metrics in a node's reply. Raise a `ValueError` with the cause if it has none."""
    if reply is None:
        raise ValueError(cause_of_silence)
    if reply.has_error():  # The SuperLink answers in its own name for a node that is gone.
        raise ValueError(reply.error.reason if reply.metadata.src_node_id == node else NO_ANSWER)
    unpacked = message_records.from_numpy_client(message_records.FIT, reply.content)
    if unpacked is None:
        raise ValueError("it does not serve a table")
    return unpacked.metrics
