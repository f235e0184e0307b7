"""Wide ℓ1 problems: a trust-region run on the few parameters that can move, with the rest at zero.

Every step's replies carry the whole gradient, which shows the others that want to move.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import (
    DENSE_LIMIT,
    WORKING_SET_LARGEST_START,
)
from sadmm_flwr.protocol.replies import GradientReply, Traits
from sadmm_flwr.protocol.requests import GradientRequest, Request, WorkingSet
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import Answer, Method, Record, Situation, replies_of
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.descent import Descent, DescentState
from sadmm_flwr.server.trust_region.newton import NewtonState
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewton, QuasiNewtonState
from sadmm_flwr.server.verdicts import Verdict
from sadmm_flwr.server.working_set_rule import next_working_set

_PATIENCE = 4  # how much more than the set's residual the others' must be, for the default


@dataclass
class WorkingSetState:
    x: Array  # the model
    sites: list[str] = field(default_factory=list)
    objective: float | None = None  # at `x`
    gradient: Array | None = None  # the whole one there
    subset: Array | None = None  # None until the first gradient is known
    # The run on the subset, by the method.
    exact: NewtonState | None = None
    learned: QuasiNewtonState | None = None


class WorkingSets(Method):
    """Runs the trust-region method on one working set after another."""

    state: WorkingSetState

    def __init__(
        self,
        settings: Settings,
        penalty: ElasticNet,
        state: WorkingSetState,
    ) -> None:
        self.settings, self.penalty, self.state = settings, penalty, state
        self._newton, self._inner = settings.method == "newton", self._descent()

    def _descent(self) -> Descent | None:
        state, subset = self.state, self.state.subset
        if subset is None or (run := state.exact or state.learned) is None:
            return None
        penalty = ElasticNet(self.penalty.l1[subset], self.penalty.l2[subset])
        return Descent(self.settings, penalty, run)

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native or self._newton

    def reopen(self) -> None:
        super().reopen()
        if self._inner is not None:
            self._inner.reopen()

    def current(self) -> Array:
        return self.state.x

    def outcome(self) -> dict[str, Any]:
        return {"parameters": self.state.x, "objective": self.state.objective}

    def request(self, site: str | None, number: int) -> Request:
        state, inner = self.state, self._inner
        if inner is None or state.subset is None:
            return GradientRequest(state.x, proximal_mu=self.settings.proximal_mu)
        request = inner.request(site, number)
        is_step = inner.state.inspection is None
        request.working_set = WorkingSet(state.subset, state.x, wants_full_gradient=is_step)
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        replies, state = [answer.reply for answer in answers.values()], self.state
        plain = not any(r.sender.constrained or r.sender.split_features for r in replies)
        traits = Traits.of(replies)  # a negative binomial is separable, and all but convex
        if not (plain and (traits.convex or traits.separable)):
            self.handover = Situation.WORKING_SET_UNSUITED
            return {"update": "restart"}
        state.sites = list(answers)
        if self._inner is None or state.subset is None:
            return self._begin(answers)
        inner, subset = self._inner, state.subset
        record = inner.step(answers, complete)
        state.x, state.objective = self._embedded(inner.current()), inner.outcome()["objective"]
        evaluated = replies_of(GradientReply, answers) or []
        gradients = [reply.full_gradient for reply in evaluated if reply.full_gradient is not None]
        request = next(iter(answers.values())).request
        asked = request.whole(request.center)
        if len(gradients) == len(replies) and np.array_equal(asked, state.x):
            state.gradient = np.sum(gradients, axis=0)
        if state.gradient is None or inner.state.search is None:
            self.verdict = inner.verdict
            return record
        return record | self._check_the_others(inner, subset, state.gradient)

    def _check_the_others(self, inner: Descent, subset: Array, gradient: Array) -> Record:
        """Change the set if others want to move more than it does. Else its verdict stands."""
        x, l1 = self.state.x, self.penalty.l1
        residual = self.penalty.stationarity(x, gradient, np.ones(x.size))
        record: Record = dict.fromkeys(("stationarity", "dual_residual"), norm(residual))
        pulls = np.abs(residual) / np.where(l1 > 0, l1, np.inf)
        inside, outside = pulls[subset], np.delete(pulls, subset)
        if not (outside > self.settings.tol).any():
            self.verdict = inner.verdict and self._in_whole(inner.verdict, inner.state)
            return record
        due = norm(outside) > (1 if self._newton else _PATIENCE) * norm(inside)
        if inner.verdict is None and not (due and inner.state.progress.steps):
            return record
        chosen = x != 0
        chosen[subset] |= outside.max() < 1e-3  # none leaves at the end, so ties cannot cycle
        self._move(chosen, gradient)
        return record | ({"update": inner.state.hessian.label} if inner.verdict else {})

    def _begin(self, answers: dict[str, Answer]) -> Record:
        state, replies = self.state, replies_of(GradientReply, answers)
        if replies is None:
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return {"objective": None}
        gradient, l1 = np.array([reply.gradient for reply in replies]).sum(axis=0), self.penalty.l1
        objective = sum(reply.loss for reply in replies) + self.penalty.value(state.x)
        tall = sum(reply.sender.rows for reply in replies) >= l1.size
        pulled = np.count_nonzero((np.abs(gradient) > l1) | (state.x != 0))
        if tall and 2 * pulled > l1.size and not (self._newton and l1.size > DENSE_LIMIT):
            self.handover = Situation.WORKING_SET_UNSUITED  # most parameters may well move
        elif np.count_nonzero(state.x[l1 > 0]) > WORKING_SET_LARGEST_START:
            state.x = np.where(l1 > 0, 0.0, state.x)
        else:
            state.objective, state.gradient = objective, gradient
            self._move(state.x != 0, gradient)
        return {"objective": objective, "update": "screening"}

    def _move(self, chosen: Array, gradient: Array) -> None:
        """Go on with a working set that has the `chosen` parameters."""
        state, l1 = self.state, self.penalty.l1
        largest = DENSE_LIMIT if self._newton else l1.size
        if self._newton and np.count_nonzero(chosen | (l1 == 0)) >= largest:
            raise InputError(
                f"newton works on at most {DENSE_LIMIT:,} parameters at once, and more are free or "
                "nonzero here; raise l1, or use the method sadmm"
            )
        subset = next_working_set(chosen, gradient, l1, largest)
        start = state.x[subset]
        if self._newton:
            state.exact = NewtonState(start, start)
        elif state.learned is None or state.subset is None:
            state.learned = QuasiNewtonState(start, start, QuasiNewton(working_set=True))
        else:
            hessian = state.learned.hessian.carried(state.subset, subset)
            state.learned = QuasiNewtonState(start, start, hessian)
        state.subset = subset
        self._inner = self._descent()

    def _embedded(self, part: Array) -> Array:
        whole = np.zeros(self.state.x.size)
        whole[self.state.subset] = part
        return whole

    def _in_whole(self, verdict: Verdict, run: DescentState) -> Verdict:
        if verdict.runaway is None or run.search is None:
            return verdict
        return verdicts.separated(self._embedded(verdict.runaway), self._embedded(run.search.scale))


def working_set(chosen: Array, gradient: Array, l1: Array, count: int) -> Array:
    """The indices of the `chosen`, the free, and the `count` others that are pulled hardest."""
    chosen = chosen | (l1 == 0)
    others = np.flatnonzero(~chosen)
    pulls = np.abs(gradient[others]) / l1[others]
    chosen[others[np.argsort(-pulls, kind="stable")[:count]]] = True
    return np.flatnonzero(chosen)
