"""Measures how far an iteration of ADMM is from a solution."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.protocol.scaling import rho_weights
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.stationarity import relative_stationarity


@dataclass
class Residuals:
    """Holds the measures of how far one ADMM iteration is from a solution.

    The primal residual is the distance of the sites' solutions from the server's model, and the
    dual one measures how much they still move. The relative forms do not depend on any units.
    """

    distances: Array  # ‖x_i − x_0‖ for each site
    relative_distances: Array
    dual: float  # the norm of the dual residual
    relative_dual: float
    stuck_apart: bool  # The sites are away from their targets, and do not move.
    lagrangian: float | None  # the augmented Lagrangian of equation (4)
    rho: float  # the mean over sites and parameters
    # The others are known only if every site has answered.
    objective: float | None = None
    stationarity: float | None = None  # the residual of the pooled problem at x_0
    relative_stationarity: float | None = None
    violation: float = 0.0  # the largest amount by which x_0 breaks a site's constraint

    @property
    def primal(self) -> float:
        """Return the primal residual: the joint distance of the sites' solutions from the model."""
        return norm(self.distances)

    def error(self, sites: Array | slice = slice(None)) -> float:
        """Return the larger of the relative primal and dual residuals, to compare with `tol`.

        The primal one, the distance from the server's model, counts only the sites in the mask
        `sites`.
        """
        return max(norm(self.relative_distances[sites]), self.relative_dual)

    def objective_or_infinity(self) -> float:
        """Return the objective, or infinity if it is unknown."""
        return math.inf if self.objective is None else self.objective

    def record(self) -> Record:
        """Return the residuals, the objective and ρ, as the round's entry in the run's history."""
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
    """Measure how far an ADMM iteration is from a solution, by its primal and dual residuals.

    The primal residual r is how far the sites' solutions x_i are from the server's model x_0, here
    `targets`. The dual residual s is how much they still move. By section 2 of the paper:

        r = (x_1 − x_0, …, x_N − x_0)        s = Σ_i ρ (x_i − previous x_i)

    `replies` holds every site's reply, or is empty if some are missing. With them, the result also
    has the objective and the size of its gradient at x_0.
    """
    local, sent = iterates.local, iterates.targets
    published = settings.order == "published"
    rho = local.rho
    primal = local.points - targets
    # In the published order it is x_0 that moves last, so its change gives the dual residual.
    motion = targets - sent if published else local.points - iterates.collected.points
    dual = coupling.total(rho * motion)

    gradients = local.gradients - rho * primal if published else local.gradients
    scale = _ResidualScale.of(settings, coupling, iterates, targets)
    distances = np.sqrt(np.einsum("ij,ij->i", primal, primal))
    model_size = _model_size(iterates, targets, gradients)
    relative = np.sqrt(np.einsum("ij,ij,ij->i", rho, primal, primal)) / model_size
    lagrangian = None
    if (loss := local.total_loss()) is not None:
        coupling_terms = float(np.vdot(0.5 * rho * primal - gradients, primal))
        lagrangian = loss + coupling.value(targets) + coupling_terms
    stands_still = norm(motion) < 1e-3 * norm(primal)
    result = Residuals(
        distances=distances,
        relative_distances=np.where(distances <= settings.atol, 0.0, relative),
        dual=norm(dual),
        relative_dual=scale.relative(dual, gradients),
        stuck_apart=stands_still and norm(relative) > max(settings.tol, 1e-9),
        lagrangian=lagrangian,
        rho=float(rho.mean()),
    )
    if replies:
        result.violation = max(reply.violation or 0.0 for reply in replies)
        result.objective = _objective(coupling, sent, replies)
        pooled = _stationarity(scale, sent, gradients, replies)
        result.stationarity, result.relative_stationarity = pooled
    return result


def _model_size(iterates: Iterates, targets: Array, gradients: Array) -> float:
    """Return the size of the model, by which ADMM's primal residual is divided to be relative.

    It is the norm of the server's model `targets`, with each entry weighted as in that residual, by
    the root of its penalty parameter ρ. So that a model near zero can converge too, the sites'
    `gradients` and the initial parameters set a floor.
    """
    units = np.sqrt(iterates.local.rho)
    by_gradients = 1e-3 * norm(gradients / units)
    by_start = 1e-6 * norm(units * iterates.start)
    return max(norm(units * targets), by_gradients, by_start) or 1.0


@dataclass
class _ResidualScale:
    """Holds the typical sizes by which a gradient is judged to be near enough to zero.

    They are the Hessian's diagonal and the sizes of the parameters. They turn ADMM's dual residual,
    or the objective's gradient, into a figure without units that can be compared with `tol`.
    """

    settings: Settings
    coupling: Coupling
    curvature: Array
    parameter_sizes: Array

    @classmethod
    def of(
        cls, settings: Settings, coupling: Coupling, iterates: Iterates, targets: Array
    ) -> "_ResidualScale":
        """Gather the sizes of the parameters and curvatures by which residuals are made relative.

        The curvatures are the sites' Hessian diagonals. A site's first ρ stands in if it reports
        none.
        """
        local = iterates.local
        reported = rho_weights(local.curvature, True)
        curvatures = np.where(local.reports_curvature[:, None], reported, local.first_rho)
        sizes = np.abs(targets) + 1e-3 * np.abs(iterates.start)
        return cls(settings, coupling, coupling.total(curvatures), sizes)

    def relative(self, residual: Array, gradients: Array) -> float:
        """Return the size of `residual` as a share of the size of the sites' `gradients`.

        `residual` is ADMM's dual residual or the objective's gradient, both of which vanish at an
        optimum. The share has no units, so that it can be compared with `tol`.
        """
        magnitudes = self.coupling.total(np.abs(gradients))
        return relative_stationarity(
            residual, magnitudes, self.parameter_sizes, self.curvature, self.settings
        )


def _objective(coupling: Coupling, sent: Array, replies: list[Reply]) -> float | None:
    """Return the sum of the sites' losses plus the server's penalty or cost, at the model `sent`.

    Return None if a site has not reported its loss there.
    """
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
    scale: _ResidualScale, sent: Array, gradients: Array, replies: list[Reply]
) -> tuple[float | None, float | None]:
    """Return the absolute and relative size of the whole objective's gradient at the model `sent`.

    Both are zero at an optimum. If a site has not reported its gradient there, the first is None,
    and the second is estimated from the errors that the sites' solves have left. Both are None if
    the sites have reported it but do not share one model.
    """
    solved = [reply for reply in replies if isinstance(reply, ProximalReply)]
    reported = [r.consensus_gradient for r in solved if r.consensus_gradient is not None]
    if len(reported) == len(replies):
        at_target = np.array(reported)
        pooled = scale.coupling.stationarity(sent, at_target, scale.curvature)
        if pooled is None:
            return None, None
        return norm(pooled), scale.relative(pooled, at_target)
    # The duals take the sites' solves as exact, so the errors of those solves count in full.
    errors = math.fsum(reply.epsilon for reply in solved)
    if errors <= scale.settings.atol:
        return None, 0.0
    size = norm(scale.coupling.total(np.abs(gradients)))
    size += 1e-3 * norm(scale.curvature * scale.parameter_sizes)
    return None, errors / (size or 1.0)
