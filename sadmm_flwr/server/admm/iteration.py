"""ADMM as a method: Algorithm 1 with its switch, stopping, recovery and acceleration."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import CONSTRAINED_NEWTON_LIMIT, DENSE_DIAGNOSIS
from sadmm_flwr.protocol.replies import ProximalReply, Traits
from sadmm_flwr.protocol.requests import ProximalRequest, Request, StepKind
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.acceleration import Acceleration
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.recovery import Recovery
from sadmm_flwr.server.admm.residuals import Residuals, residuals
from sadmm_flwr.server.admm.stopping import Phase, Stopping
from sadmm_flwr.server.admm.switch import Switch
from sadmm_flwr.server.admm.watchdog import Watchdog
from sadmm_flwr.server.method import Answer, Method, Record, Situation, row_of
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

_FOREIGN_PROOF = 0.03
_VIOLATION = 100.0  # that a site may report at the consensus, in multiples of tol


@dataclass
class AdmmState:
    iterates: Iterates
    switch: Switch = field(default_factory=Switch)
    stopping: Stopping = field(default_factory=Stopping)
    recovery: Recovery = field(default_factory=Recovery)
    acceleration: Acceleration = field(default_factory=Acceleration)
    released: dict[str, Array] = field(default_factory=dict)


class Admm(Method):
    state: AdmmState

    def __init__(self, settings: Settings, coupling: Coupling, start: Array) -> None:
        self.settings, self.coupling = settings, coupling
        self.state = AdmmState(Iterates.at(start))

    def begin(self, count: int) -> None:
        settings = self.settings
        if settings.order == "algorithm" and settings.rho != "auto" and self.coupling.shared:
            algorithm.first_collector(self.state.iterates, self.coupling, settings, count)

    def sites(self) -> list[str]:
        return self.state.iterates.ledger.sites

    def waits(self, native: bool) -> bool:
        # Acceleration needs whole iterations. Plain ADMM goes on with the last contributions.
        return self.state.stopping.phase != Phase.ITERATING or (
            self.settings.accelerated and native
        )

    def request(self, site: str | None, number: int) -> Request:
        settings, state, shared = self.settings, self.state, self.coupling.shared
        iterates, row = state.iterates, row_of(site, self.sites())
        if row is not None and state.stopping.phase == Phase.INSPECTING:
            return state.stopping.request(iterates, self.coupling, row)
        if row is not None and state.stopping.phase == Phase.RECHECKING:
            return state.stopping.recheck_request(iterates, row)
        step = state.switch.step(settings, iterates.ledger, row, number)
        if row is None:
            target = iterates.targets[0] if shared else iterates.start
            request = algorithm.first_request(target, step, settings)
        else:
            target = iterates.targets[0 if shared else row]
            request = algorithm.site_request(iterates, target, row, step, settings)
            if step == StepKind.LINEARIZED:
                request.start = iterates.ledger.points[row].copy()
        confirming = state.stopping.phase == Phase.CONFIRMING
        request.options = settings.step_options
        request.wants_gradient = shared and (settings.adaptive or confirming)
        request.wants_coefficients = confirming or number == self.last_round
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, settings, coupling = self.state, self.settings, self.coupling
        if state.stopping.phase in (Phase.INSPECTING, Phase.RECHECKING):
            return self._inspect(answers)
        if not all(isinstance(answer.request, ProximalRequest) for answer in answers.values()):
            return {"update": "restart"}  # they belong to a check that a site's leaving has ended
        self._enter(answers)
        iterates, ledger = state.iterates, state.iterates.ledger
        sent, published = iterates.targets, settings.order == "published"
        replies = [answers[site].reply for site in ledger.sites] if complete else []
        targets = coupling.collect(ledger.pairs(), ledger.rho) if published else sent
        found = residuals(settings, coupling, iterates, targets, replies)
        ledger.distances = found.distances
        state.switch.tighten(targets, ledger)
        record = found.record()
        if published and complete:
            record["lagrangian_per_sample"] = _per_sample(answers)
        if update := self._stop(
            found, sent, Traits.of([a.reply for a in answers.values()]), complete
        ):
            return record | {"update": update}
        if complete and self._recover(found, sent):
            return record | {"update": "restart"}
        update = state.acceleration.advance(iterates, coupling, settings.adaptive, self._may_leap())
        return record | {"update": update}

    def _enter(self, answers: dict[str, Answer]) -> None:
        state, iterates = self.state, self.state.iterates
        if any(row_of(site, self.sites()) is None for site in answers):
            self._reindex([*{*self.sites(), *answers}])
        live = np.array([site in answers for site in self.sites()])
        for row in np.flatnonzero(live).tolist():
            site = self.sites()[row]
            request, reply = answers[site].request, answers[site].reply
            assert isinstance(request, ProximalRequest)
            algorithm.dual_update(iterates.ledger, row, request, reply, self.settings)
            if isinstance(reply, ProximalReply) and reply.coefficients is not None:
                state.released[site] = reply.coefficients
        if not np.array_equal(live, iterates.live):
            state.acceleration.anderson.reset()
        iterates.live = live

    def _reindex(self, sites: list[str]) -> None:
        state, iterates, before = self.state, self.state.iterates, self.sites()
        iterates.ledger = iterates.ledger.reindexed(sites)
        iterates.basis, iterates.live = iterates.ledger.pairs(), np.zeros(len(sites), dtype=bool)
        if not self.coupling.shared:
            known = dict(zip(before, iterates.targets, strict=False))
            iterates.targets = np.array([known.get(site, iterates.start) for site in self.sites()])
        # The objective now covers other data.
        state.acceleration.anderson.reset()
        state.recovery.watchdog, state.stopping = Watchdog(), Stopping()

    def drop(self, site: str) -> None:
        if site in self.sites():
            self._reindex([name for name in self.sites() if name != site])
            self.state.released.pop(site, None)
            if self.sites():
                algorithm.collector(self.state.iterates, self.coupling, self.state.iterates.basis)

    def _stop(self, found: Residuals, sent: Array, traits: Traits, complete: bool) -> str | None:
        """The kind of update, if the iterations end or pause here."""
        state, stopping, ledger = self.state, self.state.stopping, self.state.iterates.ledger
        tol, dog = self.settings.tol * stopping.strictness, state.recovery.watchdog
        if not tol:
            return None
        if traits.classifier and self._unpenalized() and found.known_objective() < math.log(2):
            dog.best, dog.best_objective = sent, found.known_objective()
            self.verdict = verdicts.separated(sent[0], ledger.first_rho.sum(axis=0))
            return "plain"
        confirmed = stopping.phase == Phase.CONFIRMING
        small = found.error(state.iterates.live) <= tol
        stopping.phase = Phase.CONFIRMING if small else Phase.ITERATING
        checked = confirmed or (complete and self.settings.adaptive and not ledger.private.any())
        # Right after a change of sites, the targets have not been through the collector.
        collected = state.acceleration.anderson.accepted is not None
        if not (small and checked and collected and (found.certificate or 0.0) <= tol):
            return None
        if self._hand_over():
            return "inspecting"
        if found.violation > _VIOLATION * self.settings.tol:
            return None
        dog.best, dog.best_objective = sent, found.known_objective()
        # With split variables, only a saddle can be looked for.
        if (
            complete
            and ledger.native.all()
            and not ledger.private.any()
            and (self.coupling.shared or not traits.convex)
        ):
            stopping.phase, stopping.candidate = Phase.INSPECTING, sent
            return "inspecting"
        if complete and not ledger.native.all():
            stopping.phase = Phase.RECHECKING
            return "inspecting"
        self.verdict = verdicts.CONVERGED
        return "converged"

    def _hand_over(self, most: int = CONSTRAINED_NEWTON_LIMIT) -> bool:
        """Under constraints, residuals that are small beside ρ prove little, and neither do large
        ones that stay. Where it can, the method that knows the sites' sensitivities decides.
        """
        ledger, size = self.state.iterates.ledger, self.state.iterates.start.size
        able = ledger.native.all() and not ledger.private.any() and self.coupling.has_sensitivities
        if able and ledger.constrained.any() and self.settings.allows_sensitivities(size, most):
            self.handover = Situation.VERDICT_NEEDS_SENSITIVITIES
        return self.handover is not None

    def _inspect(self, answers: dict[str, Answer]) -> Record:
        state, stopping = self.state, self.state.stopping
        if answers.keys() != set(self.sites()):
            stopping.resume_iterating()
            return {"update": "restart"}
        replies = [answers[site].reply for site in self.sites()]
        if stopping.phase == Phase.RECHECKING:
            self.verdict = stopping.recheck(state.iterates, replies, self.settings.tol)
        else:
            self.verdict = stopping.read(state.iterates, self.coupling, answers, self.settings.tol)
        objective = state.recovery.watchdog.best_objective
        record: Record = {"objective": objective if math.isfinite(objective) else None}
        if self.verdict is not None:
            stopping.resume_iterating()
        converged = self.verdict == verdicts.CONVERGED
        return record | {"update": "converged" if converged else "inspecting"}

    def _recover(self, found: Residuals, sent: Array) -> bool:
        """Whether the run was restarted."""
        state, settings, recovery = self.state, self.settings, self.state.recovery
        recovery.watch(state.iterates, found, self.coupling.shared, sent)
        if recovery.standing_apart:
            self.verdict = recovery.press(
                state.iterates, state.acceleration, settings, found.primal
            )
            if self.verdict is not None and self._hand_over(DENSE_DIAGNOSIS):
                self.verdict = None
        elif recovery.in_trouble(state.iterates):
            if recovery.may_restart(settings):
                recovery.restart(state.iterates, state.acceleration, self.coupling)
                return True
            if recovery.watchdog.blown_up:
                self.verdict = Verdict("diverged", f"the iterates diverged; {self.advice()}")
            elif settings.adaptive and settings.tol:
                self.verdict = Verdict("stalled", f"the residuals stopped falling; {self.advice()}")
        return False

    def _may_leap(self) -> bool:
        if self.settings.accelerate is not None or self.state.iterates.ledger.native.all():
            return self.settings.accelerated
        # Extrapolating SGD's noise does harm, and noise keeps the residuals from falling this far.
        return self.settings.accelerated and self.state.recovery.watchdog.has_fallen(_FOREIGN_PROOF)

    def _unpenalized(self) -> bool:
        iterates = self.state.iterates
        if not isinstance(self.coupling, Consensus) or iterates.ledger.constrained.any():
            return False
        return bool(self.coupling.penalty.unpenalized(iterates.start.size).all())

    def current(self) -> Array:
        targets = self.state.iterates.targets
        return targets[0] if self.coupling.shared else np.asarray(targets.sum(axis=0))

    def outcome(self) -> dict[str, Any]:
        state, dog = self.state, self.state.recovery.watchdog
        ledger, anderson = state.iterates.ledger, state.acceleration.anderson
        targets, objective = state.iterates.targets, math.inf
        if dog.best is not None and (self.verdict or self.settings.accelerated or dog.off_best):
            targets, objective = dog.best, dog.best_objective
        elif anderson.leaped and anderson.accepted is not None:  # not tried yet
            targets = self.coupling.collect(anderson.accepted.pairs, ledger.rho)
        known = objective if math.isfinite(objective) else None
        return {"objective": known} | self.coupling.describe(targets, ledger, state.released)

    def advice(self) -> str:
        ledger, recovery = self.state.iterates.ledger, self.state.recovery
        if recovery.standing_apart:
            return "the sites stay apart, so their constraints may exclude each other (infeasible)"
        if ledger.constrained.any() and ledger.native.all() and not ledger.private.any():
            return "allow more rounds, or try the method newton"
        if (
            self.settings.adaptive
            and (ledger.native & ~ledger.quadratic).any()
            and self._unpenalized()
        ):
            return verdicts.ADD_A_PENALTY
        if not (ledger.native.all() or recovery.watchdog.has_fallen(_FOREIGN_PROOF)):
            return (
                "the clients do not seem to solve their subproblem; if they train by SGD or ignore "
                "the proximal term, leave method, rho and accelerate at their defaults"
            )
        if recovery.watchdog.stuck or recovery.watchdog.blown_up:
            if self.settings.adaptive:
                return "try the method newton, a penalty, or a larger tol"
            return "the run oscillates or diverges with this rho; try rho='auto'"
        return super().advice()


def _per_sample(answers: dict[str, Answer]) -> float | None:
    """The figure that the paper plots: Σ_i L_i(x_i) / M_i."""
    terms = []
    for answer in answers.values():
        request, reply = answer.request, answer.reply
        if not (isinstance(request, ProximalRequest) and isinstance(reply, ProximalReply)):
            return None
        if request.rho is None:
            return None
        proximal = 0.5 * request.rho @ (reply.point - request.anchor) ** 2
        terms.append((reply.loss + proximal) / reply.sender.rows)
    return math.fsum(terms)
