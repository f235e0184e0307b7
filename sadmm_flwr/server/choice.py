"""Which method serves a run, at its start or from a checkpoint."""

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.server.admm.coupling import Consensus
from sadmm_flwr.server.admm.iteration import Admm, AdmmState
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.constrained.method import Constrained
from sadmm_flwr.server.constrained.relaxation import Relaxed
from sadmm_flwr.server.constrained.state import ConstrainedState
from sadmm_flwr.server.fedprox.averaging import Averaging, AveragingState
from sadmm_flwr.server.method import Method
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.default import QuasiNewtonDescent, QuasiNewtonState
from sadmm_flwr.server.trust_region.descent import Descent
from sadmm_flwr.server.trust_region.newton import NewtonState
from sadmm_flwr.server.trust_region.working_sets import WorkingSets, WorkingSetState, is_wide

# A checkpoint stores any of these, under the name of its class.
MethodState = (
    AdmmState | AveragingState | ConstrainedState | NewtonState | QuasiNewtonState | WorkingSetState
)


class _Default(Relaxed, QuasiNewtonDescent):
    pass


class _Newton(Relaxed, Descent):
    pass


def choose(
    settings: Settings,
    penalty: Penalty,
    sharing: Sharing | None,
    start: Array,
    state: MethodState | None = None,
) -> Method:
    if sharing is not None and sharing.size not in (None, start.size):
        raise InputError(
            f"the coupling has {sharing.size} entries, the sites' variable {start.size}"
        )
    if settings.hessian == "dense" and sharing is None:
        require_dense_fits(start.size, "hessian='dense'", "leave hessian at 'auto'")
    newton, coupling = settings.method == "newton", sharing or Consensus(penalty)

    def admm(x: Array) -> Method:
        if newton:
            raise InputError("newton needs every site to be a SADMMClient with all the features")
        return Admm(settings, coupling, x)

    def constrained(x: Array, able: bool) -> Method:
        if able and Constrained.fits(settings, coupling, x.size):
            return Constrained(settings, coupling, ConstrainedState(start, x), lambda: admm(x))
        return admm(x)

    def whole(x: Array) -> Method:
        if newton:
            require_dense_fits(x.size, "newton", "use the method sadmm")
        relaxed: Relaxed = (
            _Newton(settings, penalty, NewtonState(x, x))
            if newton
            else _Default(settings, penalty, QuasiNewtonState(x, x))
        )
        relaxed.constrained = constrained
        return relaxed

    method: Method
    if isinstance(state, AveragingState):
        method = Averaging(settings, penalty, start)
    elif isinstance(state, ConstrainedState):
        method = Constrained(settings, coupling, state, lambda: admm(start))
    elif isinstance(state, AdmmState) or not (newton or settings.quasi_newton):
        method = admm(start)
    elif sharing is not None:
        method = constrained(start, True)
    elif isinstance(state, WorkingSetState | None) and is_wide(penalty):
        method = WorkingSets(settings, penalty, state or WorkingSetState(start), whole)
    else:
        method = whole(start)
    method.state = state or method.state
    return method
