"""How far an iteration of ADMM is from a solution."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.protocol.scaling import metric
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.method import Record, relative_stationarity
from sadmm_flwr.server.settings import Settings


@dataclass
class Residuals:
    """The residuals of one iteration. A relative one does not depend on the parameters' units."""

    distances: Array  # ‖x_i − x_0‖ for each site
    relative_distances: Array
    dual: float
    relative_dual: float
    standing_apart: bool  # the sites are away from their targets, and do not move
    lagrangian: float | None  # the augmented Lagrangian of equation (4)
    rho: float
    # The others are known only if every site has answered.
    objective: float | None = None
    stationarity: float | None = None  # the residual of the pooled problem at x_0
    certificate: float | None = None  # the same, relative
    violation: float = 0.0  # the largest by which x_0 breaks a site's constraint

    @property
    def primal(self) -> float:
        """The norm of the primal residual of all sites."""
        return norm(self.distances)

    def error(self, live: Array | slice = slice(None)) -> float:
        """Return the larger relative residual, counting only the sites in the mask `live`."""
        return max(norm(self.relative_distances[live]), self.relative_dual)

    def known_objective(self) -> float:
        """Return the objective, or infinity if it is unknown."""
        return math.inf if self.objective is None else self.objective

    def record(self) -> Record:
        """Return the figures that go into the round's record."""
        return {
            "objective": self.objective,
            "primal_residual": self.primal,
            "dual_residual": self.dual,
            "augmented_lagrangian": self.lagrangian,
            "stationarity": self.stationarity,
            "rho": self.rho,
        }


def residuals(
    settings: Settings, coupling: Coupling, iterates: Iterates, targets: Array, replies: list[Reply]
) -> Residuals:
    """Return the primal and dual residuals, as the paper defines them at the end of its section 2:

        r = (x_1 − x_0, …, x_N − x_0)        s = Σ_i ρ (x_i − previous x_i)

    `targets` is x_0. `replies` holds every site's reply, or is empty if some are missing.
    """
    ledger, sent, published = iterates.ledger, iterates.targets, settings.order == "published"
    rho, units = ledger.rho, np.sqrt(ledger.rho)
    primal = ledger.points - targets
    # In the published order it is x_0 that moves last, so its change gives the dual residual.
    motion = targets - sent if published else ledger.points - iterates.basis.points
    dual = coupling.total(rho * motion)

    gradients = ledger.gradients - rho * primal if published else ledger.gradients
    scale = _Scale.of(settings, coupling, iterates, targets)
    distances = np.sqrt(np.einsum("ij,ij->i", primal, primal))
    # Around an optimum at zero, the gradients and the start give the model's size.
    sizes = norm(units * targets), norm(gradients / units), norm(units * iterates.start)
    size = max(sizes[0], 1e-3 * sizes[1], 1e-6 * sizes[2]) or 1.0
    relative = np.sqrt(np.einsum("ij,ij,ij->i", rho, primal, primal)) / size
    lagrangian = None
    if (loss := ledger.loss()) is not None:
        coupling_terms = float(np.vdot(0.5 * rho * primal - gradients, primal))
        lagrangian = loss + coupling.value(targets) + coupling_terms
    stands_still = norm(motion) < 1e-3 * norm(primal)
    result = Residuals(
        distances=distances,
        relative_distances=np.where(distances <= settings.atol, 0.0, relative),
        dual=norm(dual),
        relative_dual=scale.relative(dual, gradients),
        standing_apart=stands_still and norm(relative) > max(settings.tol, 1e-9),
        lagrangian=lagrangian,
        rho=float(rho.mean()),
    )
    if replies:
        result.violation = max(reply.violation or 0.0 for reply in replies)
        result.objective = _objective(coupling, sent, replies)
        result.stationarity, result.certificate = _stationarity(scale, sent, gradients, replies)
    return result


@dataclass
class _Scale:
    """The sizes beside which a residual of the gradients is judged."""

    settings: Settings
    coupling: Coupling
    curvature: Array
    parameter_sizes: Array

    @classmethod
    def of(
        cls, settings: Settings, coupling: Coupling, iterates: Iterates, targets: Array
    ) -> "_Scale":
        ledger = iterates.ledger
        each = np.where(ledger.measured[:, None], metric(ledger.curvature, True), ledger.first_rho)
        sizes = np.abs(targets) + 1e-3 * np.abs(iterates.start)
        return cls(settings, coupling, coupling.total(each), sizes)

    def relative(self, residual: Array, gradients: Array) -> float:
        """Return the residual as a share of the sites' gradients."""
        total = self.coupling.total(np.abs(gradients))
        return relative_stationarity(
            residual, total, self.parameter_sizes, self.curvature, self.settings
        )


def _objective(coupling: Coupling, sent: Array, replies: list[Reply]) -> float | None:
    """Return the objective at the x_0 that was sent, if every site has reported its loss there."""
    losses = []
    for reply in replies:
        if not isinstance(reply, ProximalReply):
            return None
        loss = reply.loss if reply.sender.split_features else reply.consensus_loss
        if loss is None:
            return None
        losses.append(loss)
    return math.fsum(losses) + coupling.value(sent)


def _stationarity(
    scale: _Scale, sent: Array, gradients: Array, replies: list[Reply]
) -> tuple[float | None, float | None]:
    """Return the pooled problem's residual at the x_0 that was sent, as it is and relative."""
    solved = [reply for reply in replies if isinstance(reply, ProximalReply)]
    reported = [r.consensus_gradient for r in solved if r.consensus_gradient is not None]
    if len(reported) == len(replies):
        at_target = np.array(reported)
        pooled = scale.coupling.stationarity(sent, at_target, scale.curvature)
        return (None, None) if pooled is None else (norm(pooled), scale.relative(pooled, at_target))
    # The duals take the sites' solves as exact, so the errors of those solves count in full.
    errors = math.fsum(reply.epsilon for reply in solved)
    if errors <= scale.settings.atol:
        return None, 0.0
    size = norm(scale.coupling.total(np.abs(gradients)))
    size += 1e-3 * norm(scale.curvature * scale.parameter_sizes)
    return None, errors / (size or 1.0)
