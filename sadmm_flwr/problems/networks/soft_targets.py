"""A network whose targets are probabilities: smoothed or weighted labels, or several a row."""

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.layered import NetworkProblem, decide


class SoftTargetProblem(NetworkProblem):
    """Targets have the shape (rows, outputs).

    Weights may be zero. There is one a row or, for the logistic loss, one for each target.
    """

    def _take_targets(
        self, targets: ArrayLike, weights: ArrayLike | None, loss: str, classes: int | None
    ) -> int:
        self._targets = np.ascontiguousarray(finite_array("targets", targets).T)
        if loss != "squared" and not 0 <= self._targets.min() <= self._targets.max() <= 1:
            raise InputError(f"{loss} targets must lie between 0 and 1")
        self._weights = None if weights is None else finite_array("weights", weights).T
        if self._weights is not None and self._weights.min() < 0:
            raise InputError("the loss has a negative weight")
        return len(self._targets)

    def _target_block(self, rows: slice) -> Array:
        parts = [self._targets] if self._weights is None else [self._targets, self._weights]
        return np.vstack([part[..., rows] for part in parts])

    def margins(self, ray: Array) -> Array:
        """A target between 0 and 1 loses by every long move."""
        logits, targets = self.outputs(ray).T, self._targets
        if self.network.loss == "logistic":
            certain = (targets == 0) | (targets == 1)
            margins = np.where(certain, logits * (2 * targets - 1), -np.abs(logits))
        else:
            margins = np.where(targets > 0, logits, np.inf).min(axis=0) - logits
        return (margins if self._weights is None else margins * (self._weights > 0)).ravel()

    def metrics(self, x: Array) -> dict[str, float]:
        if self.network.loss == "squared":
            return super().metrics(x)
        if self.network.loss == "logistic":
            return {"accuracy": float(np.mean((self.outputs(x).T > 0) == (self._targets > 0.5)))}
        return {"accuracy": float(np.mean(decide(self.outputs(x)) == self._targets.argmax(axis=0)))}
