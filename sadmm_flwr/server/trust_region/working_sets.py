"""Wide ℓ1 problems: a trust-region run on the few parameters that can move, with the rest at zero.

Every step's replies carry the whole gradient, which shows the others that want to move.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import (
    DENSE_LIMIT,
    SERVER_DENSE,
    WORKING_SET_FROM,
    WORKING_SET_LARGEST_START,
)
from sadmm_flwr.protocol.exchange import PROBE, Request
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import Answer, Method, Record, Traits, site_order
from sadmm_flwr.server.penalties import ElasticNet, Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.default import QuasiNewtonDescent, QuasiNewtonState
from sadmm_flwr.server.trust_region.descent import Descent, DescentState
from sadmm_flwr.server.trust_region.newton import NewtonState
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewton
from sadmm_flwr.server.verdicts import Verdict

_PATIENCE = 4  # how much more than the set's residual the others' must be, for the default


def is_wide(penalty: Penalty) -> TypeGuard[ElasticNet]:
    """A subclass may mean something else by its weights."""
    return type(penalty) is ElasticNet and int(np.count_nonzero(penalty.l1)) > WORKING_SET_FROM


def working_set(chosen: Array, gradient: Array, l1: Array, count: int) -> Array:
    """The indices of the `chosen`, the free, and the `count` others that are pulled hardest."""
    chosen = chosen | (l1 == 0)
    others = np.flatnonzero(~chosen)
    pulls = np.abs(gradient[others]) / l1[others]
    chosen[others[np.argsort(-pulls, kind="stable")[:count]]] = True
    return np.flatnonzero(chosen)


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
    """Hands over to `whole` unless the loss is convex, without constraints, and at our clients."""

    state: WorkingSetState

    def __init__(
        self,
        settings: Settings,
        penalty: ElasticNet,
        state: WorkingSetState,
        whole: Callable[[Array], Method],
    ) -> None:
        self.settings, self.penalty, self.state, self._whole = settings, penalty, state, whole
        self._newton, self._inner = settings.method == "newton", self._descent()

    def _descent(self) -> Descent | None:
        state, subset = self.state, self.state.subset
        if subset is None or (run := state.exact or state.learned) is None:
            return None
        penalty = ElasticNet(self.penalty.l1[subset], self.penalty.l2[subset])
        return (Descent if state.exact else QuasiNewtonDescent)(self.settings, penalty, run)

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native or self._newton

    def drop(self, site: str) -> None:
        """Nothing to do: `step` sees that the sites have changed."""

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
            return Request(state.x, PROBE, proximal_mu=self.settings.proximal_mu)
        request = inner.request(site, number)
        return request.on_subset(state.x, state.subset, full_gradient=request.step != PROBE)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        answers = {site: answers[site] for site in sorted(answers, key=site_order)}
        replies, state = [answer.reply for answer in answers.values()], self.state
        plain = all(r.native and not (r.constrained or r.private) for r in replies)
        traits = Traits.of(replies)  # a negative binomial is separable, and all but convex
        if not (plain and (traits.convex or traits.separable)):
            return self._hand_over(answers, complete)
        state.sites = list(answers)
        if self._inner is None or state.subset is None:
            return self._begin(answers)
        inner, subset = self._inner, state.subset
        narrow = {
            site: Answer(answer.request.restricted(), answer.reply.restricted(answer.request))
            for site, answer in answers.items()
        }
        record = inner.step(narrow, complete)
        state.x, state.objective = self._embedded(inner.current()), inner.outcome()["objective"]
        gradients = [reply.full_gradient for reply in replies if reply.full_gradient is not None]
        asked = next(iter(answers.values())).request.whole_center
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

    def _hand_over(self, answers: dict[str, Answer], complete: bool) -> Record:
        self.successor = self._whole(self.state.x)
        if self._inner is not None or any(answer.reply.native for answer in answers.values()):
            return {"update": "restart"}
        record = self.successor.step(answers, complete)  # foreign clients have trained all the same
        self.successor = self.successor.successor or self.successor
        return record

    def _begin(self, answers: dict[str, Answer]) -> Record:
        state, replies = self.state, [answer.reply for answer in answers.values()]
        if any(reply.loss is None for reply in replies):
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return {"objective": None}
        gradient, l1 = np.array([reply.gradient for reply in replies]).sum(axis=0), self.penalty.l1
        objective = sum(reply.loss or 0.0 for reply in replies) + self.penalty.value(state.x)
        tall = sum(reply.rows for reply in replies) >= l1.size
        pulled = np.count_nonzero((np.abs(gradient) > l1) | (state.x != 0))
        if tall and 2 * pulled > l1.size and not (self._newton and l1.size > DENSE_LIMIT):
            self.successor = self._whole(state.x)  # most of the parameters may well move
        elif np.count_nonzero(state.x[l1 > 0]) > WORKING_SET_LARGEST_START:
            state.x = np.where(l1 > 0, 0.0, state.x)
        else:
            state.objective, state.gradient = objective, gradient
            self._move(state.x != 0, gradient)
        return {"objective": objective, "update": "screening"}

    def _candidates(self, support: int) -> int:
        """How many zeros join a set."""
        if self._newton:
            return min(max(100, support), DENSE_LIMIT - support)
        # Each new column takes two products to learn, until there are too many to learn them all.
        return max(50, support // 3) if support <= SERVER_DENSE else 3 * support

    def _move(self, chosen: Array, gradient: Array) -> None:
        """Go on with a working set that has the `chosen` parameters."""
        state, l1 = self.state, self.penalty.l1
        if (count := self._candidates(int(np.count_nonzero(chosen | (l1 == 0))))) <= 0:
            raise InputError(
                f"newton works on at most {DENSE_LIMIT:,} parameters at once, and more are free or "
                "nonzero here; raise l1, or use the method sadmm"
            )
        subset = working_set(chosen, gradient, l1, count)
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
