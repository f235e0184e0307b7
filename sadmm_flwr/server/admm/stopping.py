"""Verifies that an ADMM run with small residuals has really reached a minimum.

If all sites are `SADMMClient`s, it checks with the pooled Hessian that the point is no saddle and
that no more is to be gained. Otherwise it tests whether the other clients solve their subproblems
exactly.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.replies import CurvatureReply, GradientReply, LossTraits, Reply
from sadmm_flwr.protocol.requests import ProximalRequest, Request, StepKind
from sadmm_flwr.protocol.scaling import rho_weights
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.site_iterates import SiteIterates
from sadmm_flwr.server.method import Answer, replies_of
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.diagnosis import PointKind
from sadmm_flwr.server.trust_region.second_order_check import SecondOrderCheck
from sadmm_flwr.server.verdicts import Verdict

_TIGHTENING = 30  # A check that finds more to gain divides the tolerance by this.
_TIGHTEST_TOLERANCE = 1e-12


class AdmmPhase(StrEnum):
    """Lists the stages through which an ADMM run goes on its way to `converged`."""

    ITERATING = "iterating"
    CONFIRMING = "confirming"  # The residuals are small, so the next iteration needs every site.
    CHECKING = "checking"  # The second-order check is under way.
    TESTING_EXACTNESS = "testing exactness"  # of the clients that have their own training loop


@dataclass
class AdmmStopping:
    """Tracks how near an ADMM run is to its end, and checks that its solution is a minimum.

    That check uses the sites' Hessians, and begins once the residuals are small.
    """

    phase: AdmmPhase = AdmmPhase.ITERATING
    tolerance_factor: float = 1.0  # It multiplies `tol`, and falls if a check finds more to gain.
    targets: Array | None = None  # the x_0 that is being checked
    check: SecondOrderCheck | None = None

    def check_request(self, iterates: Iterates, coupling: Coupling, row: int) -> Request:
        """Return what to ask of site number `row`, to check that ADMM's solution is a minimum.

        The first request is for its gradient and Hessian diagonal. Later ones are for
        Hessian-vector products, or test whether the classes are separated. A site with constraints
        is asked about its own solution and not the server's model, because they are active there.
        """
        assert self.targets is not None
        local, check = iterates.local, self.check
        constrained, rho = local.constrained[row], local.rho[row]
        point = local.points[row] if constrained or not coupling.shared else self.targets[0]
        anchor = local.points[row] + local.gradients[row] / rho
        if check is None and constrained:
            return requests.ConstrainedCurvatureRequest(point, anchor, rho)
        if check is None:
            return requests.CurvatureRequest(point)
        if check.diagnosis is not None:
            return check.request()
        by_block = check.probes().reshape(len(check.pending), check.blocks, -1)
        vectors = by_block[:, 0 if coupling.shared else row].ravel()
        if constrained:
            return requests.ConstrainedProductsRequest(point, anchor, rho, vectors)
        return requests.ProductsRequest(point, vectors)

    def resume_iterating(self) -> None:
        """Stop verifying the solution, so that the next round is an ordinary ADMM iteration."""
        self.phase = AdmmPhase.ITERATING
        self.targets = self.check = None

    def read_check(
        self, iterates: Iterates, coupling: Coupling, answers: dict[str, Answer], tol: float
    ) -> Verdict | None:
        """Read the sites' answers in a round that checks whether ADMM's solution is a minimum.

        Return the status and message with which the run ends. Return None if the check needs
        another round, or has sent ADMM back to iterating with a tighter tolerance.
        """
        if (replies := replies_of(GradientReply, answers)) is None:
            return verdicts.STALLED
        if self.check is not None:
            # ADMM gains digits slowly, so it is held to `tol` in F, and not in the parameters.
            self.check.read(replies, 0.1 * math.sqrt(tol))
            return self._verdict_or_tighten(self.check, tol)
        if (curvatures := replies_of(CurvatureReply, answers)) is None:
            return verdicts.STALLED
        may_be_saddle = any(reply.concavity or reply.sender.constrained for reply in curvatures)
        if not coupling.shared and (not may_be_saddle or len(replies) == 1):
            return verdicts.CONVERGED
        assert self.targets is not None
        candidate = _candidate_at(self.targets, iterates, coupling, curvatures)
        self.check = SecondOrderCheck.begin(candidate, [], 1 if coupling.shared else len(replies))
        return self._verdict_or_tighten(self.check, tol)

    def _verdict_or_tighten(self, check: SecondOrderCheck, tol: float) -> Verdict | None:
        """Turn what the Hessian has shown about ADMM's solution into the run's status and message.

        Return None if `check` needs more rounds. Also return None if it has found that the
        objective can still fall: ADMM then iterates again with a tighter tolerance, up to a limit.
        """
        diagnosis, candidate = check.diagnosis, check.candidate
        if diagnosis is None or check.needs_separation_test:
            return None
        if diagnosis.kind == PointKind.SEPARATED and diagnosis.ray is not None:
            return verdicts.separated(diagnosis.ray, candidate.scale)
        if diagnosis.kind == PointKind.SADDLE:
            return verdicts.SADDLE
        if diagnosis.kind == PointKind.MINIMUM:
            # ADMM tries no step along a flat direction, so without convexity one may lead down.
            is_flat = diagnosis.singular and candidate.unpenalized.all()
            is_plateau = is_flat and not candidate.traits.convex
            return verdicts.PLATEAU if is_plateau else verdicts.CONVERGED
        is_unresolved = diagnosis.kind == PointKind.UNRESOLVED  # That gets only one more try.
        least_factor = 1 / _TIGHTENING if is_unresolved else _TIGHTEST_TOLERANCE / tol
        if self.tolerance_factor <= least_factor:
            if diagnosis.ray is not None:
                return verdicts.separated(diagnosis.ray, candidate.scale)
            return verdicts.ILL_CONDITIONED
        self.tolerance_factor /= _TIGHTENING
        self.resume_iterating()
        return None


def _candidate_at(
    targets: Array, iterates: Iterates, coupling: Coupling, replies: list[CurvatureReply]
) -> Candidate:
    """Gather what is needed to check whether ADMM's solution `targets` is a minimum.

    That is the objective, gradient and Hessian diagonal from the sites' `replies`, and which
    parameters the penalty leaves free to move.
    """
    x = targets.ravel()
    traits = LossTraits.of(replies)
    diagonals = coupling.total(np.array([reply.curvature for reply in replies]))
    scale = rho_weights(diagonals, not traits.layered).ravel()
    gradients = np.array([reply.gradient for reply in replies])
    # A sharing problem is checked only for a saddle, so its residual counts as zero.
    residual = penalty_curvature = start = np.zeros(x.size)
    moving = np.ones(x.size, dtype=bool)
    unpenalized = np.zeros(x.size, dtype=bool)
    if isinstance(coupling, Consensus):
        gradient = gradients.sum(axis=0)
        start = iterates.start
        residual = coupling.penalty.stationarity(x, gradient, scale)
        moving, penalty_curvature = coupling.penalty.face(x, gradient, scale)
        if not iterates.local.constrained.any():
            unpenalized = coupling.penalty.unpenalized(x.size)
    return Candidate(
        x=x,
        objective=math.fsum(reply.loss for reply in replies) + coupling.value(targets),
        residual=residual,
        gradient_magnitudes=coupling.total(np.abs(gradients)).ravel(),
        scale=scale,
        largest_diagonal=scale + penalty_curvature,
        moving=moving,
        penalty_curvature=penalty_curvature,
        unpenalized=unpenalized,
        start=start,
        traits=traits,
    )


def exactness_request(local: SiteIterates, row: int) -> Request:
    """Return a request that tests whether site number `row` solves its ADMM subproblem exactly.

    The subproblem pulls the site towards a point with the strength ρ. The test doubles ρ and halves
    that point's distance from the site's last solution. An exact solver then returns the same
    solution again, and an inexact one does not.
    """
    rho = 2 * local.rho[row]
    anchor = local.points[row] + local.gradients[row] / rho
    mu = float(rho[0] / local.rows[row])
    return ProximalRequest(anchor, StepKind.EXACT, rho, proximal_mu=mu)


def exactness_verdict(local: SiteIterates, replies: list[Reply], tol: float) -> Verdict:
    """Return how the run ends, after a test of whether clients solve their subproblems exactly.

    The `replies` answer a changed subproblem that has the same exact solution. The status is
    `converged` if they repeat the clients' last solutions, and otherwise `inexact`.
    """
    errors = (np.array([reply.point for reply in replies]) - local.points)[~local.native]
    size = norm(local.points) + 1e-3 * norm(local.gradients / local.rho)
    if norm(errors) <= 0.1 * math.sqrt(tol) * size:
        return verdicts.CONVERGED
    return Verdict(
        "inexact",
        f"the iterates have settled, but the clients solve their subproblem only to about "
        f"{norm(errors) / size:.0e} (relative), so the model is about as far from the pooled "
        "optimum; give their solver more steps, check that it adds mu/2 times the squared "
        "distance to its mean loss, or accept a larger tol",
    )
