"""Notices when an ADMM run stops getting anywhere, and remembers the best model seen."""

import math
from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array

_PATIENCE = 30
_BLOW_UP = 1e8


@dataclass
class Watchdog:
    best: Array | None = None
    best_objective: float = math.inf
    last_objective: float | None = None
    least_error: float = math.inf
    largest_early: float = 0.0  # primal residual, over the first iterations
    last_primal: float = math.inf
    iterations: int = 0
    idle: int = 0
    blown_up: bool = False

    def watch(self, targets: Array, objective: float | None, error: float, primal: float) -> None:
        """`error` is the larger relative residual."""
        self.iterations += 1
        self.idle += 1
        if objective is not None:
            if objective < self.best_objective - 1e-12 * abs(objective):
                self.idle = 0
            if objective <= self.best_objective:
                self.best, self.best_objective = targets, objective
            self.last_objective = objective
        if error < 0.99 * self.least_error or error < 1e-9:
            self.least_error, self.idle = error, 0
        if self.iterations <= 3:
            self.largest_early = max(self.largest_early, primal)
        self.last_primal = primal
        self.blown_up = primal > _BLOW_UP * self.largest_early > 0

    def has_fallen(self, share: float) -> bool:
        return self.last_primal < share * self.largest_early

    @property
    def stuck(self) -> bool:
        return self.idle >= _PATIENCE

    @property
    def off_best(self) -> bool:
        """Whether the last model is clearly worse than the best."""
        if self.last_objective is None:
            return False
        return self.last_objective > self.best_objective + 1e-3 * abs(self.best_objective)

    def forgive(self) -> None:
        self.idle, self.least_error, self.blown_up = 0, math.inf, False
