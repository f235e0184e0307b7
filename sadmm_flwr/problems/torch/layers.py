"""Rebuilds a torch model as a plain stack of dense layers, from the torch calls that it made."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from torch import Tensor

from sadmm_flwr.problems.torch.recorder import RecordedCall, layer_parameters
from sadmm_flwr.problems.torch.refusals import cannot_convert
from sadmm_flwr.problems.torch.tensors import as_array

# These are the defaults of LeakyReLU's and ELU's constants, in torch and in `NetworkProblem` alike.
_DEFAULT_CONSTANTS = {"negative_slope": 0.01, "alpha": 1.0}


@dataclass
class _DenseLayer:
    """Holds one layer's weights and bias as CasADi expressions, and the name of its activation."""

    # The shape is (inputs, units). CasADi stores by column, so the entries are in torch's order.
    weights: ca.MX
    bias: ca.MX | None
    activation: str | None = None


class SymbolicLayers:
    """Rebuilds a torch model as dense layers whose weights are symbolic (CasADi) expressions.

    `calls` are the torch functions that its forward pass called. The `trained` tensors become
    symbols, and all others constants. BatchNorm in evaluation mode only scales and shifts each
    value, so it is merged into the weights of the Linear layer before or after it.

    Attributes
    ----------
    parameters
        A column of CasADi symbols for all entries of the trained tensors.
    weights_are_parameters
        Whether the layers' weights and biases are exactly those parameters, in the same order.
    """

    def __init__(self, calls: list[RecordedCall], trained: list[Tensor], input_count: int) -> None:
        offsets = np.cumsum([0, *(tensor.numel() for tensor in trained)]).tolist()
        self.parameters = ca.MX.sym("parameters", offsets[-1])
        used = layer_parameters(calls)
        self.weights_are_parameters = list(map(id, used)) == list(map(id, trained))
        self._symbols = dict(zip(trained, ca.vertsplit(self.parameters, offsets), strict=True))
        self._layers: list[_DenseLayer] = []
        self._width = input_count
        # This is the factor and offset of a BatchNorm that will be folded into the next layer.
        self._pending_scaling: tuple[ca.MX, ca.MX] | None = None
        for call in calls:
            if call.name == "linear":
                self._add_linear(call.arguments)
            elif call.name == "batch_norm":
                self._add_batch_norm(call.arguments)
            else:
                self._layer_without_activation().activation = _activation_name(call)
        self._layer_without_activation()  # The last layer of a network must have no activation.

    @property
    def architecture(self) -> dict[str, Any]:
        """Return the hidden layers' widths and activations, and whether each layer has a bias.

        They are the keyword arguments with which `NetworkProblem` builds a network of this shape.
        """
        return {
            "hidden": [layer.weights.size2() for layer in self._layers[:-1]],
            "activation": [layer.activation or "identity" for layer in self._layers[:-1]],
            "bias": [layer.bias is not None for layer in self._layers],
        }

    @property
    def weights(self) -> ca.MX:
        """Return all layers' weights and biases as one vector, in terms of the trained parameters.

        It is a symbolic (CasADi) expression, since a weight may combine several of torch's tensors.
        """
        parts = [part for layer in self._layers for part in (layer.weights, layer.bias)]
        return ca.vertcat(*(ca.vec(part) for part in parts if part is not None))

    def _expression_for(self, tensor: Tensor | None) -> ca.MX | None:
        """Return a tensor's entries as a CasADi vector: variables if it is trained, else constants.

        An absent tensor, such as the bias of a layer that has none, gives None.
        """
        if tensor is None:
            return None
        if tensor in self._symbols:
            return self._symbols[tensor]
        return ca.MX(ca.DM(as_array(tensor).ravel()))

    def _append_layer(self, weights: ca.MX, bias: ca.MX | None) -> None:
        """Append a dense layer, and fold into it a BatchNorm that came just before it, if any."""
        if self._pending_scaling is not None:
            factor, offset = self._pending_scaling
            self._pending_scaling = None
            bias = _add_bias(weights.T @ offset, bias)
            weights = weights * ca.repmat(factor, 1, weights.size2())
        self._layers.append(_DenseLayer(weights, bias))
        self._width = weights.size2()

    def _ends_in_linear(self) -> bool:
        """Return whether the network built so far ends in a dense layer that has no activation."""
        return bool(self._layers) and self._layers[-1].activation is None

    def _layer_without_activation(self) -> _DenseLayer:
        """Return the last dense layer built so far, ready to take an activation or a BatchNorm.

        If there is no layer yet, or the last has an activation already, first append a layer whose
        weights are the identity matrix, and return that.
        """
        if not self._ends_in_linear():
            self._append_layer(ca.densify(ca.MX.eye(self._width)), None)
            self.weights_are_parameters = False
        return self._layers[-1]

    def _add_linear(self, arguments: dict[str, Any]) -> None:
        """Append the layer that a call of torch's `linear` with these arguments computes."""
        weights = ca.reshape(self._expression_for(arguments["weight"]), self._width, -1)
        self._append_layer(weights, self._expression_for(arguments.get("bias")))

    def _add_batch_norm(self, arguments: dict[str, Any]) -> None:
        """Merge a call of torch's `batch_norm`, which only scales and shifts, into a dense layer.

        It goes into the Linear layer just before it if there is one, and otherwise into the next.
        """
        self.weights_are_parameters = False
        mean = as_array(arguments["running_mean"])
        variance = as_array(arguments["running_var"])
        if mean.size != self._width:
            raise cannot_convert(
                f"a BatchNorm of {mean.size} channels on {self._width} values a row",
                "freeze it and all before it with requires_grad_(False)",
            )
        factor = ca.MX(ca.DM((variance + arguments["eps"]) ** -0.5))
        gain = self._expression_for(arguments["weight"])
        if gain is not None:
            factor = factor * gain
        offset = _add_bias(-factor * ca.DM(mean), self._expression_for(arguments["bias"]))
        if not self._ends_in_linear() and self._pending_scaling is None:
            self._pending_scaling = factor, offset
            return
        layer = self._layer_without_activation()
        layer.weights = layer.weights * ca.repmat(factor.T, layer.weights.size1(), 1)
        layer.bias = offset if layer.bias is None else offset + factor * layer.bias


def _add_bias(value: ca.MX, bias: ca.MX | None) -> ca.MX:
    """Return value + bias, or `value` alone if the bias is None."""
    return value if bias is None else value + bias


def _activation_name(call: RecordedCall) -> str:
    """Return the name of the activation that a torch call applies, such as "tanh" or "elu:0.5".

    A slope or an alpha that is not the default follows the colon, as `NetworkProblem` expects.
    """
    for key, default in _DEFAULT_CONSTANTS.items():
        constant = call.arguments.get(key, default)
        if constant != default:
            return f"{call.name}:{float(constant)!r}"
    return call.name
