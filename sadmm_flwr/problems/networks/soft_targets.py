"""Defines a network's loss for the targets and weights of torch, such as class probabilities."""

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.functions import CLASSIFICATION_LOSSES
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.networks.targets import predicted_classes


class SoftTargetProblem(NetworkProblem):
    """A `NetworkProblem` that takes the wider range of targets and weights of torch's losses.

    The targets have the shape (rows, outputs). For a classifier they are probabilities in place of
    class indices, which covers smoothed labels, class weights and several labels in one row. For a
    regression they are any numbers, and the loss may also be Huber's, as "huber:1.5" or
    "smooth_l1:1.5" with the threshold 1.5. The weights have the shape (rows, 1) or, unless the loss
    is "softmax", that of the targets, and they may be zero.
    """

    def _store_targets(
        self, targets: ArrayLike, weights: ArrayLike | None, loss: str, classes: int | None
    ) -> int:
        self._targets = np.ascontiguousarray(finite_array("targets", targets).T)
        are_probabilities = 0 <= self._targets.min() <= self._targets.max() <= 1
        if loss in CLASSIFICATION_LOSSES and not are_probabilities:
            raise InputError(f"{loss} targets must lie between 0 and 1")
        self._weights = None if weights is None else finite_array("weights", weights).T
        if self._weights is not None and self._weights.min() < 0:
            raise InputError("the loss has a negative weight")
        return len(self._targets)

    def _batch_targets(self, rows: slice | Array) -> Array:
        parts = [self._targets] if self._weights is None else [self._targets, self._weights]
        return np.vstack([part[..., rows] for part in parts])

    def margins(self, ray: Array) -> Array:
        logits = self.outputs(ray).T
        targets = self._targets
        if self.network.loss == "logistic":
            # For a target between 0 and 1, the loss grows in the end whichever way the logit moves.
            is_certain = (targets == 0) | (targets == 1)
            margins = np.where(is_certain, logits * (2 * targets - 1), -np.abs(logits))
        else:
            # No class may outgrow one that has a positive probability.
            margins = np.where(targets > 0, logits, np.inf).min(axis=0) - logits
        if self._weights is not None:
            margins = margins * (self._weights > 0)
        return margins.ravel()

    def metrics(self, x: Array) -> dict[str, float]:
        if self.network.loss not in CLASSIFICATION_LOSSES:
            squares = (self.outputs(x).T - self._targets) ** 2
            weighted = squares if self._weights is None else squares * self._weights
            return {"mse": float(weighted.mean())}
        if self.network.loss == "logistic":
            is_correct = (self.outputs(x).T > 0) == (self._targets > 0.5)
        else:
            is_correct = predicted_classes(self.outputs(x)) == self._targets.argmax(axis=0)
        return {"accuracy": float(np.mean(is_correct))}
