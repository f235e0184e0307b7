"""A federated proximal Newton method, which steps on the sum of the sites' quadratic models."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import MODEL, Request
from sadmm_flwr.methods.ledger import site_order
from sadmm_flwr.methods.method import Answer, Method, Record, Verdict, relative_stationarity
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.models.problem import require_dense_fits
from sadmm_flwr.scaling import metric

_DAMPINGS = (1e-12, 1e12)
_NONCONVEX_DAMPING = 0.1
_ROUNDING = 1e-13


@dataclass
class Model:
    """The pooled loss to second order around an accepted point."""

    center: Array
    objective: float
    gradient: Array
    forces: Array  # Σ_i |∇J_i|
    hessian: Array
    losses: dict[str, float]


@dataclass
class NewtonState:
    trial: Array
    model: Model | None = None
    promised: float = 0.0  # the decrease that the model predicts at the trial point
    damping: float = _DAMPINGS[0]
    convex: bool = True
    sites: list[str] = field(default_factory=list)


class Newton(Method):
    state: NewtonState

    def __init__(self, settings: Settings, penalty: ElasticNet, start: Array) -> None:
        require_dense_fits(start.size, "newton", "use the method sadmm")
        self.settings, self.penalty = settings, penalty
        self.state = NewtonState(start)

    def sites(self) -> list[str]:
        return self.state.sites

    def patience(self, native: bool) -> float:
        return math.inf  # a step is judged on the true objective, which needs every site

    def request(self, site: str | None, number: int) -> Request:
        request, model = Request(self.state.trial, MODEL), self.state.model
        if model is not None and site in model.losses:
            request.ceiling = model.losses[site] + 1e3 * (1 + abs(model.objective))
        return request

    def drop(self, site: str) -> None:
        """Nothing to do: `step` sees that the sites have changed."""

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, sites = self.state, sorted(answers, key=site_order)
        tried = self._pool({site: answers[site] for site in sites})
        record: Record = {"objective": None if tried is None else tried.objective}
        if state.model is not None and sites != state.sites:
            # The old objective covers other data: measure the accepted point anew.
            state.trial, state.model = state.model.center, None
            return record | {"update": "restart"}
        state.sites = sites
        if tried is not None and self._judge(tried):
            state.model, record["update"] = tried, "newton"
        elif state.model is None:
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return record
        else:
            state.damping, record["update"] = self._damping_after_failure(), "rejected"
        model = state.model
        residual = self.penalty.stationarity(model.center, model.gradient)
        record |= {"stationarity": norm(residual), "dual_residual": norm(residual)}
        record |= {"primal_residual": 0.0, "augmented_lagrangian": model.objective}
        curvature = metric(np.abs(model.hessian.diagonal()), True)
        error = relative_stationarity(
            residual, model.forces, model.center, curvature, self.settings
        )
        if self.settings.tol and complete and error <= self.settings.tol:
            self.verdict = Verdict("converged", "the stationarity residual is within tolerance")
        elif self.settings.tol and state.damping >= _DAMPINGS[1]:
            self.verdict = Verdict("stalled", "no step lowers the objective; try a larger tol")
        else:
            state.trial, state.promised = self._propose(model, state.damping)
        return record

    def _pool(self, answers: dict[str, Answer]) -> Model | None:
        x = self.state.trial
        losses, gradients, packed = {}, [], np.zeros(x.size * (x.size + 1) // 2)
        for site, answer in answers.items():
            reply = answer.reply
            if reply.loss is None or reply.gradient is None or reply.hessian is None:
                return None
            losses[site] = reply.loss
            gradients.append(reply.gradient)
            packed += reply.hessian
        hessian, upper = np.empty((x.size, x.size)), np.triu_indices(x.size)
        hessian[upper] = hessian.T[upper] = packed
        objective = math.fsum(losses.values()) + self.penalty.value(x)
        return Model(x, objective, np.sum(gradients, 0), np.abs(gradients).sum(0), hessian, losses)

    def _judge(self, tried: Model) -> bool:
        """Accept or reject the trial point, and adjust the damping to how well it was predicted."""
        state = self.state
        if state.model is None:
            return True
        gained = state.model.objective - tried.objective
        noise = _ROUNDING * abs(tried.objective)
        if gained < -noise:
            return False
        quality = gained / state.promised if state.promised > noise else 1.0
        factor = 0.2 if quality > 0.7 else 1.0 if quality > 0.25 else 2.0
        state.damping = min(max(state.damping * factor, _DAMPINGS[0]), _DAMPINGS[1])
        return True

    def _damping_after_failure(self) -> float:
        """The least damping that clearly shortens the step; trying costs no exchange."""
        state, model = self.state, self.state.model
        assert model is not None
        units = np.sqrt(metric(np.abs(model.hessian.diagonal()), state.convex))
        failed, damping = norm(units * (state.trial - model.center)), state.damping
        while damping < _DAMPINGS[1]:
            damping *= 3
            if norm(units * (self._propose(model, damping)[0] - model.center)) <= 0.5 * failed:
                break
        return damping

    def _propose(self, model: Model, damping: float) -> tuple[Array, float]:
        """The minimiser of the damped model, and the decrease that the model predicts there."""
        state, penalty, x = self.state, self.penalty, model.center
        diagonal = np.abs(model.hessian.diagonal())
        if state.convex and not _is_convex(model.hessian, metric(diagonal, True)):
            state.convex = False
            damping = state.damping = max(damping, _NONCONVEX_DAMPING)
        shape = metric(diagonal, state.convex)
        moving = np.ones(x.size, dtype=bool)
        if not state.convex:
            # Negative curvature among parameters that the penalty holds at zero does no harm.
            moving = (x != 0) | (np.abs(model.gradient) >= penalty.l1)
        if not moving.any():
            return x, 0.0
        hessian, units = model.hessian[np.ix_(moving, moving)], np.sqrt(shape[moving])
        damped = hessian
        if not state.convex:
            values, vectors = np.linalg.eigh(hessian / units / units[:, None])
            vectors *= units[:, None]
            damped = (vectors * np.abs(values)) @ vectors.T
        trial = x.copy()
        trial[moving] = ElasticNet(penalty.l1[moving], penalty.l2[moving]).minimize_model(
            x[moving], model.gradient[moving], damped + np.diag(damping * units**2)
        )
        step = trial - x
        smooth = step @ (model.gradient + 0.5 * model.hessian @ step)
        return trial, penalty.value(x) - penalty.value(trial) - float(smooth)

    def current(self) -> Array:
        return self.state.trial if self.state.model is None else self.state.model.center

    def outcome(self) -> dict[str, Any]:
        model = self.state.model
        return {"parameters": self.current(), "objective": model and model.objective}


def _is_convex(hessian: Array, shape: Array) -> bool:
    try:
        np.linalg.cholesky(hessian + np.diag(1e-9 * shape))
    except np.linalg.LinAlgError:
        return False
    return True
