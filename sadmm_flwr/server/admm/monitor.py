"""Notices when an ADMM run diverges or stops improving, and remembers its best model."""

import math
from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array

_IDLE_ITERATIONS_TO_STALL = 30
_EARLY_ITERATIONS = 3
_GROWTH_TO_DIVERGE = 1e8  # The run has diverged if its primal residual grows by this factor.


@dataclass
class ProgressMonitor:
    """Tracks an ADMM run's objective and residuals to notice trouble, and keeps its best model."""

    best: Array | None = None  # the targets with the lowest objective
    best_objective: float = math.inf
    last_objective: float | None = None
    least_error: float = math.inf  # the smallest relative residual so far
    early_primal: float = 0.0  # the largest primal residual of the first iterations
    last_primal: float = math.inf
    iterations: int = 0
    idle: int = 0  # iterations in a row that lowered neither the objective nor the residual
    diverged: bool = False

    def observe(self, targets: Array, objective: float | None, error: float, primal: float) -> None:
        """Record one ADMM iteration, keep its model if it is the best, and note any divergence.

        `targets` is the server's model. `error` is the larger of the relative primal and dual
        residuals, and `primal` is the absolute primal one. An iteration that lowers neither
        `objective` nor `error` counts towards a stall.
        """
        self.iterations += 1
        self.idle += 1
        if objective is not None:
            if objective < self.best_objective - 1e-12 * abs(objective):
                self.idle = 0
            if objective <= self.best_objective:
                self.set_best(targets, objective)
            self.last_objective = objective
        if error < 0.99 * self.least_error or error < 1e-9:
            self.least_error = error
            self.idle = 0
        if self.iterations <= _EARLY_ITERATIONS:
            self.early_primal = max(self.early_primal, primal)
        self.last_primal = primal
        self.diverged = primal > _GROWTH_TO_DIVERGE * self.early_primal > 0

    def set_best(self, targets: Array, objective: float) -> None:
        """Make `targets` the model that the run returns if it ends now."""
        self.best = targets
        self.best_objective = objective

    def primal_has_fallen_to(self, share: float) -> bool:
        """Return whether the sites' disagreement is below `share` of its size early in the run.

        The disagreement is the primal residual: their solutions' distance from the server's model.
        """
        return self.last_primal < share * self.early_primal

    @property
    def stalled(self) -> bool:
        """Return whether too many iterations in a row have brought no improvement."""
        return self.idle >= _IDLE_ITERATIONS_TO_STALL

    @property
    def is_worse_than_best(self) -> bool:
        """Return whether the last model's objective is clearly above the best one's."""
        if self.last_objective is None:
            return False
        return self.last_objective > self.best_objective + 1e-3 * abs(self.best_objective)

    def clear_alarms(self) -> None:
        """Forget that the run has stalled or diverged, but keep the best model, for a restart."""
        self.idle = 0
        self.least_error = math.inf
        self.diverged = False
