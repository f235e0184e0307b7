"""Does the work that the strategies `SADMM` and `MessageSADMM` have in common.

It chooses each round's nodes, decodes their replies, ends the run, and reports the result.
"""

import logging
import time
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.common import log

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import ConvergenceWarning, InputError, SADMMError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.flower import named_wire, wire
from sadmm_flwr.flower.global_model import GlobalModel
from sadmm_flwr.flower.instructions import NodeInstruction, build_instructions
from sadmm_flwr.flower.options import RunOptions, read_options, read_settings
from sadmm_flwr.flower.run_setup import InitialModel, MetricsByNode, RunSetup
from sadmm_flwr.protocol.replies import ClosingReply, Refusal, Reply
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.ignored_options import warn_of_ignored_options
from sadmm_flwr.server.method import Record, site_order
from sadmm_flwr.server.rounds.coordinator import Attendance, Coordinator
from sadmm_flwr.server.verdicts import Verdict

_POLL_SECONDS = 0.1
_ROUNDS_WITHOUT_ANSWER = 2

Exchange = Callable[[dict[str, NodeInstruction]], MetricsByNode]


class NoAnswerError(SADMMError):
    """Is raised for a run in which no site has ever answered. It holds the run's `result`."""

    def __init__(self, result: Result) -> None:
        causes = [f"site {quoted(name)}: {cause}" for name, cause in sorted(result.missing.items())]
        first_cause = causes[0] if causes else result.message
        super().__init__(f"no site has answered, so the model is untrained; {first_cause}")
        self.result = result


class Driver:
    """Starts a strategy's run, chooses the nodes of each round, and reports the result.

    It stands between a strategy, which knows Flower's messages, and the `Coordinator`, which knows
    the method. `arguments` are all the arguments of the strategy's constructor, by name.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.settings = read_settings(arguments)
        self.options: RunOptions = read_options(arguments, self.settings)
        warn_of_ignored_options(self.settings)
        self.attendance = Attendance(self.options.retire_after)
        self.setup = RunSetup(self.settings, self.options, self.attendance)
        self._last_tensors: list[bytes] | None = None  # Flower's loop last held these arrays.
        self._round_starts: list[float] = []  # These are the times when this run's rounds began.
        self._wanting_closing: set[str] = set()  # These nodes are to be told how the run ends.

    @property
    def coordinator(self) -> Coordinator | None:
        """This holds the state of the present run and steps through it, if one has begun."""
        return self.setup.coordinator

    @property
    def running(self) -> Coordinator:
        """This is the `coordinator`. Before any run has begun, it raises a `SADMMError`."""
        return self.setup.running

    @property
    def model(self) -> GlobalModel:
        """This says which of the model's arrays are optimised, averaged or frozen."""
        return self.setup.model

    def begin(self, initial: InitialModel, last_round: int | None) -> None:
        """Start a run of at most `last_round` rounds, if that number is known."""
        self._last_tensors = None
        self._round_starts = []
        self.setup.begin(initial, last_round)
        if not self.running.is_warm:
            self._wanting_closing = set()

    def await_nodes(self, online: Callable[[], list[str]], least: int) -> list[str]:
        """Wait up to `wait_timeout` until `online()` lists `least` nodes, and return them all."""
        return await_nodes(online, least, self.options.wait_timeout)

    def choose_nodes(
        self, online: Callable[[], list[str]], least: int, sample_size: Callable[[int], int]
    ) -> list[str]:
        """Return the Flower nodes to ask in this round, or none if the run has ended.

        They are sampled from the `online()` nodes whose answer is still needed. `sample_size` gives
        their largest number from the number that are online. The first round waits for `least`
        nodes. A later one waits only if it needs a site that is offline, until that site is back or
        is dropped from the run.
        """
        nodes = online() if self.running.history else self.await_nodes(online, max(least, 1))
        self.setup.note_first_nodes(nodes)
        coordinator = self.running
        while not (wanted := coordinator.nodes_to_ask(nodes)) and not coordinator.done:
            time.sleep(_POLL_SECONDS)
            nodes = self.await_nodes(online, 0 if coordinator.has_sites else 1)
        if coordinator.done:
            return []
        self._round_starts.append(time.monotonic())
        count = sample_size(len(nodes))
        if self.setup.awaits_declarations:
            count = len(nodes)
        if self.model.structure is None:
            return self.sample(wanted, count)
        # The Kronecker collector reuses each site's last gradient, so the sites take turns.
        in_turn = sorted(self._shuffled(wanted), key=coordinator.last_asked)
        return sorted(in_turn[:count], key=site_order)

    def sample(self, nodes: list[str], count: int) -> list[str]:
        """Draw up to `count` of the nodes at random. The seed and the round determine the draw."""
        if count < len(nodes):
            nodes = self._shuffled(nodes)[:count]
        return sorted(nodes, key=site_order)

    def _shuffled(self, nodes: list[str]) -> list[str]:
        """Return the nodes in a random order, which the seed and the round determine."""
        nodes = sorted(nodes, key=site_order)
        generator = np.random.default_rng([self.settings.seed, len(self.running.history)])
        return [nodes[index] for index in generator.permutation(len(nodes))]

    def instructions(self, nodes: list[str]) -> dict[str, NodeInstruction]:
        """Start a round, and return the arrays and config to send to each of these Flower nodes."""
        variables = self.setup.variables
        undeclared = () if variables is None else set(nodes) - variables.held.keys()
        return build_instructions(self.setup, self.running.requests(nodes, undeclared))

    def adapt_to_first_replies(self, by_node: MetricsByNode) -> bool:
        """Read what the replies' metrics say about the sites, before the replies themselves.

        Return True if the run has had to start again, so that these replies are of no use.
        """
        self._wanting_closing |= {node for node in by_node if wire.WANTS_CLOSING in by_node[node]}
        return self.setup.adapt_to_first_replies(by_node)

    def after_round(self, by_node: MetricsByNode) -> None:
        """Change the method or end the run, if the time or these replies' metrics call for it."""
        self.require_an_answer(is_over=False)
        self.setup.leave_kronecker_if_unsuited(by_node.values())
        now, limit = time.monotonic(), self.options.time_limit
        if (starts := self._round_starts) and now - starts[0] + (now - starts[-1]) > limit:
            message = f"no further round fits into {limit:g} s; allow more time or a larger tol"
            self.running.cut_short(Verdict("time_limit", message))

    def close(self, online: Collection[str], exchange: Exchange) -> None:
        """Send the run's end to the sites that wait for it or are to evaluate the final model.

        That counts as no round. `exchange` sends each node its instruction, and returns the metrics
        of those that reply.
        """
        coordinator = self.running
        evaluating = coordinator.nodes_to_close(online)
        nodes = sorted({*evaluating, *self._wanting_closing.intersection(online)}, key=site_order)
        if not nodes:
            return
        result = self.result(warn=False)
        requests = {node: coordinator.closing_request(node, result) for node in nodes}
        replies: dict[str, Reply | None] = dict.fromkeys(nodes)
        for node, metrics in exchange(build_instructions(self.setup, requests)).items():
            with suppress(ValueError):  # It then counts as missing.
                replies[node] = wire.decode_reply(np.zeros(0), 1, metrics)
        if evaluating:
            coordinator.close([replies[node] for node in evaluating])
        for node, reply in replies.items():
            if node in self._wanting_closing and not isinstance(reply, ClosingReply):
                cause = reply.error if isinstance(reply, Refusal) else "no answer has come"
                message = f"on_finish has not succeeded at {coordinator.label(node)}"
                warnings.warn(f"{message}: {printable(cause, 600)}", stacklevel=2)

    @property
    def evaluates_in_half_precision(self) -> bool:
        """This is true if the sites have `SiteOptimizer`s, which always get the model so."""
        return self.model.structure is not None and not self.running.all_native

    def read_reply(
        self, node: str, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]
    ) -> Reply:
        """Decode a node's serialised arrays, number of examples and metrics into a `Reply`."""
        variables, request = self.setup.variables, self.running.request_to(node)
        if variables is not None and request is not None:
            return named_wire.decode_reply(request, node, variables, (tensors, rows, metrics))
        return self.model.read_reply(tensors, rows, metrics, self.running.is_averaging)

    def require_an_answer(self, is_over: bool) -> None:
        """Raise a `NoAnswerError` if the run is ending and no site has ever given a valid answer.

        Flower would otherwise report success, and the untrained model would be saved. `is_over`
        says that the last round has been taken. If the number of rounds is unknown, as when Flower
        runs the loop, the error is raised after two rounds without an answer.
        """
        coordinator = self.running
        if coordinator.has_had_an_answer or not coordinator.history:
            return
        may_be_over = coordinator.done or len(coordinator.history) >= _ROUNDS_WITHOUT_ANSWER
        if is_over or (coordinator.method.last_round is None and may_be_over):
            result = self.result(warn=False)
            if result.status != "infeasible":  # That is an answer, and has a status of its own.
                raise NoAnswerError(result)

    def model_arrays(self) -> list[Array]:
        """Return all of the model's arrays, frozen ones included, after the latest round."""
        coordinator = self.running
        trained = coordinator.result().parameters if coordinator.done else coordinator.arrays()
        return self.model.frozen.insert(trained)

    def remember_tensors(self, tensors: Sequence[bytes]) -> None:
        """Remember the serialised model that the strategy is handing back to Flower.

        If another model comes back in the next round, a subclass or wrapper has edited it.
        """
        self._last_tensors = list(tensors)

    def adopt_edits(self, tensors: Sequence[bytes], decode: Callable[[], list[Array]]) -> None:
        """Continue from the model that Flower passed back, if the user's code has changed it.

        A subclass or wrapper of the strategy may do so between rounds, for example to clip weights.
        `tensors` is that model serialised, and `decode()` gives its arrays. Raise an `InputError`
        if the edit changes shapes or frozen arrays, or if the optimisation method cannot take it
        up.
        """
        previous_tensors = self._last_tensors
        self._last_tensors = list(tensors)
        if previous_tensors in (None, self._last_tensors):
            return
        coordinator = self.running
        edited = decode()
        unedited = self.model_arrays()
        if [array.shape for array in edited] != [array.shape for array in unedited]:
            raise InputError("a subclass or wrapper of the strategy has changed the model's shapes")
        changed = {i for i, array in enumerate(edited) if not np.array_equal(array, unedited[i])}
        if not changed:
            return
        frozen_indices = list(self.model.frozen.arrays)
        if not coordinator.history:
            self.setup.restart(edited, self.model.names, frozen_indices)
        elif changed.intersection(frozen_indices):
            raise InputError("a subclass or wrapper of the strategy has changed a frozen array")
        else:
            coordinator.replace_model(self.model.frozen.remove(edited))

    def round_metrics(self, record: Record, with_zeros: bool) -> dict[str, Any]:
        """Return the numbers in a round's entry of the history, to report as Flower's metrics.

        Zeros are left out unless `with_zeros` is set. If the clients train in their own loops,
        nothing is returned, so that the run's metrics look like FedAvg's.
        """
        if self.running.is_training and not self.running.all_native:
            return {}
        numbers = {key: value for key, value in record.items() if isinstance(value, int | float)}
        return numbers if with_zeros else {key: value for key, value in numbers.items() if value}

    def _ended_well(self, result: Result) -> bool:
        """Return whether the run ended as well as it could, so that the user needs no warning.

        It did if it succeeded, or if it used up its rounds and has no test of convergence that it
        could have passed, as when networks are trained by batches.
        """
        ran_out = result.status == "max_rounds"
        return result.succeeded or (ran_out and not self.running.can_converge)

    def log_ending(self, result: Result) -> None:
        """Write to Flower's log how the run ended, as a warning if it did not reach its goal."""
        ended_well = self._ended_well(result)
        if ended_well and not result.succeeded:
            log(logging.INFO, "Finished %d rounds", result.rounds)
        else:
            level = logging.INFO if ended_well else logging.WARNING
            log(level, "%s after %d rounds: %s", result.status, result.rounds, result.message)

    def result(self, warn: bool = True) -> Result:
        """Return the run's result so far, with the untrained arrays put back into the model.

        With `warn`, a run that failed, or could have converged but did not, gives a
        `ConvergenceWarning`.
        """
        result = self.running.result()
        result.parameters = self.model.frozen.insert(result.parameters)
        if self.setup.variables is not None:
            result.variables = dict(zip(self.model.names, result.parameters, strict=True))
        if self.setup.cold_cause is not None:
            result.message += f"; the run started cold, because {self.setup.cold_cause}"
        if result.runaway:
            result.runaway = self.model.frozen.insert(result.runaway, zeros=True)
        if warn and not self._ended_well(result):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
        return result


def await_nodes(online: Callable[[], list[Any]], least: int, timeout: float) -> list[Any]:
    """Wait until `online()` lists at least `least` nodes, and return them all.

    Raise a `SADMMError` if that takes longer than `timeout` seconds.
    """
    deadline = time.monotonic() + timeout
    nodes = online()
    if len(nodes) < least:
        log(logging.INFO, "Waiting for %d sites; %d are online", least, len(nodes))
    while len(nodes) < least and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        nodes = online()
    if len(nodes) < least:
        raise SADMMError(
            f"only {len(nodes)} of the {least} sites needed came online in {timeout:g} s"
        )
    return nodes
