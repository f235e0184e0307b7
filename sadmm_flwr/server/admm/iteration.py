"""Runs ADMM round by round: Algorithm 1, with stopping, recovery and acceleration around it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import CONSTRAINED_NEWTON_LIMIT, DENSE_DIAGNOSIS
from sadmm_flwr.protocol.replies import LossTraits, ProximalReply
from sadmm_flwr.protocol.requests import ClosingRequest, ProximalRequest, Request, StepKind
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.acceleration import Acceleration
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.monitor import ProgressMonitor
from sadmm_flwr.server.admm.recovery import Recovery
from sadmm_flwr.server.admm.residuals import Residuals, residuals
from sadmm_flwr.server.admm.stopping import (
    AdmmPhase,
    AdmmStopping,
    exactness_request,
    exactness_verdict,
)
from sadmm_flwr.server.admm.switch import SwitchRule
from sadmm_flwr.server.method import Answer, Method, Record, Situation, row_of
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

# Clients with their own training loop are taken to solve their subproblem once the primal residual
# has fallen to this share of its first size. The noise of SGD keeps it from falling so far.
_FALL_THAT_SHOWS_SOLVING = 0.03
_LARGEST_VIOLATION = 100.0  # At convergence x_0 may break a constraint by this multiple of `tol`.


@dataclass
class AdmmState:
    """Holds all that ADMM keeps between rounds, which a checkpoint stores."""

    iterates: Iterates
    switch: SwitchRule = field(default_factory=SwitchRule)
    stopping: AdmmStopping = field(default_factory=AdmmStopping)
    recovery: Recovery = field(default_factory=Recovery)
    acceleration: Acceleration = field(default_factory=Acceleration)
    # Sites that hold only some of the features send their coefficients near the end of the run.
    coefficients: dict[str, Array] = field(default_factory=dict)


class Admm(Method):
    """Runs ADMM, the paper's Algorithm 1, or one of its variants.

    The sites either agree on one model (consensus), or have their own variables with a cost on
    their sum (sharing).
    """

    state: AdmmState

    def __init__(self, settings: Settings, coupling: Coupling, start: Array) -> None:
        self.settings = settings
        self.coupling = coupling
        self.state = AdmmState(Iterates.at(start))

    def begin(self, count: int) -> None:
        settings = self.settings
        has_fixed_rho = settings.order == "algorithm" and settings.rho != "auto"
        if has_fixed_rho and self.coupling.shared and not self.sites():
            algorithm.first_collector(self.state.iterates, self.coupling, settings, count)

    def begin_next_run(self) -> bool:
        acceleration = Acceleration(tuner=self.state.acceleration.tuner)
        self.state = AdmmState(self.state.iterates, acceleration=acceleration)
        self.verdict = self.handover = None
        return True

    def closing_request(self, site: str) -> ClosingRequest:
        local = self.state.iterates.local
        if (row := row_of(site, self.sites())) is None:
            return ClosingRequest(self.current())
        point = self.outcome()["parameters"] if self.coupling.shared else local.points[row]
        anchor = local.points[row] + local.gradients[row] / local.rho[row]
        return ClosingRequest(point, anchor=anchor, rho=local.rho[row])

    def sites(self) -> list[str]:
        return self.state.iterates.local.sites

    def waits(self, native: bool) -> bool:
        # Acceleration needs whole iterations. Plain ADMM reuses a missing site's last iterates.
        is_finishing = self.state.stopping.phase != AdmmPhase.ITERATING
        return is_finishing or (self.settings.accelerated and native)

    def request(self, site: str | None, number: int) -> Request:
        iterates, stopping = self.state.iterates, self.state.stopping
        row = row_of(site, self.sites())
        if row is not None and stopping.phase == AdmmPhase.CHECKING:
            return stopping.check_request(iterates, self.coupling, row)
        if row is not None and stopping.phase == AdmmPhase.TESTING_EXACTNESS:
            return exactness_request(iterates.local, row)
        request = self._subproblem_request(row, number)
        confirming = stopping.phase == AdmmPhase.CONFIRMING
        request.options = self.settings.step_options
        request.wants_gradient = self.coupling.shared and (self.settings.adaptive or confirming)
        request.wants_coefficients = confirming or number == self.last_round
        return request

    def _subproblem_request(self, row: int | None, number: int) -> ProximalRequest:
        """Return the ADMM subproblem that site number `row` is to solve in round `number`.

        It also says whether to solve exactly or approximately. `row` is None for a new site.
        """
        settings, iterates, shared = self.settings, self.state.iterates, self.coupling.shared
        step = self.state.switch.step_kind(settings, iterates.local, row, number)
        if row is None:
            target = iterates.targets[0] if shared else iterates.start
            return algorithm.first_request(target, step, settings)
        target = iterates.targets[0 if shared else row]
        request = algorithm.site_request(iterates, target, row, step, settings)
        if step == StepKind.LINEARIZED:
            request.start = iterates.local.points[row].copy()
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, settings, coupling = self.state, self.settings, self.coupling
        if state.stopping.phase in (AdmmPhase.CHECKING, AdmmPhase.TESTING_EXACTNESS):
            return self._read_final_check(answers)
        if not all(isinstance(answer.request, ProximalRequest) for answer in answers.values()):
            return {"update": "restart"}  # They belong to a check that a site's leaving has ended.
        self._update_duals(answers)

        iterates, local = state.iterates, state.iterates.local
        sent = iterates.targets
        published = settings.order == "published"
        replies = [answer.reply for answer in answers.values()]
        targets = coupling.collect(local.pairs(), local.rho) if published else sent
        measured = residuals(settings, coupling, iterates, targets, replies if complete else [])
        local.distances = measured.distances
        state.switch.update_radius(targets, local)
        record = measured.record()
        if published and complete:
            record["lagrangian_per_sample"] = _lagrangian_per_sample(answers)

        if update := self._test_convergence(measured, sent, LossTraits.of(replies), complete):
            return record | {"update": update}
        if complete and self._recover(measured, sent):
            return record | {"update": "restart"}
        accelerate = self._may_accelerate()
        update = state.acceleration.advance(iterates, coupling, settings.adaptive, accelerate)
        return record | {"update": update}

    def _update_duals(self, answers: dict[str, Answer]) -> None:
        """Store the new solution of each site that has answered, and update its dual variable.

        New sites are added. If other sites have answered than in the last iteration, Anderson
        acceleration forgets its history.
        """
        state, iterates = self.state, self.state.iterates
        if any(row_of(site, self.sites()) is None for site in answers):
            self._change_sites([*{*self.sites(), *answers}])
        answered = np.array([site in answers for site in self.sites()])
        for row in np.flatnonzero(answered).tolist():
            site = self.sites()[row]
            request, reply = answers[site].request, answers[site].reply
            assert isinstance(request, ProximalRequest)
            algorithm.dual_update(iterates.local, row, request, reply, self.settings)
            if isinstance(reply, ProximalReply) and reply.coefficients is not None:
                state.coefficients[site] = reply.coefficients
        if not np.array_equal(answered, iterates.answered):
            state.acceleration.anderson.reset()
        iterates.answered = answered

    def _change_sites(self, sites: list[str]) -> None:
        """Keep solutions and duals for exactly these sites, after some have joined or left.

        The objective changes with the sites, so acceleration, the record of progress and the tests
        of convergence all start afresh.
        """
        state, iterates = self.state, self.state.iterates
        old_targets = dict(zip(self.sites(), iterates.targets, strict=False))
        iterates.local = iterates.local.for_sites(sites)
        iterates.collected = iterates.local.pairs()
        iterates.answered = np.zeros(len(sites), dtype=bool)
        if not self.coupling.shared:
            rows = [old_targets.get(site, iterates.start) for site in self.sites()]
            iterates.targets = np.array(rows)
        # The objective covers other data from here on, so the progress so far means nothing.
        state.acceleration.anderson.reset()
        state.recovery.monitor = ProgressMonitor()
        state.stopping = AdmmStopping()

    def drop(self, site: str) -> None:
        if site not in self.sites():
            return
        self._change_sites([name for name in self.sites() if name != site])
        self.state.coefficients.pop(site, None)
        if self.sites():
            algorithm.collector(self.state.iterates, self.coupling, self.state.iterates.collected)

    def _test_convergence(
        self, measured: Residuals, sent: Array, traits: LossTraits, complete: bool
    ) -> str | None:
        """End the run if ADMM has converged, or start the extra rounds that verify that it has.

        `measured` holds the residuals at `sent`, the model that the sites were sent. The run also
        ends if the classes are separated, and one with constraints may pass to Newton's method.
        Return the round's label for the history, such as "converged", or None to go on iterating.
        """
        state, monitor = self.state, self.state.recovery.monitor
        tol = self.settings.tol * state.stopping.tolerance_factor
        if not tol:
            return None
        objective = measured.objective_or_infinity()
        # A classifier whose total loss is below log 2 has classified every row correctly.
        if traits.classifier and self._is_unpenalized() and objective < math.log(2):
            monitor.set_best(sent, objective)
            self.verdict = verdicts.separated(sent[0], state.iterates.local.first_rho.sum(axis=0))
            return "plain"
        if not self._confirm_small_residuals(measured, tol, complete):
            return None
        if self._hand_over_verdict(CONSTRAINED_NEWTON_LIMIT):
            return "inspecting"
        if measured.violation > _LARGEST_VIOLATION * self.settings.tol:
            return None
        monitor.set_best(sent, objective)
        if complete and self._begin_final_check(sent, traits):
            return "inspecting"
        self.verdict = verdicts.CONVERGED
        return "converged"

    def _confirm_small_residuals(self, measured: Residuals, tol: float, complete: bool) -> bool:
        """Return whether ADMM's residuals are within `tol`, and the sites have confirmed that.

        Small residuals may rest on old or inexact solutions. So they set the phase to `CONFIRMING`,
        in which the next iteration waits for every site and asks for its gradient at the server's
        model. That iteration is skipped if all sites have sent this already.
        """
        state, stopping = self.state, self.state.stopping
        was_confirming = stopping.phase == AdmmPhase.CONFIRMING
        are_small = measured.error(state.iterates.answered) <= tol
        stopping.phase = AdmmPhase.CONFIRMING if are_small else AdmmPhase.ITERATING
        # With an automatic ρ, the sites send those figures in every round.
        sent_unasked = self.settings.adaptive and not state.iterates.local.split_features.any()
        has_figures = was_confirming or (complete and sent_unasked)
        # Right after a change of sites, the targets have not been through the collector.
        was_collected = state.acceleration.anderson.accepted is not None
        is_stationary = (measured.relative_stationarity or 0.0) <= tol
        return are_small and has_figures and was_collected and is_stationary

    def _begin_final_check(self, sent: Array, traits: LossTraits) -> bool:
        """Start extra rounds to verify the solution `sent`, and return whether any were started.

        If the sites can send derivatives, those rounds check with the Hessian that it is a minimum.
        If some clients have their own training loop, they test that these solve their subproblems
        exactly.
        """
        stopping, local = self.state.stopping, self.state.iterates.local
        # A sharing problem can be checked only for a saddle, which a convex one cannot have.
        if local.can_send_derivatives and (self.coupling.shared or not traits.convex):
            stopping.phase = AdmmPhase.CHECKING
            stopping.targets = sent
            return True
        if not local.native.all():
            stopping.phase = AdmmPhase.TESTING_EXACTNESS
            return True
        return False

    def _hand_over_verdict(self, largest: int) -> bool:
        """Pass a run with constraints on to the constrained Newton method, to decide how it ends.

        Under constraints, ADMM's residuals prove neither optimality nor infeasibility. Return
        whether the run is passed on, which needs sites that can send derivatives, and a model of at
        most `largest` parameters.
        """
        local, size = self.state.iterates.local, self.state.iterates.start.size
        can_run = local.can_send_derivatives and self.coupling.has_sensitivities
        is_affordable = self.settings.allows_sensitivities(size, largest)
        # Sites that lack some variables cannot take part in the check of a minimum by Hessians.
        if local.holds is not None or (local.constrained.any() and can_run and is_affordable):
            self.handover = Situation.VERDICT_NEEDS_SENSITIVITIES
        return self.handover is not None

    def _read_final_check(self, answers: dict[str, Answer]) -> Record:
        """Read a round that verifies ADMM's solution, and end the run if that settles its status.

        Such a round either checks with the Hessian that the solution is a minimum, or tests that
        the clients solve their subproblems exactly. If a site is missing, ADMM iterates again.
        Return the round's entry for the history.
        """
        state, stopping, tol = self.state, self.state.stopping, self.settings.tol
        if answers.keys() != set(self.sites()):
            stopping.resume_iterating()
            return {"update": "restart"}
        if stopping.phase == AdmmPhase.TESTING_EXACTNESS:
            replies = [answers[site].reply for site in self.sites()]
            self.verdict = exactness_verdict(state.iterates.local, replies, tol)
        else:
            self.verdict = stopping.read_check(state.iterates, self.coupling, answers, tol)
        if self.verdict is not None:
            stopping.resume_iterating()
        objective = state.recovery.monitor.best_objective
        return {
            "objective": objective if math.isfinite(objective) else None,
            "update": "converged" if self.verdict == verdicts.CONVERGED else "inspecting",
        }

    def _recover(self, measured: Residuals, sent: Array) -> bool:
        """Note this iteration's progress, and step in if ADMM diverges, stalls or cannot agree.

        It then raises the penalty parameter ρ, restarts, passes the run on to the constrained
        Newton method, or ends it. Return whether it was restarted.
        """
        state, settings, recovery = self.state, self.settings, self.state.recovery
        recovery.observe(state.iterates, measured, self.coupling.shared, sent)
        if recovery.stuck_apart:
            self.verdict = recovery.raise_rho_or_give_up(
                state.iterates, state.acceleration, settings, measured.primal
            )
            if self.verdict is not None and self._hand_over_verdict(DENSE_DIAGNOSIS):
                self.verdict = None
        elif recovery.is_failing(state.iterates):
            if recovery.may_restart(settings):
                recovery.restart(state.iterates, state.acceleration, self.coupling)
                return True
            if recovery.monitor.diverged:
                self.verdict = Verdict("diverged", f"the iterates diverged; {self.advice()}")
            elif settings.adaptive and settings.tol:
                self.verdict = Verdict("stalled", f"the residuals stopped falling; {self.advice()}")
        return False

    def _may_accelerate(self) -> bool:
        """Return whether to extrapolate from the last iterations, by Anderson acceleration.

        Unless the user has decided, that needs an automatic ρ and sites that seem to solve their
        subproblems exactly, because noisy solutions mislead it.
        """
        if self.settings.accelerate is not None:
            return self.settings.accelerate
        return self.settings.accelerated and self._sites_seem_to_solve()

    def _sites_seem_to_solve(self) -> bool:
        """Return whether all sites seem to minimise their subproblems, rather than train a little.

        A `SADMMClient` always does. Other clients are taken to do so once the sites' disagreement
        has fallen further than the noise of SGD would allow.
        """
        has_fallen = self.state.recovery.monitor.primal_has_fallen_to(_FALL_THAT_SHOWS_SOLVING)
        return bool(self.state.iterates.local.native.all() or has_fallen)

    def _is_unpenalized(self) -> bool:
        """Return whether neither a penalty nor a constraint keeps the parameters from growing."""
        iterates = self.state.iterates
        if not isinstance(self.coupling, Consensus) or iterates.local.constrained.any():
            return False
        return bool(self.coupling.penalty.unpenalized(iterates.start.size).all())

    def current(self) -> Array:
        targets = self.state.iterates.targets
        return targets[0] if self.coupling.shared else np.asarray(targets.sum(axis=0))

    def outcome(self) -> dict[str, Any]:
        state, monitor = self.state, self.state.recovery.monitor
        local, anderson = state.iterates.local, state.acceleration.anderson
        targets = state.iterates.targets
        objective = None
        prefers_best = self.verdict or self.settings.accelerated or monitor.is_worse_than_best
        if monitor.best is not None and prefers_best:
            targets = monitor.best
            if math.isfinite(monitor.best_objective):
                objective = monitor.best_objective
        elif (
            anderson.extrapolated and anderson.accepted is not None
        ):  # No site has tried that step.
            targets = self.coupling.collect(anderson.accepted.pairs, local.rho)
        fields = {"objective": objective, "gap": self._gap(targets)}
        return fields | self.coupling.describe(targets, local, state.coefficients)

    def _gap(self, targets: Array) -> float | None:
        """Return the sites' largest distance from the model, or their sum's from the total."""
        local = self.state.iterates.local
        if not local.sites:
            return None
        gaps = local.points - targets
        if not self.coupling.shared:
            gaps = gaps.sum(axis=0)
        elif local.holds is not None:
            gaps = gaps[local.holds]
        return float(np.abs(gaps).max())

    def advice(self) -> str:
        local, recovery = self.state.iterates.local, self.state.recovery
        if recovery.stuck_apart:
            return "the sites stay apart, so their constraints may exclude each other (infeasible)"
        if local.constrained.any() and local.can_send_derivatives:
            return "allow more rounds, or try the method newton"
        may_lack_a_minimum = (local.native & ~local.quadratic).any()
        if self.settings.adaptive and may_lack_a_minimum and self._is_unpenalized():
            return verdicts.ADD_A_PENALTY
        if not self._sites_seem_to_solve():
            return (
                "the clients do not seem to solve their subproblem; if they train by SGD or ignore "
                "the proximal term, leave method, rho and accelerate at their defaults"
            )
        if recovery.monitor.stalled or recovery.monitor.diverged:
            if self.settings.adaptive:
                return "try the method newton, a penalty, or a larger tol"
            return "the run oscillates or diverges with this rho; try rho='auto'"
        return super().advice()


def _lagrangian_per_sample(answers: dict[str, Answer]) -> float | None:
    """Return the sum of the subproblems' objectives, each divided by its site's number of rows.

    This is the figure that the paper plots. It is None if a site has not reported its loss.
    """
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
