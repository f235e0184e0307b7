"""The automatic `sadmm`: a collector that learns each site's curvature from its predictors.

Algorithm 1's collector pictures site i as a quadratic with the curvature ρ_i. This one pictures it
with a matrix B_i, and sends the dual that the picture predicts, λ_i = −(∇J_i + B_i s). Where the
picture is wrong the site's predictor moves, and that move shows the true curvature.
"""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import EXACT, SENSITIVITY, Request
from sadmm_flwr.methods.admm.coupling import Consensus
from sadmm_flwr.methods.admm.iteration import Admm
from sadmm_flwr.methods.admm.ledger import row_of
from sadmm_flwr.methods.fedprox.averaging import Averaging
from sadmm_flwr.methods.method import Answer, Record
from sadmm_flwr.methods.trust_region.descent import Descent, DescentState, Measurement
from sadmm_flwr.methods.trust_region.hessian_approximation import (
    DenseMemory,
    LimitedMemory,
    LowRank,
    new_memory,
)
from sadmm_flwr.methods.trust_region.inspection import PROBES_A_ROUND, Inspection, Place
from sadmm_flwr.methods.trust_region.step import Curvature

_STEPS_TO_SUSPECT = 12
_STEPS_TO_PROBE = 10
_LEAST_RHO = 1e-3  # in units of D over the sites


@dataclass
class LearningState(DescentState):
    memory: DenseMemory | LimitedMemory | None = None
    duals: Array | None = None  # λ_i at the trial point
    move: Array | None = None  # s, which led to the trial point
    proposals: int = 0
    distances: Array | None = None  # ‖x_i − x_0‖, for a switch radius that the user set


class Learning(Descent):
    state: LearningState
    update = "learned"
    _picture: DenseMemory | LowRank  # of the sites, in the last proposal

    def waits(self, native: bool) -> bool:
        return native

    def _ask(self, site: str | None, number: int) -> Request:
        settings, state = self.settings, self.state
        request = Request(state.trial, SENSITIVITY, proximal_mu=settings.proximal_mu)
        request.teach = request.adaptive = request.certify = True
        settings.instruct(request)
        row = row_of(site, state.sites)
        if row is None or state.duals is None or state.scale is None:
            return request
        request.rho = (state.damping + _LEAST_RHO) * state.scale / len(state.sites)
        request.anchor, request.consensus = (
            state.trial - state.duals[row] / request.rho,
            state.trial,
        )
        request.probes = state.move
        if settings.switch_radius is not None and state.distances is not None:
            distance = settings.switch_distance(state.distances, row)
            request.step = EXACT if distance > settings.switch_radius else SENSITIVITY
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        replies = [answer.reply for answer in answers.values()]
        if all(reply.native and not (reply.constrained or reply.private) for reply in replies):
            asked = [a.request.rho for a in answers.values() if a.request.rho is not None]
            gaps = np.array([norm(reply.solution - self.state.trial) for reply in replies])
            record = super().step(answers, complete) | {"primal_residual": norm(gaps)}
            return record | {"rho": float(np.mean(asked)) if asked else None}
        # Constraints and foreign clients need the plain collector.
        self.successor = Admm(self.settings, Consensus(self.penalty), self.current())
        if not any(reply.native for reply in replies):
            self.successor = Averaging(self.settings, self.penalty, self.current())
        if self.state.accepted is None and all(a.request.rho is None for a in answers.values()):
            return self.successor.step(answers, complete)
        return {"update": "restart"}

    def _pool(self, answers: dict[str, Answer]) -> Measurement | None:
        x, replies = self.state.trial, [answer.reply for answer in answers.values()]
        if any(r.consensus_loss is None or r.bend is None for r in replies):
            return None
        losses = {site: answer.reply.consensus_loss or 0.0 for site, answer in answers.items()}
        gradients = np.array([reply.consensus_gradient for reply in replies])
        objective = math.fsum(losses.values()) + self.penalty.value(x)
        diagonal = np.array([reply.curvature for reply in replies]).sum(axis=0)
        forces = np.abs(gradients).sum(axis=0)
        return Measurement(x, objective, gradients.sum(axis=0), forces, diagonal, losses, gradients)

    def _forget(self) -> None:
        super()._forget()
        self.state.memory = self.state.duals = self.state.move = self.state.distances = None

    def _measure_again(self) -> Record:
        if self.state.accepted is not None:
            self.state.duals, self.state.move = -self.state.accepted.detail, None
        return super()._measure_again()

    def _floor(self) -> Array:
        assert self.state.scale is not None
        return _LEAST_RHO * self.state.scale / len(self.state.sites)

    def _learn(self, answers: dict[str, Answer], tried: Measurement | None) -> None:
        state, replies = self.state, [answer.reply for answer in answers.values()]
        assert state.scale is not None
        if tried is not None:
            diagonals = np.array([reply.curvature for reply in replies])
            if state.memory is None:
                state.memory = new_memory(diagonals)
            elif state.accepted is None or tried.objective <= state.accepted.objective:
                if isinstance(state.memory, LimitedMemory):
                    state.memory.diagonals = diagonals
                elif state.traits.layered or state.traits.separable:
                    state.memory.rescale(diagonals, self._floor())
        assert state.memory is not None
        probes = next(iter(answers.values())).request.probes
        if probes is not None and all(reply.products is not None for reply in replies):
            probes = probes.reshape(-1, state.trial.size)
            products = np.array([r.products for r in replies]).reshape(len(replies), *probes.shape)
            for index, probe in enumerate(probes):
                state.memory.learn(
                    np.tile(probe, (len(replies), 1)), products[:, index], state.scale
                )
            state.concave |= bool(
                (
                    (products.sum(axis=0) * probes).sum(axis=1) < -1e-9 * (probes**2 @ state.scale)
                ).any()
            )
        if tried is not None:
            moves = np.array([reply.solution for reply in replies]) - tried.center
            state.memory.learn(moves, np.array([reply.bend for reply in replies]), state.scale)
            state.distances = np.linalg.norm(moves, axis=1)

    def _curvature(self, base: Measurement) -> Curvature:
        memory = self.state.memory
        assert memory is not None
        if isinstance(memory, LimitedMemory):
            self._picture = memory.unrolled(self._floor())
            return self._picture
        self._picture = memory
        return self._convexified(memory.matrices.sum(axis=0), base)

    def _propose(self, base: Measurement) -> None:
        super()._propose(base)
        move = self.state.move = self.state.trial - base.center
        self.state.duals = -(base.detail + self._picture.times(move))
        self.state.proposals += 1
        if self.state.traits.convex and self.state.proposals > _STEPS_TO_PROBE:
            self.state.move = np.concatenate([*self._doubts(PROBES_A_ROUND - 1), move])

    def _doubts(self, count: int) -> list[Array]:
        """Directions in which the picture is flat. An error in it matters most there."""
        state, at = self.state, self.state.accepted
        if not isinstance(state.memory, DenseMemory) or at is None or state.scale is None:
            return []
        units = np.sqrt(state.scale)
        moving = self.penalty.face(at.center, at.gradient, state.scale)[0]
        matrix = (state.memory.matrices.sum(axis=0) / units / units[:, None])[
            np.ix_(moving, moving)
        ]
        values, vectors = np.linalg.eigh(matrix)
        mixtures = np.random.default_rng(state.proposals).normal(size=(count, len(values)))
        directions = np.zeros((min(count, len(values)), units.size))
        directions[:, moving] = (mixtures / np.sqrt(np.abs(values) + 1e-6) @ vectors.T)[
            : len(directions)
        ]
        return [direction / norm(direction) / units for direction in directions]

    def _worth_inspecting(self, place: Place, stationary: bool) -> bool:
        """An inspection costs rounds, so it waits until the picture promises nothing more."""
        state = self.state
        if stationary and self._is_spent(place):
            return True
        # Slow progress may mean separation, or a problem that is too ill-conditioned.
        suspect = stationary or (place.traits.separable and bool(place.spared.all()))
        return suspect and state.steps >= _STEPS_TO_SUSPECT

    def _is_spent(self, place: Place) -> bool:
        rounding = 1e-15 * abs(self.penalty.value(place.x))
        return abs(self.state.promised) <= place.allowance(self.settings.tol) + rounding

    def _inspect(self, place: Place) -> Inspection:
        guesses = [self.state.trial - place.x, *self._doubts(PROBES_A_ROUND // 2)]
        return Inspection.open(place, guesses)
