"""Fits an ℓ1-penalised model of many parameters by moving a few at a time, with the rest at zero.

Those few are the working set, and the trust-region method runs on them. The replies to each of its
steps also carry the whole gradient, which shows whether other parameters should leave zero.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import DENSE_LIMIT, WORKING_SET_LARGEST_START
from sadmm_flwr.protocol.replies import GradientReply, LossTraits, Reply
from sadmm_flwr.protocol.requests import GradientRequest, Request, WorkingSet
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import Answer, Method, Record, Situation, replies_of
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.descent import Descent, DescentState
from sadmm_flwr.server.trust_region.newton import NewtonState
from sadmm_flwr.server.trust_region.quasi_newton import QuasiNewton, QuasiNewtonState
from sadmm_flwr.server.verdicts import Verdict
from sadmm_flwr.server.working_set_rule import FEWEST_CANDIDATES_NEWTON, next_working_set

# The default method has to learn the curvature of a new set. So it changes the set only once the
# residual outside is this many times that inside. It was tuned on `simulations.wide`, with seed 0.
_RESIDUAL_RATIO_TO_CHANGE = 4


@dataclass
class WorkingSetState:
    """Holds what a lasso fit on changing subsets of its parameters keeps between rounds.

    A checkpoint stores it.
    """

    x: Array  # all the model's parameters
    sites: list[str] = field(default_factory=list)
    objective: float | None = None  # at `x`
    gradient: Array | None = None  # of the summed loss at `x`, by all parameters
    subset: Array | None = None  # the working set's indices; None until a gradient is known
    # One of these two is the state of the trust-region run on the working set.
    newton: NewtonState | None = None
    quasi_newton: QuasiNewtonState | None = None


class WorkingSets(Method):
    """Fits an ℓ1-penalised model of many parameters, by moving one small subset after another.

    The trust-region method runs on that subset, the working set, while the others stay at zero.
    """

    state: WorkingSetState

    def __init__(self, settings: Settings, penalty: ElasticNet, state: WorkingSetState) -> None:
        self.settings = settings
        self.penalty = penalty
        self.state = state
        self._is_newton = settings.method == "newton"
        self._descent = self._descent_on_subset()

    def _descent_on_subset(self) -> Descent | None:
        """Build the trust-region method for the subset of parameters that is being fitted.

        Return None if no subset has been chosen yet.
        """
        subset = self.state.subset
        descent_state = self.state.newton or self.state.quasi_newton
        if subset is None or descent_state is None:
            return None
        penalty = ElasticNet(self.penalty.l1[subset], self.penalty.l2[subset])
        return Descent(self.settings, penalty, descent_state)

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native or self._is_newton

    def reopen(self) -> None:
        super().reopen()
        if self._descent is not None:
            self._descent.reopen()

    def current(self) -> Array:
        return self.state.x

    def outcome(self) -> dict[str, Any]:
        return {"parameters": self.state.x, "objective": self.state.objective}

    def request(self, site: str | None, number: int) -> Request:
        state, descent = self.state, self._descent
        if descent is None or state.subset is None:
            return GradientRequest(state.x, proximal_mu=self.settings.proximal_mu)
        request = descent.request(site, number)
        is_step = descent.state.check is None
        request.working_set = WorkingSet(state.subset, state.x, wants_full_gradient=is_step)
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, descent = self.state, self._descent
        if not _suits_working_sets([answer.reply for answer in answers.values()]):
            self.handover = Situation.WORKING_SET_UNSUITED
            return {"update": "restart"}
        state.sites = list(answers)
        if descent is None or state.subset is None:
            return self._read_first_gradient(answers)
        record = descent.step(answers, complete)
        state.x = self._embedded(descent.current())
        state.objective = descent.outcome()["objective"]
        self._note_full_gradient(answers)
        if state.gradient is None or descent.state.control is None:
            self.verdict = descent.verdict
            return record
        return record | self._review_working_set(descent, state.subset, state.gradient)

    def _note_full_gradient(self, answers: dict[str, Answer]) -> None:
        """Store the gradient by all parameters, if every site has sent it for the current model.

        It shows which of the parameters that are held at zero should be fitted too.
        """
        replies = replies_of(GradientReply, answers) or []
        gradients = [reply.full_gradient for reply in replies if reply.full_gradient is not None]
        request = next(iter(answers.values())).request
        asked = request.with_fixed_parameters(request.center)
        if len(gradients) == len(answers) and np.array_equal(asked, self.state.x):
            self.state.gradient = np.sum(gradients, axis=0)

    def _review_working_set(self, descent: Descent, subset: Array, gradient: Array) -> Record:
        """Decide whether to go on fitting the parameters in `subset`, to choose others, or to end.

        If all the others are optimal at zero, the whole run ends when `descent`, the fit on the
        subset, does. Otherwise a new subset is chosen once that fit has ended, or once the
        parameters outside the subset are further from optimal than those in it. Return figures for
        the round's history entry.
        """
        x, l1 = self.state.x, self.penalty.l1
        residual = self.penalty.stationarity(x, gradient, np.ones(x.size))
        record: Record = {"stationarity": norm(residual), "dual_residual": norm(residual)}
        violations = np.abs(residual) / np.where(l1 > 0, l1, np.inf)
        inside, outside = violations[subset], np.delete(violations, subset)
        if not (outside > self.settings.tol).any():
            self.verdict = self._for_whole_model(descent.verdict, descent.state)
            return record
        ratio = 1 if self._is_newton else _RESIDUAL_RATIO_TO_CHANGE
        has_stepped = descent.state.progress.steps_since_check > 0
        if descent.verdict is None and not (has_stepped and norm(outside) > ratio * norm(inside)):
            return record
        chosen = x != 0
        if outside.max() < 1e-3:  # Near the end no parameter leaves the set, so ties cannot cycle.
            chosen[subset] = True
        self._change_working_set(chosen, gradient)
        if descent.verdict is not None:  # The record must not say that the run has converged.
            record["update"] = descent.state.hessian.label
        return record

    def _read_first_gradient(self, answers: dict[str, Answer]) -> Record:
        """Choose the first subset of parameters to fit, from the sites' gradients at the start.

        If the solution is unlikely to be sparse, the run passes to a method that fits all
        parameters. A start with too many nonzeros is set to zero and evaluated again, and a loss
        that is not finite ends the run. Return the round's entry for the history.
        """
        state, l1 = self.state, self.penalty.l1
        if (replies := replies_of(GradientReply, answers)) is None:
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return {"objective": None}
        gradient = np.array([reply.gradient for reply in replies]).sum(axis=0)
        objective = sum(reply.loss for reply in replies) + self.penalty.value(state.x)
        is_tall = sum(reply.sender.rows for reply in replies) >= l1.size
        may_move = np.count_nonzero((np.abs(gradient) > l1) | (state.x != 0))
        is_too_large = self._is_newton and l1.size > DENSE_LIMIT
        if is_tall and 2 * may_move > l1.size and not is_too_large:
            self.handover = Situation.WORKING_SET_UNSUITED
        elif np.count_nonzero(state.x[l1 > 0]) > WORKING_SET_LARGEST_START:
            state.x = np.where(l1 > 0, 0.0, state.x)
        else:
            state.objective = objective
            state.gradient = gradient
            self._change_working_set(state.x != 0, gradient)
        return {"objective": objective, "update": "screening"}

    def _change_working_set(self, chosen: Array, gradient: Array) -> None:
        """Choose the next subset of parameters to fit, and start a trust-region run on it.

        It has those in the mask `chosen`, those without an ℓ1 penalty, and the others whose
        `gradient` is largest relative to their penalty. Raise `InputError` if it is too large for
        `newton`.
        """
        state, l1 = self.state, self.penalty.l1
        if self._is_newton:
            if np.count_nonzero(chosen | (l1 == 0)) >= DENSE_LIMIT:
                raise InputError(
                    f"newton works on at most {DENSE_LIMIT:,} parameters at once, and more are "
                    "free or nonzero here; raise l1, or use the method sadmm"
                )
            subset = next_working_set(chosen, gradient, l1, DENSE_LIMIT, FEWEST_CANDIDATES_NEWTON)
            state.newton = NewtonState(state.x[subset], state.x[subset])
        else:
            subset = next_working_set(chosen, gradient, l1, l1.size)
            if state.quasi_newton is None or state.subset is None:
                hessian = QuasiNewton(working_set=True)
            else:
                hessian = state.quasi_newton.hessian.for_next_working_set(state.subset, subset)
            state.quasi_newton = QuasiNewtonState(state.x[subset], state.x[subset], hessian)
        state.subset = subset
        self._descent = self._descent_on_subset()

    def _embedded(self, part: Array) -> Array:
        """Return all parameters: `part` for the subset being fitted, and zeros for the others."""
        whole = np.zeros(self.state.x.size)
        whole[self.state.subset] = part
        return whole

    def _for_whole_model(self, verdict: Verdict | None, descent: DescentState) -> Verdict | None:
        """Return the run's ending, with any direction of separation extended to all parameters.

        The inner method sees only the subset that is being fitted, so the direction in which it
        found that the loss falls for ever has entries for that subset alone. The others become
        zero, and the message is rewritten to number the parameters as the whole model does.
        """
        if verdict is None or verdict.runaway is None or descent.control is None:
            return verdict
        ray = self._embedded(verdict.runaway)
        return verdicts.separated(ray, self._embedded(descent.control.scale))


def _suits_working_sets(replies: list[Reply]) -> bool:
    """Return whether the sites' problems allow a lasso fit on a few parameters at a time.

    Their losses must be convex or nearly so, and each site must hold all the features and have no
    constraints.
    """
    if any(reply.sender.constrained or reply.sender.split_features for reply in replies):
        return False
    traits = LossTraits.of(replies)
    return traits.convex or traits.separable  # A negative binomial is separable, and nearly convex.
