"""Decides which optimisation method serves a run, and when another one takes over."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import (
    CONSTRAINED_NEWTON_LIMIT,
    KRONECKER_FROM,
    WORKING_SET_FROM,
    WORKING_SET_FROM_NEWTON,
    require_dense_fits,
)
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.iteration import Admm, AdmmState
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.constrained.method import ConstrainedNewton
from sadmm_flwr.server.constrained.rows import sparse_rows
from sadmm_flwr.server.constrained.state import ConstrainedState
from sadmm_flwr.server.fedprox.averaging import Averaging, AveragingState
from sadmm_flwr.server.ignored_options import ignored_by_kronecker
from sadmm_flwr.server.kronecker.method import Kronecker, KroneckerState
from sadmm_flwr.server.method import Method
from sadmm_flwr.server.method import Situation as If
from sadmm_flwr.server.penalties import ElasticNet, Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.newton import NewtonState
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewtonState
from sadmm_flwr.server.trust_region.relaxation import TrustRegion
from sadmm_flwr.server.trust_region.working_sets import WorkingSets, WorkingSetState
from sadmm_flwr.server.working_set_rule import is_wide

# On scikit-learn's tables, the quasi-Newton collector gave a ReLU network a lower objective than
# the Kronecker collector in long runs, and from the start with under 600 rows.
_MOST_STEPS_FOR_KRONECKER = 100
_MOST_STEPS_IF_SMALL = 15
_LEAST_ROWS_FOR_KRONECKER = 1000


class Handover(NamedTuple):
    """Holds one rule of `TABLE`, which says when the server changes its optimisation method.

    The method `then` replaces the method `running` if all the facts in `situations` hold.
    """

    running: type[Method] | None  # None stands for the start of a run
    situations: set[If]
    then: type[Method]


# The first row that applies counts. Where none does, the running method goes on.
# `TrustRegion` and `WorkingSets` are the quasi-Newton collector, or Newton's under method="newton".
TABLE = [
    Handover(None, {If.SITE_OPTIMIZERS}, Kronecker),
    Handover(None, {If.ALGORITHM_1_ASKED}, Admm),
    Handover(None, {If.NAMED_VARIABLES}, ConstrainedNewton),
    Handover(None, {If.SHARING, If.NO_SENSITIVITIES}, Admm),
    Handover(None, {If.SHARING}, ConstrainedNewton),
    Handover(None, {If.WIDE_L1}, WorkingSets),
    Handover(None, set(), TrustRegion),
    Handover(WorkingSets, {If.ONLY_OTHER_CLIENTS}, Averaging),
    Handover(WorkingSets, {If.SOME_OTHER_CLIENT}, Admm),
    Handover(WorkingSets, {If.WORKING_SET_UNSUITED}, TrustRegion),
    Handover(TrustRegion, {If.ONLY_OTHER_CLIENTS}, Averaging),
    Handover(TrustRegion, {If.SOME_OTHER_CLIENT}, Admm),
    Handover(TrustRegion, {If.SPLIT_FEATURES}, Admm),
    Handover(TrustRegion, {If.CONSTRAINTS_MATTER, If.FEW_VARIABLES_EACH}, ConstrainedNewton),
    Handover(TrustRegion, {If.CONSTRAINTS_MATTER, If.NO_SENSITIVITIES}, Admm),
    Handover(TrustRegion, {If.CONSTRAINTS_MATTER}, ConstrainedNewton),
    Handover(ConstrainedNewton, {If.SOME_OTHER_CLIENT}, Admm),
    Handover(ConstrainedNewton, {If.SPLIT_FEATURES}, Admm),
    Handover(Averaging, {If.SOME_SADMM_CLIENT}, Admm),
    Handover(Averaging, {If.CLIENTS_SOLVE_EXACTLY}, Admm),
    Handover(Admm, {If.VERDICT_NEEDS_SENSITIVITIES}, ConstrainedNewton),
]

# A checkpoint stores any of these, under the name of its class.
MethodState = (
    AdmmState
    | AveragingState
    | KroneckerState
    | ConstrainedState
    | NewtonState
    | QuasiNewtonState
    | WorkingSetState
)


def situations_of(replies: Collection[Reply]) -> set[If]:
    """Return the facts about the sites that their replies reveal, and that decide the method.

    They say which kinds of client take part, and whether a site holds only some of the features.
    """
    facts = {
        If.SOME_SADMM_CLIENT: any(reply.is_from_sadmm_client for reply in replies),
        If.SOME_OTHER_CLIENT: not all(reply.is_from_sadmm_client for reply in replies),
        If.ONLY_OTHER_CLIENTS: not any(reply.is_from_sadmm_client for reply in replies),
        If.SPLIT_FEATURES: any(reply.sender.split_features for reply in replies),
    }
    return {situation for situation, holds in facts.items() if holds}


@dataclass
class MethodChoice:
    """Looks up in `TABLE` which optimisation method a run needs, and builds that method."""

    settings: Settings
    penalty: Penalty
    sharing: Sharing | None  # the strategy's `coupling`, or None for a consensus problem
    start: Array  # the initial parameters
    structure: Structure | None = None  # the layers that `SiteOptimizer`s train, if there are any
    has_names: bool = False  # The sites' variables are matched by name.
    is_repeated: bool = False  # Each run begins from the last, as in a control loop.

    def __post_init__(self) -> None:
        size = self.start.size
        sharing = self.sharing
        if sharing is not None and self.structure is not None:
            raise InputError("sites with a SiteOptimizer share one model, so give no coupling")
        if sharing is not None and sharing.size not in (None, size):
            raise InputError(f"the coupling has {sharing.size} entries, the sites' variable {size}")
        if self.settings.hessian == "dense" and sharing is None:
            require_dense_fits(size, "hessian='dense'", "leave hessian at 'auto'")

    @cached_property
    def _coupling(self) -> Coupling:
        return self.sharing or Consensus(self.penalty)

    @cached_property
    def _situations(self) -> set[If]:
        """Return the facts that decide the optimisation method and are known before any reply.

        They follow from the strategy's arguments and the model, such as that the user fixed `rho`.
        """
        settings, penalty = self.settings, self.penalty
        limit = WORKING_SET_FROM_NEWTON if settings.method == "newton" else WORKING_SET_FROM
        sensitivities_fit = settings.allows_sensitivities(self.start.size, CONSTRAINED_NEWTON_LIMIT)
        facts = {
            If.SITE_OPTIMIZERS: self.structure is not None,
            If.NAMED_VARIABLES: self.has_names,
            If.ALGORITHM_1_ASKED: settings.asks_for_algorithm_1,
            If.SHARING: self.sharing is not None,
            If.NO_SENSITIVITIES: not (self._coupling.has_sensitivities and sensitivities_fit),
            # A subclass of `ElasticNet` may mean something else by its weights.
            If.WIDE_L1: type(penalty) is ElasticNet and is_wide(penalty.l1, limit),
        }
        return {situation for situation, holds in facts.items() if holds}

    def prefers_kronecker(self, last_round: int | None, share_asked: float, rows: float) -> bool:
        """Return whether a ReLU network does better under the Kronecker collector than otherwise.

        The quasi-Newton method reaches a lower objective on a small network, on few `rows` in all,
        under ℓ1, or in many steps. But each step needs every site, and so several rounds if a round
        asks only the share `share_asked` of them. `last_round` is the number of rounds, if that is
        known. The answer is no if the user has set an option that the other would ignore.
        """
        is_ridge = type(self.penalty) is ElasticNet and not self.settings.l1
        if not is_ridge or self.sharing is not None or ignored_by_kronecker(self.settings):
            return False
        is_sampled = share_asked < 1
        if last_round is None:
            return is_sampled
        steps = last_round / math.ceil(1 / share_asked)
        if self.start.size >= KRONECKER_FROM and rows >= _LEAST_ROWS_FOR_KRONECKER:
            return steps <= _MOST_STEPS_FOR_KRONECKER
        return is_sampled and steps <= _MOST_STEPS_IF_SMALL

    def sparsity_of(self, replies: Collection[Reply]) -> set[If]:
        """Return the fact that the sites use few variables each, if their replies show it."""
        held = sparse_rows(replies, self.start.size)
        if held is None or self.sharing is not None:
            return set()
        fits = self.settings.allows_sensitivities(max(map(len, held)), CONSTRAINED_NEWTON_LIMIT)
        return {If.FEW_VARIABLES_EACH} if fits else set()

    def first(self) -> Method:
        """Choose and build the optimisation method that a new run begins with."""
        kind = _next_kind(None, self._situations)
        assert kind is not None  # the table's last row for a start always applies
        return self._build(kind, self.start)

    def successor(self, running: Method, situations: set[If]) -> Method | None:
        """Build the optimisation method that must take over from `running`, or return None if none.

        `situations` are the facts that the run has revealed, such as that the sites' constraints
        matter. The new method starts from the parameters that the old one has reached.
        """
        kind = _next_kind(type(running), situations | self._situations)
        if kind is None:
            return None
        method = self._build(kind, running.handover_point())
        if isinstance(running, Admm) and isinstance(method, ConstrainedNewton):
            consensus = self._coupling.shared
            method.state = ConstrainedState.after_admm(running.state.iterates, consensus)
        method.last_round = running.last_round
        return method

    def resumed(self, state: MethodState) -> Method:
        """Rebuild the optimisation method whose `state` was stored in a checkpoint."""
        if isinstance(state, NewtonState | QuasiNewtonState):
            return TrustRegion(self.settings, self.penalty, state)
        if isinstance(state, WorkingSetState):
            return self._working_sets(state)
        kinds: dict[type, type[Method]] = {
            AdmmState: Admm,
            AveragingState: Averaging,
            ConstrainedState: ConstrainedNewton,
            KroneckerState: Kronecker,
        }
        method = self._build(kinds[type(state)], self.start)
        method.state = state
        return method

    def algorithm(self, method: Method) -> str:
        """Return the name under which the result reports an optimisation method, such as "admm".

        If the user asked for ADMM, that name stays while Newton's method checks ADMM's solution.
        """
        if isinstance(method, Kronecker):
            return "kronecker"
        # Where Algorithm 1 was asked for, another method only checks its verdict.
        if isinstance(method, Admm) or self.settings.asks_for_algorithm_1:
            return "admm"
        if isinstance(method, Averaging):
            return "fedprox"
        if isinstance(method, ConstrainedNewton):
            return "constrained-newton"
        return "newton" if self.settings.method == "newton" else "quasi-newton"

    def _build(self, kind: type[Method], x: Array) -> Method:
        """Build an optimisation method of the class `kind`, which starts from the parameters `x`.

        Raise an `InputError` if the user asked for Newton's method, and the sites or the model's
        size rule it out.
        """
        settings = self.settings
        newton = settings.method == "newton"
        if kind is Kronecker:
            assert self.structure is not None
            return Kronecker(settings, self.penalty, self.structure, x)
        if kind is ConstrainedNewton:
            saves_rounds = self.has_names or self.is_repeated
            return ConstrainedNewton(
                settings, self._coupling, ConstrainedState(self.start, x), saves_rounds
            )
        if kind is WorkingSets:
            return self._working_sets(WorkingSetState(x))
        if kind is TrustRegion and newton:
            require_dense_fits(x.size, "newton", "use the method sadmm")
            return TrustRegion(settings, self.penalty, NewtonState(x, x))
        if kind is TrustRegion:
            return TrustRegion(settings, self.penalty, QuasiNewtonState(x, x))
        if newton:
            raise InputError("newton needs every site to be a SADMMClient with all the features")
        if kind is Averaging:
            return Averaging(settings, self.penalty, x)
        return Admm(settings, self._coupling, x)

    def _working_sets(self, state: WorkingSetState) -> WorkingSets:
        assert isinstance(self.penalty, ElasticNet)
        return WorkingSets(self.settings, self.penalty, state)


def _next_kind(running: type[Method] | None, situations: set[If]) -> type[Method] | None:
    """Return the class of optimisation method that should replace `running`, or None to keep it.

    The first rule in `TABLE` whose conditions are all among the known facts, `situations`, decides.
    At the start of a run `running` is None.
    """
    rows = (row for row in TABLE if row.running is running and row.situations <= situations)
    return next((row.then for row in rows), None)
