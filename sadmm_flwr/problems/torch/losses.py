"""Finds out which loss a torch model uses, and on which features, targets and weights.

It reads them from the calls of torch's functions that were recorded while the model ran on a batch.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.torch.recorder import ACTIVATIONS, LAYERS, RecordedCall
from sadmm_flwr.problems.torch.refusals import cannot_convert
from sadmm_flwr.problems.torch.tensors import as_array

# This maps the last calls of a model and its loss to the loss of the raw outputs that they compute.
_LOSS_OF_LAST_CALLS = {
    ("log_softmax", "nll_loss"): "softmax",
    ("log_softmax", "cross_entropy"): "softmax",  # A second log_softmax changes nothing.
    ("cross_entropy",): "softmax",
    ("sigmoid", "binary_cross_entropy"): "logistic",
    ("binary_cross_entropy_with_logits",): "logistic",
    ("mse_loss",): "squared",
    ("huber_loss",): "huber",
    ("smooth_l1_loss",): "smooth_l1",
}
# These are torch's names for the size of residual at which a loss turns from a square into a line.
_THRESHOLD_ARGUMENTS = {"huber": "delta", "smooth_l1": "beta"}


@dataclass
class TrainingArrays:
    """Holds the data that reach the trained layers of a torch model, with a row for each sample."""

    features: Array  # These are the inputs of the first trained layer.
    targets: Array  # These have a column for each output.
    weights: Array | None  # These are factors on the loss, one for each sample or for each target.


def split_off_loss(calls: list[RecordedCall]) -> tuple[list[RecordedCall], str]:
    """Split the torch calls recorded in a forward pass into the layers' calls and the loss's name.

    The name is "squared", "logistic" or "softmax", or it is "huber" or "smooth_l1" with a
    threshold, as in "huber:1.5". A final Sigmoid or LogSoftmax counts as part of a cross-entropy.
    Any other loss raises an `InputError`.
    """
    names = tuple(call.name for call in calls)
    for last_names, loss in _LOSS_OF_LAST_CALLS.items():
        layer_names = names[: -len(last_names)]
        if names[-len(last_names) :] == last_names and set(layer_names) <= {*LAYERS, *ACTIVATIONS}:
            return calls[: len(layer_names)], _with_threshold(loss, calls[-1])
    raise cannot_convert(
        f"a model and loss that end in {', '.join(names[-3:])}",
        "use raw outputs with MSELoss, HuberLoss, SmoothL1Loss, CrossEntropyLoss or "
        "BCEWithLogitsLoss, LogSoftmax with NLLLoss, or Sigmoid with BCELoss",
    )


def _with_threshold(loss: str, call: RecordedCall) -> str:
    """Return the name `loss`, followed by a colon and its threshold if it is a kind of Huber loss.

    The threshold is the `delta` or `beta` in the `call` of torch's loss function. Raise an
    `InputError` unless it is positive and finite. That rules out a `beta` of 0, with which torch
    computes the absolute error.
    """
    if loss not in _THRESHOLD_ARGUMENTS:
        return loss
    key = _THRESHOLD_ARGUMENTS[loss]
    threshold = float(call.arguments[key])
    if not 0 < threshold < math.inf:
        raise cannot_convert(
            f"{call.name} with {key}={threshold:g}", f"give it a positive, finite {key}"
        )
    return f"{loss}:{threshold!r}"


def training_arrays(calls: list[RecordedCall], rows: int) -> TrainingArrays:
    """Return a batch's features, targets and loss weights, from the torch calls recorded as it ran.

    The features are the input of the first trained layer, and the rest are read from the arguments
    of the loss. `rows` is the number of samples in the batch.
    """
    _, loss = split_off_loss(calls)
    features = as_array(calls[0].arguments["input"]).reshape(rows, -1).copy()
    if loss == "softmax":
        targets, weights = _class_targets(calls[-1].arguments, rows)
    else:
        targets, weights = _elementwise_targets(calls[-1].arguments, rows)
    return TrainingArrays(features, targets, weights)


def _class_targets(arguments: dict[str, Any], rows: int) -> tuple[Array, Array | None]:
    """Return class probabilities and any row weights, from the arguments of torch's cross-entropy.

    The cross-entropy is linear in its targets. So label smoothing and class weights can be
    multiplied into them, and their sum in each row then becomes that row's weight.
    """
    classes = arguments["input"].shape[1]
    target = arguments["target"]
    if target.is_floating_point():
        probabilities = as_array(target).reshape(rows, -1)
    elif (target == arguments["ignore_index"]).any():
        raise cannot_convert("the loss's ignore_index", "leave those rows out")
    else:
        probabilities = (target.numpy()[:, None] == np.arange(classes)).astype(float)
    smoothing = arguments.get("label_smoothing", 0.0)
    class_weights = arguments["weight"]
    if not smoothing and class_weights is None and not target.is_floating_point():
        return probabilities, None
    weighted = (1 - smoothing) * probabilities + smoothing / classes
    if class_weights is not None:
        weighted = weighted * as_array(class_weights)
    row_weights = weighted.sum(axis=1, keepdims=True)
    targets = np.divide(weighted, row_weights, out=probabilities.copy(), where=row_weights != 0)
    return targets, row_weights


def _elementwise_targets(arguments: dict[str, Any], rows: int) -> tuple[Array, Array | None]:
    """Return the targets and any weights, from the arguments of a regression or binary loss.

    Torch's `pos_weight` p, a factor on the positive class, is absorbed into both: a target y
    becomes p y / (p y + 1 − y), with the weight p y + 1 − y. That gives the same loss.
    """
    targets = as_array(arguments["target"])
    weight = arguments.get("weight")
    positive_weight = arguments.get("pos_weight")
    if weight is None and positive_weight is None:
        return targets.reshape(rows, -1).copy(), None
    positive_part = targets * (1.0 if positive_weight is None else as_array(positive_weight))
    totals = positive_part + 1 - targets
    targets = np.divide(positive_part, totals, out=targets.copy(), where=totals != 0)
    weights = totals * (1.0 if weight is None else as_array(weight))
    return targets.reshape(rows, -1), weights.reshape(rows, -1)
