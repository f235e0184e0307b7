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
from sadmm_flwr.methods.trust_region.descent import DescentState
from sadmm_flwr.methods.trust_region.newton import Newton
from sadmm_flwr.methods.trust_region.quasi_newton import Learning, LearningState
from sadmm_flwr.models.problem import require_dense_fits

State = AdmmState | AveragingState | LearningState | DescentState


def choose(
    settings: Settings,
    penalty: Penalty,
    sharing: Sharing | None,
    start: Array,
    state: State | None = None,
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
        method = Newton(settings, penalty, DescentState(start, start))
    elif isinstance(state, AveragingState):
        method = Averaging(settings, penalty, start)
    elif sharing is None and settings.learns and not isinstance(state, AdmmState):
        method = Learning(settings, penalty, LearningState(start, start))
    else:
        method = Admm(settings, sharing or Consensus(penalty), start)
    method.state = state or method.state
    return method
