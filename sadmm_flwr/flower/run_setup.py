"""Sets up each run of a strategy: from initial arrays, from a checkpoint, or from the last run.

The server cannot know beforehand what its sites train and how. So it also fits the run to their
first replies, if need be by starting it again.
"""

import hashlib
import json
import statistics
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.flower import declarations, kronecker_wire, wire
from sadmm_flwr.flower.declarations import Declaration, NamedVariables
from sadmm_flwr.flower.global_model import (
    GlobalModel,
    frozen_indices_in_checkpoint,
    structure_in_checkpoint,
)
from sadmm_flwr.flower.options import RunOptions
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.server.admm.sharing import SharedCost
from sadmm_flwr.server.choice import MethodChoice
from sadmm_flwr.server.method import site_order
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.rounds.checkpoint import SHARED_COST, Checkpoint, identity_of
from sadmm_flwr.server.rounds.coordinator import FAILURES, Attendance, Coordinator
from sadmm_flwr.server.settings import Settings

MetricsByNode = Mapping[str, Mapping[str, Any]]

_MAY_CHANGE_ON_RESUME = ("tol", "atol")
_VARIABLES_IN_CHECKPOINT = "the shared variables"


@dataclass
class InitialModel:
    """Holds the arrays that a run is given to start from."""

    arrays: Sequence[Array]  # If there are none, the sites' named variables make up the model.
    names: Sequence[str] | None
    is_from_a_site: bool = False  # The user has not chosen them, so other sites may add theirs.


class RunSetup:
    """Builds the model and the `Coordinator` for each of a strategy's runs."""

    def __init__(self, settings: Settings, options: RunOptions, attendance: Attendance) -> None:
        self._settings = settings
        self._options = options
        self._attendance = attendance
        self.overwrite = False  # If this is set, a new run may replace an existing checkpoint.
        # The study tool needs an optimum, and its sites declare nothing.
        self.serves_tables = False
        self.coordinator: Coordinator | None = None
        self.model: GlobalModel
        self.variables: NamedVariables | None = None  # This is set if the sites have named theirs.
        self.cold_cause: str | None = None  # This says why a warm start was not possible.
        self._last_run: Coordinator | None = None
        self._initial = InitialModel([], None)
        self._last_round: int | None = None
        self._may_offer_kronecker = True

    @property
    def running(self) -> Coordinator:
        """This is the present run's `Coordinator`. Before any run it raises a `SADMMError`."""
        if self.coordinator is None:
            raise SADMMError("the strategy has not run yet")
        return self.coordinator

    def end_run(self) -> None:
        """Put the present run aside, so that only a warm start still uses it."""
        if self._options.warm_start and self.coordinator is not None:
            self._last_run = self.coordinator
        self.coordinator = None

    def begin(self, initial: InitialModel, last_round: int | None) -> None:
        """Start a run of at most `last_round` rounds, if that number is known.

        It goes on from the last run under `warm_start`, or from the checkpoint under `resume`.
        Raise an `InputError` if a new run would replace another's checkpoint.
        """
        self.end_run()
        shapes_before = [array.shape for array in self._initial.arrays]
        self._initial = initial
        self._last_round = last_round
        self._may_offer_kronecker = True
        self.cold_cause = None
        last = self._last_run
        if last is None or not last.history:
            self._begin_first()
        elif (result := last.result()).status in FAILURES:
            self._begin_cold(f"the last run ended as {result.status}")
        elif self.variables is None and shapes_before != [a.shape for a in initial.arrays]:
            self._begin_cold("the model's shapes have changed")
        else:
            model = self.model
            arrays = model.frozen.insert(result.parameters)
            self._build(arrays, model.names, list(model.frozen.arrays), model.structure)
            self.running.follow(last)
        if not self._options.warm_start:  # A large model should not be held twice.
            self._initial = replace(initial, arrays=[np.zeros(0)] * len(initial.arrays))

    def _begin_first(self) -> None:
        """Start a run that has no earlier one to go on from, other than in a checkpoint."""
        options, initial = self._options, self._initial
        self.variables = None
        path = options.checkpoint
        if path is None or not options.resume:
            if path is not None and path.exists() and not self.overwrite:
                raise InputError(f"{path} exists; pass resume=True, or remove it to start anew")
            self.restart(initial.arrays, initial.names)
            return
        identity = identity_of(path)
        arrays, names = initial.arrays, initial.names
        if text := identity.get(_VARIABLES_IN_CHECKPOINT):
            shapes = {name: tuple(shape) for name, shape in json.loads(text).items()}
            self.variables = NamedVariables(shapes)
            arrays, names = list(map(np.zeros, shapes.values())), list(shapes)
        frozen_indices = frozen_indices_in_checkpoint(identity)
        self._build(arrays, names, frozen_indices, structure_in_checkpoint(identity), resume=True)

    def _begin_cold(self, cause: str) -> None:
        """Start from the initial arrays although a warm start was asked for, and say why."""
        self.cold_cause = cause
        self.variables = None
        self.restart(self._initial.arrays, self._initial.names)
        warnings.warn(f"this run starts cold, because {cause}", stacklevel=2)

    def restart(
        self, arrays: Sequence[Array], names: Sequence[str] | None, frozen: Sequence[int] = ()
    ) -> None:
        """Begin the run again from these arrays, and hold those at the indices `frozen` fixed."""
        self._build(arrays or [np.zeros(1)], names, frozen, None)

    def _build(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None,
        frozen_indices: Sequence[int],
        structure: Structure | None,
        resume: bool = False,
    ) -> None:
        """Make the model and a `Coordinator` that has taken no round, unless it is to `resume`."""
        self.model = GlobalModel(arrays, names, self._options.averaged, frozen_indices, structure)
        choice, checkpoint = self._choice_and_checkpoint()
        layout = self.model.layout
        self.coordinator = Coordinator(choice, layout, self._attendance, checkpoint, resume)
        self.coordinator.method.last_round = self._last_round
        self.coordinator.on_round = self._options.on_round

    def _choice_and_checkpoint(self) -> tuple[MethodChoice, Checkpoint | None]:
        """Build the two objects that a run needs for the present model and the strategy's options.

        The first selects the optimisation method, and holds the penalty and the initial parameters.
        The second saves and loads the run's state, and is None if the user gave no checkpoint file.
        """
        settings, options, model = self._settings, self._options, self.model
        if self.awaits_declarations:  # The options may fit only the model that is to be declared.
            zeros = np.zeros(model.layout.start.size)
            return MethodChoice(
                Settings(), ElasticNet(zeros, zeros), None, model.layout.start
            ), None
        has_names = self.variables is not None
        # A variable's name or shape does not make it a network's bias.
        penalized = model.penalized(options.free, settings.penalize_bias or has_names)
        penalty = options.penalty or ElasticNet(settings.l1 * penalized, settings.l2 * penalized)
        choice = MethodChoice(
            settings,
            penalty,
            options.coupling,
            model.layout.start,
            model.structure,
            has_names,
            is_repeated=options.warm_start,
        )
        if options.checkpoint is None:
            return choice, None
        return choice, Checkpoint(options.checkpoint, self._checkpoint_identity(penalized))

    @property
    def awaits_declarations(self) -> bool:
        """This is true while a run without initial arrays waits for the sites' named variables."""
        return not self._initial.arrays and self.variables is None

    def _checkpoint_identity(self, penalized: Array) -> dict[str, Any]:
        """Return the facts about this run that must be the same when its checkpoint is resumed.

        They include the settings, the model's shapes, and the mask `penalized` of the parameters
        that `l1` and `l2` apply to.
        """
        options = self._options
        identity = dict(options.tag)
        for name, value in asdict(self._settings).items():
            if name not in _MAY_CHANGE_ON_RESUME:
                identity[name] = value
        identity["the model's shapes"] = str(self.model.layout.shapes)
        identity |= self.model.checkpoint_identity()
        if self.variables is not None:
            identity[_VARIABLES_IN_CHECKPOINT] = json.dumps(self.variables.shapes)
        identity["the mask of free parameters"] = hashlib.sha256(penalized.data).hexdigest()[:12]
        identity["the coupling"] = options.coupling and options.coupling.identity()
        if isinstance(options.coupling, SharedCost):
            identity[SHARED_COST] = options.coupling.model_digest()
        if options.penalty is not None:
            # A user's penalty cannot be stored, so it is known by its result for a fixed input.
            fixed_input = 10 * np.sin(np.arange(penalized.size) + 1)
            shrunk = options.penalty.shrink(fixed_input, penalized + 1)
            identity["the penalty"] = f"{type(options.penalty).__name__} {shrunk @ shrunk:.6g}"
        return identity

    def note_first_nodes(self, online: Collection[str]) -> None:
        """Start cold after all, if a warm run's nodes are not those of the last run."""
        coordinator = self.running
        if coordinator.is_warm and not coordinator.history and set(online) != coordinator.members:
            self._begin_cold("its sites are not those of the last run")

    @property
    def asks_for_declarations(self) -> bool:
        """This is true while sites with a CasADi model are to say which variables they share."""
        return not (self.serves_tables or self.running.has_had_an_answer)

    def offers_kronecker(self, asked: int) -> bool:
        """Return whether ReLU networks are to be trained by batches, if the sites have such.

        Only a run that has had no answer yet can still choose that. It asks `asked` nodes a round.
        """
        is_open = self._may_offer_kronecker and not self.running.has_had_an_answer
        is_allowed = not self.serves_tables and self._options.averaged is None
        return is_open and is_allowed and self.running.prefers_kronecker(asked)

    def adapt_to_first_replies(self, by_node: MetricsByNode) -> bool:
        """Fit the run to what the metrics of its first replies say about the sites.

        Return True if the run has had to start again, so that these replies are of no use.
        """
        coordinator = self.running
        if coordinator.is_warm and not coordinator.history:
            return self._restart_if_models_changed(by_node)
        if self.model.structure is not None or coordinator.has_had_an_answer:
            return False
        ordered = {node: by_node[node] for node in sorted(by_node, key=site_order)}
        return self._restart_for_declarations(ordered) or self._adapt_to_networks(by_node.values())

    def _restart_if_models_changed(self, by_node: MetricsByNode) -> bool:
        """Start cold after all if a warm run's first replies come from other models or sites."""
        is_same_site = self.running.is_same_site
        changed = [
            self.running.name_of(node)
            for node, metrics in by_node.items()
            if declarations.DECLARATION_KEY in metrics
            or not (wire.ERROR in metrics or is_same_site(node, wire.sender_of(metrics)))
        ]
        if changed:
            self._begin_cold(f"the model of site {listed(changed)} is not that of the last run")
        return bool(changed)

    def _restart_for_declarations(self, by_node: MetricsByNode) -> bool:
        """Read which variables the sites share, and start again if that changes the model.

        Raise an `InputError` if the sites' variables do not fit together.
        """
        if self.variables is not None:
            return False
        sites = {node: wire.site_of(metrics) or node for node, metrics in by_node.items()}
        declared = {
            node: declaration
            for node in sorted(by_node, key=lambda node: site_order(sites[node]))
            if (declaration := Declaration.in_metrics(by_node[node])) is not None
        }
        named = {node: each.shapes for node, each in declared.items() if each.shapes is not None}
        has_refusal = any(wire.ERROR in metrics for metrics in by_node.values())
        if named or (self.awaits_declarations and has_refusal and self._initial.is_from_a_site):
            self._require_all_named(by_node, named.keys(), sites)
            self.variables = self._matched_variables(named, sites)
            self.restart(self._named_start(self.variables, declared), list(self.variables.shapes))
            return True
        if self.awaits_declarations and by_node:
            raise InputError("no initial parameters: pass them, or implement get_parameters")
        if declared and self._options.coupling is not None:
            self._options.coupling.require_fit(None)
        declarations.require_same_order({sites[node]: each for node, each in declared.items()})
        start = self.model.layout.start
        merged = declarations.merged_start(start, list(declared.values()))
        if not self._initial.is_from_a_site or np.array_equal(merged, start):
            return False
        self.restart(self.running.arrays(merged), self.model.names)
        return True

    def _matched_variables(
        self, named: Mapping[str, dict[str, Shape]], sites: Mapping[str, str]
    ) -> NamedVariables:
        """Return the model that the nodes' named variables make up, or raise an `InputError`."""
        coupling = self._options.coupling
        by_site = {sites[node]: shapes for node, shapes in named.items()}
        matched = declarations.matched_shapes(by_site, are_summed=coupling is not None)
        if coupling is not None:
            coupling.require_fit(matched)
        variables = NamedVariables(matched)
        for node, shapes in named.items():
            variables.admit(node, shapes)
        return variables

    def _require_all_named(
        self, by_node: MetricsByNode, named: Collection[str], sites: Mapping[str, str]
    ) -> None:
        """Raise an error unless every node that was asked is among those with `named` variables."""
        for node in self.running.asked:
            if node not in by_node or wire.ERROR in by_node[node]:
                cause = by_node.get(node, {}).get(wire.ERROR, "it has failed or not answered")
                label = quoted(sites.get(node, self.running.name_of(node)))
                raise SADMMError(f"site {label} cannot say which variables it shares: {cause}")
            if node not in named:
                raise InputError(
                    f"site {quoted(sites[node])} has not named its shared variables, as other "
                    "sites have; give every site's problem a dictionary by name"
                )

    def _named_start(
        self, variables: NamedVariables, declared: Mapping[str, Declaration]
    ) -> list[Array]:
        """Return the model to start from: the sites' own starts, or the user's initial arrays."""
        start = dict(zip(variables.shapes, variables.start(declared), strict=True))
        initial = self._initial
        if initial.is_from_a_site or not initial.arrays:
            return list(start.values())
        if initial.names is None and len(initial.arrays) != len(start):
            raise InputError(
                f"give no initial parameters, or an array for each of {listed([*start])}"
            )
        arrays = self.model.initial_arrays()
        for name, array in zip(initial.names or list(start), arrays, strict=True):
            if name not in start or array.squeeze().shape != start[name].shape:
                raise InputError(f"the initial array {quoted(name)} fits no variable of the sites")
            start[name] = array.squeeze().astype(float)
        return list(start.values())

    def _adapt_to_networks(self, all_metrics: Collection[Mapping[str, Any]]) -> bool:
        """Learn which arrays the sites train, and whether by batches. Return True on a restart."""
        by_batches = list(filter(kronecker_wire.is_kronecker_reply, all_metrics))
        answers = [metrics for metrics in all_metrics if wire.ERROR not in metrics]
        model = self.model
        was_offered = self.offers_kronecker(len(self.running.asked))
        if was_offered and by_batches and not self._all_gain(answers):
            self._may_offer_kronecker = False
            self.restart(model.initial_arrays(), model.names, list(model.frozen.arrays))
            return True
        if by_batches:
            self._turn_to_kronecker(by_batches)
            return False
        frozen_indices = next(filter(None, map(model.indices_to_freeze, all_metrics)), None)
        if frozen_indices is None or self.running.history:
            return False
        self.restart(model.initial_arrays(), model.names, frozen_indices)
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
            self._change_model(GlobalModel(arrays, names, self._options.averaged, (), structure))

    def leave_kronecker_if_unsuited(self, all_metrics: Iterable[Mapping[str, Any]]) -> None:
        """After a round, go on without the Kronecker collector if a site cannot follow it.

        That is possible only if the others are `SADMMClient`s, which chose it by themselves.
        """
        model, coordinator = self.model, self.running
        has_a_choice = coordinator.has_had_an_answer and coordinator.all_native
        if model.structure is None or not has_a_choice:
            return
        if not all(map(kronecker_wire.suits_the_collector, all_metrics)):
            arrays = model.frozen.insert(coordinator.arrays())
            self._change_model(GlobalModel(arrays, model.names, None, list(model.frozen.arrays)))

    def _change_model(self, model: GlobalModel) -> None:
        """Go on with this model and the method that suits it, and keep the run's history."""
        self.model = model
        choice, checkpoint = self._choice_and_checkpoint()
        self.running.start_over(choice, model.layout, checkpoint)
