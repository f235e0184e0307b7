"""When an ADMM run has converged: small residuals, a round that confirms them, an inspection."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.replies import CurvatureReply, GradientReply, Reply, Traits
from sadmm_flwr.protocol.requests import ProximalRequest, Request, StepKind
from sadmm_flwr.protocol.scaling import metric
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.method import Answer, replies_of
from sadmm_flwr.server.trust_region.inspection import Inspection, Kind, Place
from sadmm_flwr.server.verdicts import Verdict

_TIGHTEST = 1e-12  # of the relative residuals


class Phase(StrEnum):
    ITERATING = "iterating"
    CONFIRMING = "confirming"  # the residuals are small, so wait for every site and check
    INSPECTING = "inspecting"
    RECHECKING = "rechecking"  # whether foreign clients really solve their subproblem


@dataclass
class Stopping:
    phase: Phase = Phase.ITERATING
    strictness: float = 1.0  # lowers the tolerance after an inspection that found more to gain
    candidate: Array | None = None  # the targets under inspection
    inspection: Inspection | None = None

    def request(self, iterates: Iterates, coupling: Coupling, row: int) -> Request:
        """Constraints are active at a site's own solution, so that is where it is probed."""
        assert self.candidate is not None
        ledger, inspection = iterates.ledger, self.inspection
        constrained, rho = ledger.constrained[row], ledger.rho[row]
        point = ledger.points[row] if constrained or not coupling.shared else self.candidate[0]
        anchor = ledger.points[row] + ledger.gradients[row] / rho
        if inspection is None and constrained:
            return requests.ConstrainedCurvatureRequest(point, anchor, rho)
        if inspection is None:
            return requests.CurvatureRequest(point)
        if inspection.finding is not None:
            return inspection.request()
        by_site = inspection.probes().reshape(len(inspection.pending), inspection.ties, -1)
        vectors = by_site[:, 0 if coupling.shared else row].ravel()
        if constrained:
            return requests.ConstrainedProductsRequest(point, anchor, rho, vectors)
        return requests.ProductsRequest(point, vectors)

    def recheck_request(self, iterates: Iterates, row: int) -> Request:
        """Half the pull at twice the rho has the same solution, if the solve is exact."""
        ledger = iterates.ledger
        rho = 2 * ledger.rho[row]
        anchor = ledger.points[row] + ledger.gradients[row] / rho
        mu = float(rho[0] / ledger.rows[row])
        return ProximalRequest(anchor, StepKind.EXACT, rho, proximal_mu=mu)

    def recheck(self, iterates: Iterates, replies: list[Reply], tol: float) -> Verdict | None:
        ledger = iterates.ledger
        errors = (np.array([reply.point for reply in replies]) - ledger.points)[~ledger.native]
        size = norm(ledger.points) + 1e-3 * norm(ledger.gradients / ledger.rho)
        if norm(errors) <= 0.1 * math.sqrt(tol) * size:
            return verdicts.CONVERGED
        return Verdict(
            "inexact",
            f"the iterates have settled, but the clients solve their subproblem only to about "
            f"{norm(errors) / size:.0e} (relative), so the model is about as far from the pooled "
            "optimum; give their solver more steps, check that it adds mu/2 times the squared "
            "distance to its mean loss, or accept a larger tol",
        )

    def resume_iterating(self) -> None:
        self.phase, self.candidate, self.inspection = Phase.ITERATING, None, None

    def read(
        self, iterates: Iterates, coupling: Coupling, answers: dict[str, Answer], tol: float
    ) -> Verdict | None:
        """Take a round of the second-order check, and return the verdict if there is one yet."""
        if (replies := replies_of(GradientReply, answers)) is None:
            return verdicts.STALLED
        if self.inspection is not None:
            # ADMM gains digits slowly, so it is held to `tol` in F, and not in the parameters.
            self.inspection.read(replies, 0.1 * math.sqrt(tol))
        elif (curvatures := replies_of(CurvatureReply, answers)) is None:
            return verdicts.STALLED
        else:
            doubtful = any(reply.concavity or reply.sender.constrained for reply in curvatures)
            if not coupling.shared and (not doubtful or len(replies) == 1):
                return verdicts.CONVERGED
            ties = 1 if coupling.shared else len(replies)
            self.inspection = Inspection.open(self._place(iterates, coupling, curvatures), [], ties)
        return self._conclude(self.inspection, tol)

    def _conclude(self, inspection: Inspection, tol: float) -> Verdict | None:
        """Turn a finished check into a verdict, or tighten the tolerance and iterate again."""
        found, place = inspection.finding, inspection.place
        if found is None or inspection.wants_ray:
            return None
        if found.kind == Kind.SEPARATED and found.ray is not None:
            return verdicts.separated(found.ray, place.scale)
        if found.kind in (Kind.MINIMUM, Kind.SADDLE):
            if found.kind == Kind.SADDLE:
                return verdicts.SADDLE
            # These methods try no step along a flat direction, so it may lead down.
            flat = found.singular and place.unpenalized.all() and not place.traits.convex
            return verdicts.PLATEAU if flat else verdicts.CONVERGED
        if self.strictness <= (1 / 30 if found.kind == Kind.UNRESOLVED else _TIGHTEST / tol):
            if found.ray is not None:
                return verdicts.separated(found.ray, place.scale)
            return verdicts.ILL_CONDITIONED
        self.strictness /= 30
        self.resume_iterating()
        return None

    def _place(
        self, iterates: Iterates, coupling: Coupling, replies: list[CurvatureReply]
    ) -> Place:
        assert self.candidate is not None
        diagonals = coupling.total(np.array([reply.curvature for reply in replies]))
        traits = Traits.of(replies)
        scale, x = metric(diagonals, not traits.layered).ravel(), self.candidate.ravel()
        gradients = np.array([reply.gradient for reply in replies])
        objective = math.fsum(r.loss for r in replies) + coupling.value(self.candidate)
        zeros, every = np.zeros(x.size), np.ones(x.size, dtype=bool)
        residual, moving, curvature, free, start = zeros, every, zeros, ~every, zeros
        if isinstance(coupling, Consensus):
            penalty, gradient, start = coupling.penalty, gradients.sum(axis=0), iterates.start
            residual = penalty.stationarity(x, gradient, scale)
            if not iterates.ledger.constrained.any():
                free = penalty.unpenalized(x.size)
            moving, curvature = penalty.face(x, gradient, scale)
        forces = coupling.total(np.abs(gradients)).ravel()
        largest = scale + curvature
        return Place(
            x, objective, residual, forces, scale, largest, moving, curvature, free, start, traits
        )
