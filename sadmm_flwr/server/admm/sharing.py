"""Optimal exchange and sharing: min Σ f_i(x_i) + g(Σ x_i)."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.functions import loss_kernel
from sadmm_flwr.problems.networks.layered import checked_targets
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind, StepOptions
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Ledger, Pairs


class Sharing(Coupling):
    """Each site has its own x_i, and only their sum is priced."""

    shared = False
    size: int | None = None  # of x_i, where the coupling knows it

    @abstractmethod
    def settle(self, wish: Array, stiffness: Array) -> Array:
        """argmin g(w) + ½ Σ_j stiffness_j (w_j − wish_j)²."""

    def settle_slopes(self, wish: Array, stiffness: Array, changes: Array) -> Array:
        """How `settle` moves along each row of `changes` to the wish."""
        moved = [self.settle(wish + change, stiffness) for change in changes]
        return np.array(moved) - self.settle(wish, stiffness)

    def identity(self) -> float:
        """A number that tells this coupling from another in a checkpoint."""
        probe = 0.5 + 0.25 * np.sin(np.arange(self.size or 1))
        return float(f"{self.settle(probe, np.ones(probe.size)) @ probe:.6g}")

    def _clear(self, pairs: Pairs, rho: Array) -> tuple[Array, Array]:
        """The targets, and the prices: every site's marginal cost at the optimum."""
        wishes, softness = pairs.points - pairs.gradients / rho, (1 / rho).sum(axis=0)
        wish = wishes.sum(axis=0)
        prices = (self.settle(wish, 1 / softness) - wish) / softness
        return wishes + prices / rho, prices

    def collect(self, pairs: Pairs, rho: Array) -> Array:
        return self._clear(pairs, rho)[0]

    def slopes(self, pairs: Pairs, targets: Array, changes: Pairs, rho: Array) -> Array:
        wish, softness = (pairs.points - pairs.gradients / rho).sum(axis=0), (1 / rho).sum(axis=0)
        moves = changes.points - changes.gradients / rho
        total = moves.sum(axis=1)
        prices = (self.settle_slopes(wish, 1 / softness, total) - total) / softness
        return moves + prices[:, None] / rho

    def progress(self, pairs: Pairs, targets: Array, rho: Array) -> Array:
        step = targets - pairs.points
        return np.asarray(step - step.sum(axis=0) / (1 / rho).sum(axis=0) / rho)

    def describe(
        self, targets: Array, ledger: Ledger, released: dict[str, Array]
    ) -> dict[str, Any]:
        if not ledger.sites:
            return {"parameters": targets[0]}
        return {
            # The sites' own answers, unlike the targets, meet their private constraints.
            "parameters": ledger.points.sum(axis=0),
            "allocations": dict(zip(ledger.sites, ledger.points.copy(), strict=True)),
            "prices": self._clear(ledger.pairs(), ledger.rho)[1],
            "coefficients": {s: released[s] for s in ledger.sites if s in released} or None,
        }


class FixedTotal(Sharing):
    """Σ x_i = total: the `coupling` of an exchange (total 0) or a dispatch."""

    def __init__(self, total: ArrayLike = 0.0) -> None:
        self._total = finite_array("total", total).ravel()
        self.size = self._total.size if np.ndim(total) else None

    def settle(self, wish: Array, stiffness: Array) -> Array:
        return np.broadcast_to(self._total, wish.shape)

    def value(self, targets: Array) -> float:
        return 0.0


class SharedCost(Sharing):
    """A `coupling` that adds g(Σ x_i), for a convex `CasadiProblem` g that may have constraints."""

    def __init__(self, cost: Problem) -> None:
        if not isinstance(cost, Problem):
            raise InputError(f"the shared cost must be a CasadiProblem, not {type(cost).__name__}")
        if cost.constrained and cost.program.private:
            raise InputError("the shared cost cannot have local variables")
        self._cost, self.solver, self.size = cost, LocalSolver(cost), cost.size

    def settle(self, wish: Array, stiffness: Array) -> Array:
        exact = StepOptions(tolerance=0.0)
        request = ProximalRequest(wish, StepKind.SENSITIVITY, stiffness, options=exact)
        return self.solver.answer(request).point

    def value(self, targets: Array) -> float:
        return self._cost.loss(targets.sum(axis=0))


class SharedLoss(Sharing):
    """The `coupling` for features split over sites: the loss of the summed partial predictions.

    `targets` has one entry a row, `loss` is "squared" or "logistic", and the server fits an
    unpenalised intercept unless `intercept` is False.
    """

    has_sensitivities = False

    def __init__(self, targets: ArrayLike, loss: str = "squared", intercept: bool = True) -> None:
        if loss not in ("squared", "logistic") or np.ndim(targets) != 1:
            raise InputError("split features need one target column and a squared or logistic loss")
        self._targets = checked_targets(targets, np.size(targets), loss)[0][0]
        if loss == "logistic" and intercept and np.ptp(self._targets) == 0:
            raise InputError("the targets hold one class only")
        self._loss, self._intercept, self.size = loss, intercept, self._targets.size

    def _terms(self, predictions: Array) -> list[Array]:
        """Each row's loss, slope and curvature."""
        return loss_kernel(self._loss, 1, "hessian")([predictions, self._targets])

    def settle(self, wish: Array, stiffness: Array) -> Array:
        predictions, offset = self._fit(wish, stiffness)
        return predictions - offset

    def settle_slopes(self, wish: Array, stiffness: Array, changes: Array) -> Array:
        bend = np.maximum(self._terms(self._fit(wish, stiffness)[0])[2], 1e-12)
        passed = stiffness / (bend + stiffness)
        shifts = -(changes @ (bend * passed) / (bend @ passed))[:, None] * self._intercept
        return (changes + shifts) * passed - shifts

    def _fit(self, wish: Array, stiffness: Array | None) -> tuple[Array, float]:
        """Damped Newton in the predictions u and the intercept b, for ℓ(u) + ½ s (u − b − wish)².

        Without a stiffness, u − b is held at `wish`.
        """
        slack, offset = np.zeros(wish.size), 0.0
        spring = 0.0 if stiffness is None else stiffness

        def cost(slack: Array, offset: float) -> float:
            return float((self._terms(wish + slack + offset)[0] + 0.5 * spring * slack**2).sum())

        for _ in range(200):
            _, slope, bend = self._terms(wish + slack + offset)
            bend = np.maximum(bend, 1e-12)
            give = 0.0 if stiffness is None else 1 / (bend + stiffness)
            pull = slope + spring * slack
            shift = 0.0
            if self._intercept:
                shift = -(slope - bend * give * pull).sum() / (bend * (1 - bend * give)).sum()
            move = -give * (pull + bend * shift)
            length, before = 1.0, cost(slack, offset) * (1 + 1e-13)
            while cost(slack + length * move, offset + length * shift) > before and length > 1e-15:
                length /= 2
            slack, offset = slack + length * move, offset + length * shift
            if np.abs(move).max() + abs(shift) <= 1e-9 * (1 + np.abs(wish + slack).max()):
                break
        return wish + slack + offset, offset

    def value(self, targets: Array) -> float:
        return float(self._terms(self._fit(targets.sum(axis=0), None)[0])[0].sum())

    def describe(
        self, targets: Array, ledger: Ledger, released: dict[str, Array]
    ) -> dict[str, Any]:
        fields = super().describe(targets, ledger, released)
        return fields | {"intercept": float(self._fit(fields["parameters"], None)[1])}
