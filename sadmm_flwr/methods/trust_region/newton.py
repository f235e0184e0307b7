"""A federated proximal Newton method, which steps on the sum of the sites' quadratic models."""

import math

import numpy as np

from sadmm_flwr.arrays import symmetric
from sadmm_flwr.exchange import MODEL, Request
from sadmm_flwr.methods.method import Answer
from sadmm_flwr.methods.trust_region.descent import Descent, Measurement
from sadmm_flwr.methods.trust_region.inspection import Inspection, Place, examine
from sadmm_flwr.methods.trust_region.step import Stored


class Newton(Descent):
    update = "newton"

    def _ask(self, site: str | None, number: int) -> Request:
        return Request(self.state.trial, MODEL)

    def _pool(self, answers: dict[str, Answer]) -> Measurement | None:
        x = self.state.trial
        losses, gradients, packed = {}, [], np.zeros(x.size * (x.size + 1) // 2)
        for site, answer in answers.items():
            reply = answer.reply
            if reply.loss is None or reply.gradient is None or reply.hessian is None:
                return None
            losses[site] = reply.loss
            gradients.append(reply.gradient)
            packed += reply.hessian
        hessian = symmetric(packed, x.size)
        self.state.concave |= bool((hessian.diagonal() < 0).any())
        objective = math.fsum(losses.values()) + self.penalty.value(x)
        gradient, forces = np.sum(gradients, 0), np.abs(gradients).sum(0)
        diagonal = np.abs(hessian.diagonal())
        return Measurement(x, objective, gradient, forces, diagonal, losses, hessian)

    def _curvature(self, base: Measurement) -> Stored:
        return (
            self._convexified(base.detail, base)
            if not self.state.traits.convex
            else Stored(base.detail)
        )

    def _inspect(self, place: Place) -> Inspection:
        assert self.state.accepted is not None
        hessian = (
            (self.state.accepted.detail + np.diag(place.bend)) / place.units / place.units[:, None]
        )
        basis, none = np.eye(place.x.size)[place.moving], np.zeros((0, place.x.size))
        found = examine(
            place, basis, hessian[np.ix_(place.moving, place.moving)], self.settings.tol
        )
        return Inspection(place, none, none, none, finding=found)
