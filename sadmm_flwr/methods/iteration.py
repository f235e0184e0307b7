"""The server's side of ADMM: it holds the duals, and each site is a proximal operator."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import LINEARIZED, Request
from sadmm_flwr.methods.anderson import Anderson, Iterate, merit
from sadmm_flwr.methods.coupling import Coupling
from sadmm_flwr.methods.ledger import Ledger, Pairs
from sadmm_flwr.methods.method import Answer, Method, Record, Verdict
from sadmm_flwr.methods.residuals import Residuals, measure
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.methods.switch import Switch
from sadmm_flwr.methods.tuning import Tuner
from sadmm_flwr.methods.watchdog import Watchdog

logger = logging.getLogger(__name__)

PATIENCE = 5
_MOST_RECOVERIES = 5
_STALLED_ITERATIONS = 10
_MOST_PRESSURE = 1e7
_FOREIGN_PROOF = 0.03


@dataclass
class AdmmState:
    start: Array
    targets: Array  # x_0 as one row, or a row a site in a sharing problem
    ledger: Ledger
    basis: Pairs  # what the anchors come from: the ledger's pairs, or a mixture of older ones
    live: Array  # the sites that answered in the last iteration
    anderson: Anderson = field(default_factory=Anderson)
    tuner: Tuner = field(default_factory=Tuner)
    watchdog: Watchdog = field(default_factory=Watchdog)
    switch: Switch = field(default_factory=Switch)
    confirming: bool = False  # the residuals are small, so wait for every site and check
    recoveries: int = 0
    stalled: int = 0
    released: dict[str, Array] = field(default_factory=dict)


class Admm(Method):
    state: AdmmState

    def __init__(self, settings: Settings, coupling: Coupling, start: Array) -> None:
        self.settings, self.coupling = settings, coupling
        ledger = Ledger.empty(start.size)
        self.state = AdmmState(start, start[None], ledger, ledger.pairs(), ledger.native.copy())
        self._rows: dict[str, int] = {}

    def begin(self, count: int) -> None:
        settings, state = self.settings, self.state
        if settings.order == "algorithm" and settings.rho != "auto" and self.coupling.shared:
            # Algorithm 1 opens with the collector.
            rho = np.full((count, state.start.size), settings.rho, dtype=float)
            local = state.start if settings.initial_local is None else settings.initial_local
            pairs = Pairs(np.broadcast_to(local, rho.shape), -settings.initial_dual * rho)
            state.targets = self.coupling.collect(pairs, rho)

    def sites(self) -> list[str]:
        return self.state.ledger.sites

    def patience(self, native: bool) -> float:
        if self.state.confirming:
            return math.inf
        # Acceleration needs whole iterations. Plain ADMM goes on with the last contributions.
        return PATIENCE if self.settings.accelerated and native else 0

    def _row(self, site: str | None) -> int | None:
        sites = self.state.ledger.sites
        if len(self._rows) != len(sites):
            self._rows = {name: row for row, name in enumerate(sites)}
        return None if site is None else self._rows.get(site)

    def request(self, site: str | None, number: int) -> Request:
        settings, state, row = self.settings, self.state, self._row(site)
        request = self._first_request() if row is None else self._next_request(row)
        request.step = state.switch.step(settings, state.ledger, row, number)
        if request.step == LINEARIZED and row is not None:
            request.start = state.ledger.points[row].copy()
        request.tolerance = settings.stationarity_tolerance
        request.linearization = settings.linearization
        request.fresh_hessian = settings.fresh_hessian
        request.dense = None if settings.hessian == "auto" else settings.hessian == "dense"
        request.exact_on_active_change = settings.on_active_change == "exact"
        request.adaptive = settings.adaptive or settings.accelerated
        request.certify = self.coupling.shared and (settings.adaptive or state.confirming)
        request.release = state.confirming or number == self.last_round
        return request

    def _first_request(self) -> Request:
        settings, state = self.settings, self.state
        target = state.targets[0] if self.coupling.shared else state.start
        request = Request(target - settings.initial_dual, proximal_mu=settings.proximal_mu)
        if settings.initial_dual:
            request.consensus = target
        if settings.rho != "auto":
            request.rho = np.full(target.size, settings.rho, dtype=float)
        if settings.initial_local is not None:
            request.start = np.full(target.size, settings.initial_local, dtype=float)
        return request

    def _next_request(self, row: int) -> Request:
        state = self.state
        target, rho = state.targets[0 if self.coupling.shared else row], state.ledger.rho[row]
        anchor = target + state.basis.gradients[row] / rho
        if self.settings.order == "published":  # the dual update waits for the new x_0
            anchor += target - state.basis.points[row]
        mu = float(rho[0] / state.ledger.rows[row])
        return Request(anchor, rho=rho.copy(), proximal_mu=mu, consensus=target)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, coupling = self.state, self.coupling
        if any(self._row(site) is None for site in answers):
            self._reindex([*{*state.ledger.sites, *answers}])
        ledger, sent, basis = state.ledger, state.targets, state.basis
        live = np.zeros(len(ledger.sites), dtype=bool)
        for site, answer in answers.items():
            live[self._enter(site, answer)] = True
        if not np.array_equal(live, state.live):
            state.anderson.reset()
        state.live = live
        replies = [answers[site].reply for site in ledger.sites] if complete else []
        published = self.settings.order == "published"
        targets = coupling.collect(ledger.pairs(), ledger.rho) if published else sent
        found = measure(self.settings, coupling, ledger, basis, sent, targets, replies)
        ledger.distances = found.distances
        state.switch.tighten(targets, ledger)
        record = found.record()
        if published and complete:
            record["lagrangian_per_sample"] = _per_sample(answers)
        if self._converged(found, complete):
            state.watchdog.best, state.watchdog.best_objective = sent, found.known_objective()
            self.verdict = Verdict("converged", "the residuals are within tolerance")
            return record | {"update": "converged"}
        return record | {"update": self._recover(found, sent, complete) or self._advance()}

    def _reindex(self, sites: list[str]) -> None:
        state, before = self.state, self.state.ledger.sites
        state.ledger, self._rows = state.ledger.reindexed(sites), {}
        state.basis, state.live = state.ledger.pairs(), np.zeros(len(sites), dtype=bool)
        if not self.coupling.shared:
            known = dict(zip(before, state.targets, strict=False))
            state.targets = np.array([known.get(site, state.start) for site in state.ledger.sites])
        # The objective now covers other data.
        state.anderson.reset()
        state.watchdog, state.confirming = Watchdog(), False

    def drop(self, site: str) -> None:
        state = self.state
        if site in state.ledger.sites:
            self._reindex([name for name in state.ledger.sites if name != site])
            state.released.pop(site, None)
            if state.ledger.sites:
                state.targets = self.coupling.collect(state.basis, state.ledger.rho)

    def _enter(self, site: str, answer: Answer) -> int:
        ledger, request, reply = self.state.ledger, answer.request, answer.reply
        row = self._row(site)
        assert row is not None
        rho: Any = request.rho if reply.rho is None else reply.rho
        if not reply.native:
            rho = request.proximal_mu * reply.rows
        if not ledger.rows[row]:
            ledger.rho[row] = ledger.first_rho[row] = rho
            if self.settings.rho != "auto":
                ledger.rho[row] = self.settings.rho
        ledger.points[row], ledger.rows[row] = reply.solution, reply.rows
        if self.settings.order == "published":
            target = request.anchor if request.consensus is None else request.consensus
            ledger.gradients[row] = rho * (request.anchor - target)
        elif reply.gradient is None:
            ledger.gradients[row] = rho * (request.anchor - reply.solution)  # the dual update
        else:  # the dual update plus ε, which keeps the predictor's error out of the duals
            ledger.gradients[row] = reply.gradient
        ledger.losses[row] = np.nan if reply.loss is None else reply.loss
        if reply.curvature is not None:
            ledger.curvature[row], ledger.measured[row] = reply.curvature, True
            ledger.concavity[row] = reply.concavity or 0.0
        for flag in ("native", "quadratic", "constrained", "private"):
            getattr(ledger, flag)[row] = getattr(reply, flag)
        if reply.released is not None:
            self.state.released[site] = reply.released
        return row

    def _converged(self, found: Residuals, complete: bool) -> bool:
        state, tol = self.state, self.settings.tol
        small = bool(tol) and found.error(state.live) <= tol
        checked = state.confirming or (self.settings.adaptive and not state.ledger.private.any())
        state.confirming = small
        # Right after a change of sites, the targets have not been through the collector.
        collected = state.anderson.accepted is not None
        return small and complete and checked and collected and (found.certificate or 0.0) <= tol

    def _recover(self, found: Residuals, sent: Array, complete: bool) -> str | None:
        """Deal with a run that diverges, oscillates or cannot be feasible."""
        state, ledger, dog = self.state, self.state.ledger, self.state.watchdog
        if not complete:
            return None
        # With constraints, or split variables, a lower objective may just be an infeasible one.
        comparable = self.coupling.shared and not ledger.constrained.any()
        dog.watch(sent, found.objective if comparable else None, found.error(), found.primal)
        if ledger.constrained.any() and found.standing_apart:
            dog.idle = 0
            self._press(found.primal)
            return None
        state.stalled = 0
        if not (dog.blown_up or (dog.stuck and ledger.native.all())):
            return None
        if not self.settings.adaptive or state.recoveries >= _MOST_RECOVERIES:
            if dog.blown_up:
                self.verdict = Verdict("diverged", f"the iterates diverged; {self.advice()}")
            elif self.settings.adaptive and self.settings.tol:
                self.verdict = Verdict("stalled", f"the residuals stopped falling; {self.advice()}")
            return None
        return self._restart()

    def _press(self, gap: float) -> None:
        """The sites stand still and apart. If no rho moves them, no common point exists."""
        state, ledger = self.state, self.state.ledger
        state.stalled += 1
        if state.stalled < _STALLED_ITERATIONS:
            return
        pressed = state.tuner.at_limit  # balancing raises an automatic rho by itself
        if not self.settings.adaptive:
            pressed = ledger.rho.max() >= _MOST_PRESSURE * float(self.settings.rho)
            ledger.rho *= 1 if pressed else 2
        if pressed:
            self.verdict = Verdict(
                "infeasible",
                "the sites' constraints cannot all hold together: "
                f"a gap of {gap:.3g} remains however hard it is penalised",
            )

    def _restart(self) -> str:
        state, ledger, dog = self.state, self.state.ledger, self.state.watchdog
        logger.info("No progress; going on with a larger rho")
        state.recoveries += 1
        state.tuner.margin *= 2
        state.anderson.reset()
        ledger.rho = state.tuner.choose(ledger)
        state.basis = ledger.pairs()
        if dog.blown_up or dog.off_best:
            state.targets = state.start[None] if dog.best is None else dog.best
            state.basis.points[:], state.basis.gradients[:] = state.targets, 0.0
        if not self.coupling.shared or not (dog.blown_up or dog.off_best):
            state.targets = self.coupling.collect(state.basis, ledger.rho)
        dog.forgive()
        return "restart"

    def _advance(self) -> str:
        """Choose the next rho and the pairs to collect; return what kind of update that was."""
        state, coupling, anderson = self.state, self.coupling, self.state.anderson
        ledger, live, update = state.ledger, state.live, "plain"
        iterate = Iterate(ledger.pairs(), ledger.loss())
        state.basis, rejected = iterate.pairs, False
        if anderson.accepted is not None and (self.settings.adaptive or anderson.leaped):
            now = merit(iterate, coupling, ledger.rho, live)
            before = merit(anderson.accepted, coupling, ledger.rho, live)
            measurable = now.residual > 1e-12 * norm(np.sqrt(ledger.rho) * ledger.points)
            if measurable and now.worse_than(before, state.tuner.convex):
                rejected = anderson.leaped
                if not rejected and ledger.native.all():
                    state.tuner.stumble()
        if rejected and anderson.accepted is not None:
            anderson.reject(iterate)
            state.basis, update = anderson.accepted.pairs, "rejected"
        else:
            anderson.accept(iterate)
            if self.settings.adaptive:
                state.tuner.balance(coupling, iterate.pairs, ledger, live)
                ledger.rho[live] = state.tuner.choose(ledger)[live]
            if self._may_leap():
                state.basis = anderson.leap(coupling, ledger.rho, live, state.tuner.convex)
                update = "accelerated" if anderson.leaped else update
            else:
                anderson.memory.clear()
        state.targets = coupling.collect(state.basis, ledger.rho)
        return update

    def _may_leap(self) -> bool:
        if self.settings.accelerate is not None or self.state.ledger.native.all():
            return self.settings.accelerated
        # Extrapolating SGD's noise does harm, and noise keeps the residuals from falling this far.
        return self.settings.accelerated and self.state.watchdog.has_fallen(_FOREIGN_PROOF)

    def current(self) -> Array:
        targets = self.state.targets
        return targets[0] if self.coupling.shared else np.asarray(targets.sum(axis=0))

    def outcome(self) -> dict[str, Any]:
        state, dog = self.state, self.state.watchdog
        converged = self.verdict is not None and self.verdict.status == "converged"
        targets, objective = state.targets, math.inf
        if dog.best is not None and (converged or self.settings.accelerated or dog.off_best):
            targets, objective = dog.best, dog.best_objective
        elif state.anderson.leaped and state.anderson.accepted is not None:  # not tried yet
            targets = self.coupling.collect(state.anderson.accepted.pairs, state.ledger.rho)
        known = objective if math.isfinite(objective) else None
        return {"objective": known} | self.coupling.describe(targets, state.ledger, state.released)

    def advice(self) -> str:
        state, dog = self.state, self.state.watchdog
        if state.stalled >= _STALLED_ITERATIONS:
            return "the sites stay apart, so their constraints may exclude each other (infeasible)"
        penalized = self.settings.l1 or self.settings.l2 or not self.coupling.shared
        curved = state.ledger.native & ~state.ledger.quadratic & ~state.ledger.constrained
        if self.settings.adaptive and curved.any() and not penalized:
            return (
                "without a penalty the loss may have no minimum, as when the classes can be "
                "separated; add l1 or l2, or allow more rounds"
            )
        if dog.stuck or dog.blown_up:
            if self.settings.adaptive:
                return "try the method newton, a penalty, or a larger tol"
            return "the run oscillates or diverges with this rho; try rho='auto'"
        return super().advice()


def _per_sample(answers: dict[str, Answer]) -> float | None:
    """The figure that the paper plots: Σ_i L_i(x_i) / M_i."""
    terms = []
    for answer in answers.values():
        request, reply = answer.request, answer.reply
        if reply.loss is None or request.rho is None:
            return None
        proximal = 0.5 * request.rho @ (reply.solution - request.anchor) ** 2
        terms.append((reply.loss + proximal) / reply.rows)
    return math.fsum(terms)
