"""Turns recorded calls into dense layers, a loss and its targets."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from torch import Tensor

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.torch.recorder import ACTIVATIONS, LAYERS, OTHER_WAY, Call

# The calls that may end a model, and the loss of the raw outputs that they amount to.
_ENDINGS = {
    ("log_softmax", "nll_loss"): "softmax",
    ("log_softmax", "cross_entropy"): "softmax",  # a second log_softmax changes nothing
    ("cross_entropy",): "softmax",
    ("sigmoid", "binary_cross_entropy"): "logistic",
    ("binary_cross_entropy_with_logits",): "logistic",
    ("mse_loss",): "squared",
}


@dataclass
class Rows:
    """What the trained part of a model is given, each of the shape (rows, ...)."""

    features: Array
    targets: Array
    weights: Array | None


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def split_loss(calls: list[Call]) -> tuple[list[Call], str]:
    """The calls that give the raw outputs, and the name of the loss on those."""
    names = tuple(call.name for call in calls)
    for ending, loss in _ENDINGS.items():
        body = names[: -len(ending)]
        if names[-len(ending) :] == ending and set(body) <= {*LAYERS, *ACTIVATIONS}:
            return calls[: len(body)], loss
    raise InputError(
        f"cannot treat a model and loss that end in {', '.join(names[-3:])}: use raw outputs with "
        "MSELoss, CrossEntropyLoss or BCEWithLogitsLoss, LogSoftmax with NLLLoss, or Sigmoid with "
        f"BCELoss, or {OTHER_WAY}"
    )


def rows_of(calls: list[Call], count: int) -> Rows:
    loss = split_loss(calls)[1]
    features = as_array(calls[0].arguments["input"]).reshape(count, -1).copy()
    read = _class_targets if loss == "softmax" else _elementwise_targets
    return Rows(features, *read(calls[-1].arguments, count))


def _class_targets(arguments: dict[str, Any], count: int) -> tuple[Array, Array | None]:
    """Cross-entropy is linear in its targets, so smoothing and class weights move into them."""
    classes, target = arguments["input"].shape[1], arguments["target"]
    if target.is_floating_point():
        targets = as_array(target).reshape(count, -1)
    elif (target == arguments["ignore_index"]).any():
        raise InputError(
            f"cannot treat the loss's ignore_index: leave those rows out, or {OTHER_WAY}"
        )
    else:
        targets = 1.0 * (target.numpy()[:, None] == np.arange(classes))
    smoothing = arguments.get("label_smoothing", 0.0)
    if not (smoothing or target.is_floating_point()) and arguments["weight"] is None:
        return targets, None
    shares = (1 - smoothing) * targets + smoothing / classes
    if arguments["weight"] is not None:
        shares = shares * as_array(arguments["weight"])
    totals = shares.sum(axis=1, keepdims=True)
    return np.divide(shares, totals, out=targets.copy(), where=totals != 0), totals


def _elementwise_targets(arguments: dict[str, Any], count: int) -> tuple[Array, Array | None]:
    targets = as_array(arguments["target"])
    weight, positive = (arguments.get(key) for key in ("weight", "pos_weight"))
    if weight is None and positive is None:
        return targets.reshape(count, -1).copy(), None
    ones = targets * (1.0 if positive is None else as_array(positive))
    totals = ones + 1 - targets
    targets = np.divide(ones, totals, out=targets.copy(), where=totals != 0)
    weights = totals * (1.0 if weight is None else as_array(weight))
    return targets.reshape(count, -1), weights.reshape(count, -1)


def parameters_of(body: list[Call]) -> list[Tensor]:
    """Each layer's weight and bias, trained or not, in the order of their use."""
    found = [call.arguments.get(key) for call in body for key in ("weight", "bias")]
    return [tensor for tensor in found if tensor is not None]


@dataclass
class _Dense:
    weights: ca.MX  # (inputs, units), which CasADi stores as torch does (units, inputs)
    bias: ca.MX | None
    activation: str | None = None


class Layers:
    """The dense layers that the calls amount to, as expressions of the trained parameters."""

    def __init__(self, body: list[Call], trained: list[Tensor], inputs: int) -> None:
        ends = np.cumsum([0, *(tensor.numel() for tensor in trained)]).tolist()
        self.parameters = ca.MX.sym("parameters", ends[-1])
        self._symbols = dict(zip(trained, ca.vertsplit(self.parameters, ends), strict=True))
        self._layers: list[_Dense] = []
        self._width = inputs
        self._scaling: tuple[ca.MX, ca.MX] | None = None  # that waits for the next Linear layer
        # Whether the layers' weights are the parameters themselves.
        self.plain = list(map(id, parameters_of(body))) == list(map(id, trained))
        for call in body:
            if call.name == "linear":
                self._add_linear(call.arguments)
            elif call.name == "batch_norm":
                self._add_batch_norm(call.arguments)
            else:
                self._open_layer().activation = _activation(call)
        self._open_layer()

    @property
    def architecture(self) -> dict[str, Any]:
        """As the arguments of a `NetworkProblem`."""
        return {
            "hidden": [layer.weights.size2() for layer in self._layers[:-1]],
            "activation": [layer.activation or "identity" for layer in self._layers[:-1]],
            "bias": [layer.bias is not None for layer in self._layers],
        }

    @property
    def weights(self) -> ca.MX:
        parts = [part for layer in self._layers for part in (layer.weights, layer.bias)]
        return ca.vertcat(*(ca.vec(part) for part in parts if part is not None))

    def _vector(self, tensor: Tensor | None) -> ca.MX | None:
        if tensor is None:
            return None
        if tensor in self._symbols:
            return self._symbols[tensor]
        return ca.MX(ca.DM(as_array(tensor).ravel()))

    def _append(self, weights: ca.MX, bias: ca.MX | None) -> None:
        if self._scaling is not None:
            (factor, offset), self._scaling = self._scaling, None
            bias = _plus(weights.T @ offset, bias)
            weights = weights * ca.repmat(factor, 1, weights.size2())
        self._layers.append(_Dense(weights, bias))
        self._width = weights.size2()

    def _ends_in_linear(self) -> bool:
        return bool(self._layers) and self._layers[-1].activation is None

    def _open_layer(self) -> _Dense:
        """The last layer, or an identity if that one has its activation already."""
        if not self._ends_in_linear():
            self._append(ca.densify(ca.MX.eye(self._width)), None)
            self.plain = False
        return self._layers[-1]

    def _add_linear(self, arguments: dict[str, Any]) -> None:
        weights = ca.reshape(self._vector(arguments["weight"]), self._width, -1)
        self._append(weights, self._vector(arguments.get("bias")))

    def _add_batch_norm(self, arguments: dict[str, Any]) -> None:
        self.plain = False
        mean, variance = (as_array(arguments[key]) for key in ("running_mean", "running_var"))
        if mean.size != self._width:
            raise InputError(
                f"cannot treat a BatchNorm of {mean.size} channels on {self._width} values a row: "
                f"freeze it and all before it with requires_grad_(False), or {OTHER_WAY}"
            )
        factor = ca.MX(ca.DM((variance + arguments["eps"]) ** -0.5))
        if (gain := self._vector(arguments["weight"])) is not None:
            factor = factor * gain
        offset = _plus(-factor * ca.DM(mean), self._vector(arguments["bias"]))
        if not self._ends_in_linear() and self._scaling is None:
            self._scaling = factor, offset
            return
        layer = self._open_layer()
        layer.weights = layer.weights * ca.repmat(factor.T, layer.weights.size1(), 1)
        layer.bias = offset if layer.bias is None else offset + factor * layer.bias


def _plus(value: ca.MX, other: ca.MX | None) -> ca.MX:
    return value if other is None else value + other


def _activation(call: Call) -> str:
    for key, usual in (("negative_slope", 0.01), ("alpha", 1.0)):
        if (constant := call.arguments.get(key, usual)) != usual:
            return f"{call.name}:{float(constant)!r}"
    return call.name
