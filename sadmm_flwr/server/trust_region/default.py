"""The default method: the trust region with quasi-Newton curvature, for sites that allow it."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server.admm.coupling import Consensus
from sadmm_flwr.server.admm.iteration import Admm
from sadmm_flwr.server.fedprox.averaging import Averaging
from sadmm_flwr.server.method import Answer, Record
from sadmm_flwr.server.trust_region.descent import Descent, DescentState
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewton


@dataclass
class QuasiNewtonState(DescentState):
    hessian: QuasiNewton = field(default_factory=QuasiNewton)


class QuasiNewtonDescent(Descent):
    """Hands over to another method if it meets constraints or foreign clients."""

    def waits(self, native: bool) -> bool:
        return native

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        replies = [answer.reply for answer in answers.values()]
        asked = [a.request.rho for a in answers.values() if a.request.rho is not None]
        if all(reply.native and not (reply.constrained or reply.private) for reply in replies):
            gaps = np.array([norm(reply.solution - self.state.trial) for reply in replies])
            record = super().step(answers, complete) | {"primal_residual": norm(gaps)}
            return record | {"rho": float(np.mean(asked)) if asked else None}
        if any(reply.native for reply in replies):
            self.successor = Admm(self.settings, Consensus(self.penalty), self.current())
        else:
            self.successor = Averaging(self.settings, self.penalty, self.current())
        if self.state.search is None and not asked:
            return self.successor.step(answers, complete)
        return {"update": "restart"}
