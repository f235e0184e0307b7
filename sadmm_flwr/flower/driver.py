"""Does the work that the strategies `SADMM` and `MessageSADMM` have in common.

It starts a run, chooses each round's nodes, decodes their replies, and reports the result.
"""

import hashlib
import logging
import statistics
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
from flwr.common import log

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import ConvergenceWarning, InputError, SADMMError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.flower import kronecker_wire, wire
from sadmm_flwr.flower.global_model import (
    GlobalModel,
    frozen_indices_in_checkpoint,
    structure_in_checkpoint,
)
from sadmm_flwr.flower.instructions import NodeInstruction, build_instructions, closing_instructions
from sadmm_flwr.flower.options import RunOptions, read_options, read_settings
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.choice import MethodChoice
from sadmm_flwr.server.ignored_options import warn_of_ignored_options
from sadmm_flwr.server.method import Record, site_order
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.rounds.checkpoint import Checkpoint, identity_of
from sadmm_flwr.server.rounds.coordinator import Attendance, Coordinator

_POLL_SECONDS = 0.1
_MAY_CHANGE_ON_RESUME = ("tol", "atol")
_ROUNDS_WITHOUT_ANSWER = 2

MetricsByNode = Mapping[str, Mapping[str, Any]]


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
        self.overwrite = False  # If this is set, a new run may replace an existing checkpoint.
        self.seeks_optimum = False  # If this is set, a ReLU network is never trained by batches.
        self.coordinator: Coordinator | None = None
        self._offers_kronecker = False  # This round let ReLU networks be trained by batches.
        self._offer_is_withdrawn = False  # The sites' replies have spoken against that.
        self.model: GlobalModel
        self._last_tensors: list[bytes] | None = None  # Flower's loop last held these arrays.

    @property
    def running(self) -> Coordinator:
        """This is the `Coordinator`, which holds the state of the present run and steps through it.

        Before any run has begun, this raises a `SADMMError`.
        """
        if self.coordinator is None:
            raise SADMMError("the strategy has not run yet")
        return self.coordinator

    def begin(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None,
        last_round: int | None,
        frozen_indices: Sequence[int] = (),
    ) -> Coordinator:
        """Start a run from the initial `arrays`, or from the checkpoint if `resume` is set.

        Return the `Coordinator`, which steps through the run. `last_round` is the number of rounds
        that are allowed, if that is known. The arrays at `frozen_indices` are not trained. Raise an
        `InputError` if a new run would replace an existing checkpoint, unless `overwrite` is set.
        """
        options = self.options
        if not arrays:
            raise InputError("no initial parameters: pass them, or implement get_parameters")
        structure = None
        if (path := options.checkpoint) is not None:
            if options.resume:
                identity = identity_of(path)
                frozen_indices = frozen_indices_in_checkpoint(identity)
                structure = structure_in_checkpoint(identity)
            elif path.exists() and not self.overwrite:
                raise InputError(f"{path} exists; pass resume=True, or remove it to start anew")
        self.model = GlobalModel(arrays, names, options.averaged, frozen_indices, structure)
        self._last_tensors = None
        self._offer_is_withdrawn = False
        choice, checkpoint = self._choice_and_checkpoint()
        self.coordinator = Coordinator(
            choice, self.model.layout, self.attendance, checkpoint, options.resume
        )
        self.coordinator.method.last_round = last_round
        self.coordinator.on_round = options.on_round
        return self.coordinator

    def _choice_and_checkpoint(self) -> tuple[MethodChoice, Checkpoint | None]:
        """Build the two objects that a run needs for the present model and the strategy's options.

        The first selects the optimisation method, and holds the penalty and the initial parameters.
        The second saves and loads the run's state, and is None if the user gave no checkpoint file.
        """
        settings, options, model = self.settings, self.options, self.model
        penalized = model.penalized(options.free, settings.penalize_bias)
        penalty = options.penalty or ElasticNet(settings.l1 * penalized, settings.l2 * penalized)
        start = model.layout.start
        choice = MethodChoice(settings, penalty, options.coupling, start, model.structure)
        if options.checkpoint is None:
            return choice, None
        return choice, Checkpoint(options.checkpoint, self._checkpoint_identity(penalized))

    def _checkpoint_identity(self, penalized: Array) -> dict[str, Any]:
        """Return the facts about this run that must be the same when its checkpoint is resumed.

        They include the settings, the model's shapes, and the mask `penalized` of the parameters
        that `l1` and `l2` apply to.
        """
        options = self.options
        identity = dict(options.tag)
        for name, value in asdict(self.settings).items():
            if name not in _MAY_CHANGE_ON_RESUME:
                identity[name] = value
        identity["the model's shapes"] = str(self.model.layout.shapes)
        identity |= self.model.checkpoint_identity()
        identity["the mask of free parameters"] = hashlib.sha256(penalized.data).hexdigest()[:12]
        identity["the coupling"] = options.coupling and options.coupling.identity()
        if options.penalty is not None:
            # A user's penalty cannot be stored, so it is known by its result for a fixed input.
            fixed_input = 10 * np.sin(np.arange(penalized.size) + 1)
            shrunk = options.penalty.shrink(fixed_input, penalized + 1)
            identity["the penalty"] = f"{type(options.penalty).__name__} {shrunk @ shrunk:.6g}"
        return identity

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
        coordinator = self.running
        nodes = online() if coordinator.history else self.await_nodes(online, max(least, 1))
        while not (wanted := coordinator.nodes_to_ask(nodes)) and not coordinator.done:
            time.sleep(_POLL_SECONDS)
            nodes = self.await_nodes(online, 0 if coordinator.has_sites else 1)
        if coordinator.done:
            return []
        count = sample_size(len(nodes))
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
        self._offers_kronecker = self._prefers_kronecker(nodes)
        return build_instructions(self.running, self.model, nodes, self._offers_kronecker)

    def _prefers_kronecker(self, nodes: list[str]) -> bool:
        """Return whether ReLU networks are to be trained by batches, if the sites have such.

        Only a run that has had no answer yet can still choose that. `nodes` are those that this
        round asks.
        """
        coordinator = self.running
        if coordinator.has_had_an_answer or self.seeks_optimum or self._offer_is_withdrawn:
            return False
        if self.options.averaged is not None:
            return False
        return coordinator.prefers_kronecker(len(nodes))

    def close(
        self,
        online: Collection[str],
        exchange: Callable[[dict[str, NodeInstruction]], MetricsByNode],
    ) -> None:
        """Send the final model to the sites that are to evaluate it, which counts as no round.

        `exchange` sends each node its instruction, and returns the metrics of those that reply.
        """
        if nodes := self.running.nodes_to_close(online):
            replies: dict[str, Reply | None] = dict.fromkeys(nodes)
            answers = exchange(closing_instructions(self.running, self.model, nodes))
            for node, metrics in answers.items():
                with suppress(ValueError):  # It then counts as missing.
                    replies[node] = wire.decode_reply(np.zeros(0), 1, metrics)
            self.running.close(replies.values())

    @property
    def evaluates_in_half_precision(self) -> bool:
        """This is true if the sites have `SiteOptimizer`s, which always get the model so."""
        return self.model.structure is not None and not self.running.all_native

    def read_reply(self, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]) -> Reply:
        """Decode a client's serialised arrays, number of examples and metrics into a `Reply`."""
        in_model_precision = self.running.is_averaging
        return self.model.read_reply(tensors, rows, metrics, in_model_precision)

    def adapt_to_first_replies(self, all_metrics: Sequence[Mapping[str, Any]]) -> bool:
        """Fit the run to what the metrics of its first replies say about the sites.

        The server cannot know beforehand which arrays the sites train, nor whether they train by
        batches. Return True if the run has had to start again, so that these replies are of no use.
        """
        if self.model.structure is not None or self.running.has_had_an_answer:
            return False
        by_batches = list(filter(kronecker_wire.is_kronecker_reply, all_metrics))
        answers = [metrics for metrics in all_metrics if wire.ERROR not in metrics]
        if self._offers_kronecker and by_batches and not self._all_gain(answers):
            self._restart(list(self.model.frozen.arrays))
            self._offer_is_withdrawn = True
            return True
        if by_batches:
            self._turn_to_kronecker(by_batches)
            return False
        frozen_indices = next(filter(None, map(self.model.indices_to_freeze, all_metrics)), None)
        if frozen_indices is None or self.running.history:
            return False
        self._restart(frozen_indices)
        return True

    def _all_gain(self, answers: list[Mapping[str, Any]]) -> bool:
        """Return whether the metrics of the first valid replies bear out training by batches.

        All sites must have taken up the offer, and together have enough rows, unless they have
        `SiteOptimizer`s and so no other way.
        """
        if not all(map(kronecker_wire.is_kronecker_reply, answers)):
            return False
        rows = [metrics.get(kronecker_wire.ROWS_KEY) for metrics in answers]
        counts = [count for count in rows if isinstance(count, int)]
        asked = len(self.running.asked)
        return not counts or self.running.prefers_kronecker(asked, asked * statistics.mean(counts))

    def leave_kronecker_if_unsuited(self, all_metrics: Iterable[Mapping[str, Any]]) -> None:
        """After a round, go on without the Kronecker collector if a site cannot follow it.

        That is possible only if the others are `SADMMClient`s, which chose it by themselves.
        """
        model, coordinator = self.model, self.running
        has_a_choice = coordinator.has_had_an_answer and coordinator.all_native
        if model.structure is None or not has_a_choice:
            return
        if not all(map(kronecker_wire.suits_the_collector, all_metrics)):
            frozen_indices = list(model.frozen.arrays)
            self.model = GlobalModel(self.model_arrays(), model.names, None, frozen_indices)
            choice, checkpoint = self._choice_and_checkpoint()
            coordinator.start_over(choice, self.model.layout, checkpoint)

    def _restart(self, frozen_indices: Sequence[int]) -> None:
        """Begin the run again from its initial arrays, and hold those at `frozen_indices` fixed."""
        last_round = self.running.method.last_round
        self.begin(self.model.initial_arrays(), self.model.names, last_round, frozen_indices)

    def _turn_to_kronecker(self, all_metrics: Iterable[Mapping[str, Any]]) -> None:
        """Switch to the method for sites that train by batches, given the metrics of their replies.

        Those say which arrays the sites train. If they disagree, the most common list counts.
        """
        structures = []
        for metrics in all_metrics:
            with suppress(ValueError):  # Such a reply is refused when it is read.
                structures.append(kronecker_wire.structure_in(metrics))
        if structures:
            structure = statistics.mode(sorted(structures, key=Structure.to_text))
            arrays, names = self.model.initial_arrays(), self.model.names
            self.model = GlobalModel(arrays, names, self.options.averaged, (), structure)
            choice, checkpoint = self._choice_and_checkpoint()
            self.running.start_over(choice, self.model.layout, checkpoint)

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
            self.begin(edited, self.model.names, coordinator.method.last_round, frozen_indices)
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
