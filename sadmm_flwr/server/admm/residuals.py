"""How far an ADMM iteration is from a solution."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.exchange import Reply
from sadmm_flwr.protocol.scaling import metric
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Ledger, Pairs
from sadmm_flwr.server.method import Record, relative_stationarity
from sadmm_flwr.server.settings import Settings


@dataclass
class Residuals:
    distances: Array  # ‖x_i − x_0‖ by site
    relative_distances: Array
    dual: float
    relative_dual: float
    standing_apart: bool  # the sites are away from their targets, and do not move
    lagrangian: float | None
    rho: float
    objective: float | None = None
    stationarity: float | None = None  # of the pooled problem at x_0
    certificate: float | None = None  # the same, relative
    violation: float = 0.0  # the largest that a site reports at x_0

    @property
    def primal(self) -> float:
        return norm(self.distances)

    def error(self, live: Array | slice = slice(None)) -> float:
        return max(norm(self.relative_distances[live]), self.relative_dual)

    def known_objective(self) -> float:
        return math.inf if self.objective is None else self.objective

    def record(self) -> Record:
        return {
            "objective": self.objective,
            "primal_residual": self.primal,
            "dual_residual": self.dual,
            "augmented_lagrangian": self.lagrangian,
            "stationarity": self.stationarity,
            "rho": self.rho,
        }


def measure(
    settings: Settings,
    coupling: Coupling,
    ledger: Ledger,
    basis: Pairs,
    start: Array,
    sent: Array,
    targets: Array,
    replies: list[Reply],
) -> Residuals:
    """Residuals of the ledger against `targets`; the requests came from `basis` and `sent`.

    `replies` holds every site's reply, or is empty when some are missing.
    """
    rho, gap, units = ledger.rho, ledger.points - targets, np.sqrt(ledger.rho)
    published = settings.order == "published"
    motion = targets - sent if published else ledger.points - basis.points
    gradients = ledger.gradients - rho * gap if published else ledger.gradients
    dual = coupling.total(rho * motion)
    curvature = coupling.total(
        np.where(ledger.measured[:, None], metric(ledger.curvature, True), ledger.first_rho)
    )

    reach = np.abs(targets) + 1e-3 * np.abs(start)

    def relative(residual: Array, forces: Array) -> float:
        forces = coupling.total(np.abs(forces))
        return relative_stationarity(residual, forces, reach, curvature, settings)

    distances = np.sqrt(np.einsum("ij,ij->i", gap, gap))
    # Around an optimum at zero, the forces and the way come so far set the scale.
    size = max(norm(units * targets), 1e-3 * norm(gradients / units), 1e-6 * norm(units * start))
    size = size or 1.0
    weighted = np.sqrt(np.einsum("ij,ij,ij->i", rho, gap, gap)) / size
    loss = ledger.loss()
    found = Residuals(
        distances=distances,
        relative_distances=np.where(distances <= settings.atol, 0.0, weighted),
        dual=norm(dual),
        relative_dual=relative(dual, gradients),
        standing_apart=norm(motion) < 1e-3 * norm(gap) and norm(weighted) > max(settings.tol, 1e-9),
        lagrangian=None
        if loss is None
        else loss + coupling.value(targets) + float(np.vdot(0.5 * rho * gap - gradients, gap)),
        rho=float(rho.mean()),
        violation=max((reply.violation or 0.0 for reply in replies), default=0.0),
    )
    losses = [reply.loss if reply.private else reply.consensus_loss for reply in replies]
    if replies and None not in losses:
        found.objective = math.fsum(value or 0.0 for value in losses) + coupling.value(sent)
    if replies and all(reply.consensus_gradient is not None for reply in replies):
        at_target = np.array([reply.consensus_gradient for reply in replies])
        pooled = coupling.stationarity(sent, at_target, curvature)
        if pooled is not None:
            found.stationarity, found.certificate = norm(pooled), relative(pooled, at_target)
    elif replies:  # the duals take the sites' solves as exact, so their errors count in full
        errors = math.fsum(reply.epsilon or 0.0 for reply in replies)
        scale = norm(coupling.total(np.abs(gradients))) + 1e-3 * norm(curvature * reach)
        found.certificate = 0.0 if errors <= settings.atol else errors / (scale or 1.0)
    return found
