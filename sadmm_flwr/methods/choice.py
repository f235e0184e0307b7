"""Which method serves a run, at its start or from a checkpoint."""

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.methods.admm.coupling import Consensus
from sadmm_flwr.methods.admm.iteration import Admm, AdmmState
from sadmm_flwr.methods.admm.sharing import Sharing
from sadmm_flwr.methods.fedprox.averaging import Averaging, AveragingState
from sadmm_flwr.methods.method import Method
from sadmm_flwr.methods.penalties import Penalty
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.methods.trust_region.default import QuasiNewtonDescent, QuasiNewtonState
from sadmm_flwr.methods.trust_region.descent import Descent
from sadmm_flwr.methods.trust_region.newton import NewtonState
from sadmm_flwr.models.problem import require_dense_fits

# A checkpoint stores any of these, under the name of its class.
MethodState = AdmmState | AveragingState | NewtonState | QuasiNewtonState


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
    method: Method
    if settings.method == "newton":
        require_dense_fits(start.size, "newton", "use the method sadmm")
        method = Descent(settings, penalty, NewtonState(start, start))
    elif isinstance(state, AveragingState):
        method = Averaging(settings, penalty, start)
    elif sharing is None and settings.quasi_newton and not isinstance(state, AdmmState):
        method = QuasiNewtonDescent(settings, penalty, QuasiNewtonState(start, start))
    else:
        method = Admm(settings, sharing or Consensus(penalty), start)
    method.state = state or method.state
    return method
