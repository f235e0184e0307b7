"""Checks the targets and the row weights of a network's loss, and turns logits into classes."""

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.problems.networks.functions import LOSSES


def checked_targets(
    targets: ArrayLike, rows: int, loss: str, classes: int | None = None
) -> tuple[Array, int]:
    """Return the targets with the shape (columns, rows), and the number of outputs they call for.

    Raise an `InputError` if there are not `rows` of them, or if they do not suit the `loss`.
    """
    require_choice("loss", loss, LOSSES)
    values = finite_array("targets", targets)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(f"targets have the shape {values.shape}, but there are {rows} rows")
    values = np.ascontiguousarray(values.reshape(rows, -1).T)
    if loss == "squared":
        return values, len(values)
    if loss == "logistic":
        _require_class_indices(values, loss, classes=2)
        return values, 1
    if classes is None:
        raise InputError("softmax needs classes=, the number of classes over all sites (2 or more)")
    require_count("classes", classes, least=2)
    _require_class_indices(values, loss, classes)
    return values, classes


def _require_class_indices(targets: Array, loss: str, classes: int) -> None:
    """Raise an `InputError` unless each sample has one target, an integer from 0 to classes − 1."""
    if len(targets) != 1 or not np.isin(targets, np.arange(classes)).all():
        raise InputError(f"{loss} targets must be one column of class indices, 0 to {classes - 1}")


def checked_weights(weights: ArrayLike | None, rows: int) -> Array | None:
    """Return the rows' weights as a vector of positive numbers, or None if there are none."""
    if weights is None:
        return None
    values = finite_array("weights", weights)
    if values.shape not in ((rows,), (rows, 1)) or values.min() <= 0:
        raise InputError(f"weights must be {rows} positive numbers, one for each row")
    return values.reshape(rows)


def predicted_classes(logits: Array) -> Array:
    """Return each row's most probable class, from logits of the shape (rows, classes).

    With two classes, one column of logits is enough, and a positive logit means class 1.
    """
    return (logits[:, 0] > 0).astype(int) if logits.shape[1] == 1 else logits.argmax(axis=1)
