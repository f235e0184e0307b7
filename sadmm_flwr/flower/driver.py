"""What the strategies for Flower's two APIs share: options, sampling, waiting and the result."""

import hashlib
import json
import logging
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from flwr.common import Scalar, log
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import ConvergenceWarning, InputError, SADMMError, require_number
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.global_model import FROZEN, GlobalModel, stored_places
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import TrainingRequest
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.protocol.shift import pack_shift
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.choice import MethodChoice
from sadmm_flwr.server.ignored_options import warn_of_ignored_options
from sadmm_flwr.server.method import Record, site_order
from sadmm_flwr.server.penalties import ElasticNet, Penalty
from sadmm_flwr.server.rounds.checkpoint import Checkpoint, identity_of
from sadmm_flwr.server.rounds.coordinator import Attendance, Coordinator
from sadmm_flwr.server.settings import Settings

_POLL_SECONDS = 0.1
_FREE_TO_CHANGE = ("tol", "atol")  # between a checkpoint and its resumed run


@dataclass(frozen=True, kw_only=True)
class Options:
    """A strategy's own arguments that are not the method's settings."""

    free: Sequence[ArrayLike] | None
    averaged: Sequence[int | str] | None
    coupling: Sharing | None
    penalty: Penalty | None
    retire_after: float
    wait_timeout: float
    checkpoint: str | Path | None
    resume: bool
    tag: Mapping[str, Any] | None
    on_round: Callable[[Record], None] | None


@dataclass
class Instruction:
    """What one node is sent."""

    arrays: list[Array]  # nodes with the same anchor share this list
    request: dict[str, Scalar]  # which only a `SADMMClient` reads
    shift: dict[str, bytes]  # which only `proximal_term` reads
    proximal_mu: float


class Driver:
    """Built from a strategy's arguments, of which it takes those that are not Flower's own."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.settings = Settings(**{f.name: _plain(arguments[f.name]) for f in fields(Settings)})
        options = self.options = Options(**{f.name: arguments[f.name] for f in fields(Options)})
        require_number("retire_after", options.retire_after, infinite=True)
        require_number("wait_timeout", options.wait_timeout, infinite=True)
        if options.resume and options.checkpoint is None:
            raise InputError("resume needs a checkpoint path")
        if options.coupling is not None:
            _require_sharing_fits(options, self.settings)
        if options.penalty is not None and not isinstance(options.penalty, Penalty):
            raise InputError(f"penalty must be a Penalty, not a {type(options.penalty).__name__}")
        if options.penalty is not None and (self.settings.l1 or self.settings.l2):
            raise InputError("a penalty of your own takes the place of l1 and l2")
        warn_of_ignored_options(self.settings)
        self._tag = json.loads(json.dumps(dict(options.tag or {})))
        self.attendance = Attendance(options.retire_after)
        self.overwrite = False  # an existing checkpoint goes once there is a new one
        self.coordinator: Coordinator | None = None
        self.model: GlobalModel
        self._published: list[bytes] | None = None  # the arrays that Flower's loop was last given

    @property
    def running(self) -> Coordinator:
        if self.coordinator is None:
            raise SADMMError("the strategy has not run yet")
        return self.coordinator

    def begin(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None,
        last_round: int | None,
        frozen: Sequence[int] = (),
    ) -> Coordinator:
        settings, options = self.settings, self.options
        if not arrays:
            raise InputError("no initial parameters: pass them, or implement get_parameters")
        if options.resume and options.checkpoint is not None:
            frozen = stored_places(identity_of(Path(options.checkpoint)))
        self.model, self._published = GlobalModel(arrays, names, options.averaged, frozen), None
        layout = self.model.layout
        penalized = self.model.penalized(options.free, settings.penalize_bias)
        penalty = options.penalty or ElasticNet(settings.l1 * penalized, settings.l2 * penalized)
        choice = MethodChoice(settings, penalty, options.coupling, layout.start)
        store = None
        if options.checkpoint is not None:
            path = Path(options.checkpoint)
            if path.exists() and not (options.resume or self.overwrite):
                raise InputError(f"{path} exists; pass resume=True, or remove it to start anew")
            store = Checkpoint(path, self._identity(penalized))
        self.coordinator = Coordinator(choice, layout, self.attendance, store, options.resume)
        self.coordinator.method.last_round = last_round
        self.coordinator.on_round = options.on_round
        return self.coordinator

    def _identity(self, penalized: Array) -> dict[str, Any]:
        options, settings = self.options, asdict(self.settings)
        identity = self._tag | {k: v for k, v in settings.items() if k not in _FREE_TO_CHANGE}
        identity["the model's shapes"] = str(self.model.layout.shapes)
        identity |= self.model.identity()
        identity["the mask of free parameters"] = hashlib.sha256(penalized.data).hexdigest()[:12]
        identity["the coupling"] = options.coupling and options.coupling.identity()
        if options.penalty is not None:
            probe = options.penalty.shrink(
                10 * np.sin(np.arange(penalized.size) + 1), penalized + 1
            )
            identity["the penalty"] = f"{type(options.penalty).__name__} {probe @ probe:.6g}"
        return identity

    def await_nodes(self, online: Callable[[], list[str]], least: int) -> list[str]:
        return await_nodes(online, least, self.options.wait_timeout)

    def choose(
        self, online: Callable[[], list[str]], least: int, count: Callable[[int], int]
    ) -> list[str]:
        """This round's nodes: at most `count(online nodes)` of those whose answer is wanted.

        `least` holds for the first round. Later the run goes on with whoever is there, and waits
        only when it needs a site that is offline, until that site is back or retired.
        """
        coordinator = self.running
        nodes = online() if coordinator.history else self.await_nodes(online, max(least, 1))
        while not (wanted := coordinator.wanted(nodes)) and not coordinator.done:
            time.sleep(_POLL_SECONDS)
            nodes = self.await_nodes(online, 0 if coordinator.has_sites else 1)
        if coordinator.done:
            return []
        return self.sample(wanted, count(len(nodes)))

    def sample(self, nodes: list[str], count: int) -> list[str]:
        nodes = sorted(nodes, key=site_order)
        if count >= len(nodes):
            return nodes
        generator = np.random.default_rng([self.settings.seed, len(self.running.history)])
        return [nodes[index] for index in sorted(generator.permutation(len(nodes))[:count])]

    def instructions(self, nodes: list[str]) -> dict[str, Instruction]:
        coordinator, frozen, instructions = self.running, self.model.frozen, {}
        layout = self.model.layout.narrowed() if coordinator.averages else self.model.layout
        requests = coordinator.requests(nodes)
        # The list keeps the vectors alive, so that their ids differ.
        models = [request.whole(request.point) for request in requests.values()]
        shared: dict[tuple[int, bool], tuple[list[Array], Array]] = {}
        for (node, request), model in zip(requests.items(), models, strict=True):
            native = coordinator.is_native(node)
            if (key := (id(model), bool(native))) not in shared:
                arrays = coordinator.arrays(model, cast=not native)
                shared[key] = frozen.insert(arrays), model if native else layout.split(arrays)[0]
            arrays, as_sent = shared[key]
            if request.working_set is None:
                request.point = as_sent  # the dual update must see the point as it was rounded
            ours, shift = {}, {}
            if native is not False:
                ours = wire.encode_request(request)
                ours |= {FROZEN: frozen.places} if frozen.arrays else {}
            if isinstance(request, TrainingRequest) and request.shift is not None:
                parts = layout.join(request.shift, 0 * layout.averaged, cast=False)
                shift = pack_shift(frozen.insert(parts, zeros=True))
            instructions[node] = Instruction(arrays, ours, shift, float(request.proximal_mu))
        return instructions

    def read_reply(self, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]) -> Reply:
        return self.model.read_reply(tensors, rows, metrics, narrow=self.running.averages)

    def begins_again(self, metrics: Iterable[Mapping[str, Any]]) -> bool:
        """Start anew, if the first replies say that the sites train only some of the arrays."""
        coordinator = self.running
        for places in () if coordinator.history else map(self.model.more_to_freeze, metrics):
            if places is not None:
                model, last_round = self.model, coordinator.method.last_round
                self.begin(model.initial(), model.names, last_round, places)
                return True
        return False

    def arrays(self) -> list[Array]:
        """The whole model after the last round."""
        coordinator = self.running
        trained = coordinator.result().parameters if coordinator.done else coordinator.arrays()
        return self.model.frozen.insert(trained)

    def publish(self, tensors: Sequence[bytes]) -> None:
        """Note the serialised `arrays` that go to Flower's loop, where a subclass may edit them."""
        self._published = list(tensors)

    def adopt(self, tensors: Sequence[bytes], decode: Callable[[], list[Array]]) -> None:
        """Go on from the arrays that have come back from Flower's loop, as FedAvg would."""
        published, self._published = self._published, list(tensors)
        if published in (None, self._published):
            return
        arrays, ours, coordinator = decode(), self.arrays(), self.running
        if [array.shape for array in arrays] != [array.shape for array in ours]:
            raise InputError("a subclass or wrapper of the strategy has changed the model's shapes")
        changed = {i for i, array in enumerate(arrays) if not np.array_equal(array, ours[i])}
        frozen = list(self.model.frozen.arrays)
        if changed and not coordinator.history:
            self.begin(arrays, self.model.names, coordinator.method.last_round, frozen)
        elif changed.intersection(frozen):
            raise InputError("a subclass or wrapper of the strategy has changed a frozen array")
        elif changed:
            coordinator.replace_model(self.model.frozen.remove(arrays))

    def round_metrics(self, record: Record, every_field: bool) -> dict[str, Any]:
        """What the round adds to the project's own metrics."""
        numbers = {key: value for key, value in record.items() if isinstance(value, int | float)}
        if self.running.averages:
            return {}
        return numbers if every_field else {key: value for key, value in numbers.items() if value}

    def ended_well(self, result: Result) -> bool:
        ran_out = result.status == "max_rounds"
        return result.succeeded or (ran_out and not self.running.can_converge)

    def log_ending(self, result: Result) -> None:
        well = self.ended_well(result)
        if well and not result.succeeded:
            log(logging.INFO, "Finished %d rounds", result.rounds)
        else:
            level = logging.INFO if well else logging.WARNING
            log(level, "%s after %d rounds: %s", result.status, result.rounds, result.message)

    def outcome(self) -> Result:
        result, frozen = self.running.result(), self.model.frozen
        result.parameters = frozen.insert(result.parameters)
        result.runaway = result.runaway and frozen.insert(result.runaway, zeros=True)
        return result

    def result(self) -> Result:
        result = self.outcome()
        if not self.ended_well(result):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
        return result


def await_nodes(online: Callable[[], list[Any]], least: int, timeout: float) -> list[Any]:
    """The online nodes, once there are `least` of them."""
    deadline, nodes = time.monotonic() + timeout, online()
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


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _require_sharing_fits(options: Options, settings: Settings) -> None:
    if not isinstance(options.coupling, Sharing):
        raise InputError("coupling must be a FixedTotal, SharedCost or SharedLoss")
    if settings.order == "published":
        raise InputError("order='published' is for consensus problems only")
    if settings.l1 or settings.l2 or options.penalty:
        raise InputError("with a coupling, penalties belong in the sites' own problems")
