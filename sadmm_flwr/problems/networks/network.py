"""Describes a stack of dense layers, and runs its forward and backward passes.

Inside a pass, arrays have the shape (units, rows), so that element-wise work runs along contiguous
memory. A unit's pre-activation is the weighted sum of its inputs plus its bias.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.problems.networks.features import Features, weighted_sums
from sadmm_flwr.problems.networks.functions import (
    activation_kernel,
    loss_kernel,
    parse_activation,
    parse_loss,
)

# This holds each layer's weights, of the shape (units, inputs), and its bias or None.
LayerArrays: TypeAlias = list[tuple[Array, Array | None]]


@dataclass
class PassValues:
    """Holds the intermediate values of a network's forward and backward pass over some rows.

    Attributes
    ----------
    inputs
        The input of each layer. The first is the features.
    outputs
        The last layer's predictions or logits.
    slopes
        The first derivative σ′ of each hidden layer's activation.
    curvatures
        The second derivative σ″ of each hidden layer's activation. The backward pass multiplies it
        by the loss's gradient with respect to that layer's outputs.
    deltas
        The loss's gradient with respect to each layer's pre-activations.
    loss_hessian
        The loss's second derivatives with respect to the outputs, as `loss_kernel` orders them.
    """

    inputs: list[Features]
    outputs: Array = field(init=False)
    slopes: list[Array] = field(default_factory=list)
    curvatures: list[Array] = field(default_factory=list)
    deltas: list[Array] = field(default_factory=list)
    loss_hessian: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Network:
    """Describes the architecture of a linear model or a multilayer perceptron, without its data.

    The flat vector of parameters holds each layer's weights and then its bias, in the order of
    torch's `state_dict`.

    Attributes
    ----------
    widths
        The number of inputs, followed by the number of units in each layer.
    activations
        The name of each hidden layer's activation. A linear model has none.
    biases
        Whether each layer has a bias.
    loss
        The name of the loss: "squared", "logistic" or "softmax". A converted torch model may also
        have "huber" or "smooth_l1" with a threshold, as in "huber:1.5".
    """

    widths: tuple[int, ...]
    activations: tuple[str, ...]
    biases: tuple[bool, ...]
    loss: str

    def __post_init__(self) -> None:
        parse_loss(self.loss)
        for width in self.widths:
            require_count("a layer's width", width)
        for activation in self.activations:
            parse_activation(activation)
        layer_count = len(self.widths) - 1
        if len(self.activations) != layer_count - 1:
            raise InputError("a network needs one activation for each hidden layer")
        if len(self.biases) != layer_count:
            raise InputError("a network needs one value of bias for each layer, the last included")

    @cached_property
    def shapes(self) -> list[Shape]:
        """Return the shapes of each layer's weights and, if it has one, of its bias."""
        shapes: list[Shape] = []
        for (inputs, units), has_bias in zip(pairwise(self.widths), self.biases, strict=True):
            shapes.append((units, inputs))
            if has_bias:
                shapes.append((units,))
        return shapes

    @cached_property
    def size(self) -> int:
        """Return the number of parameters."""
        return sum(map(math.prod, self.shapes))

    def layers(self, x: Array) -> LayerArrays:
        """Split the flat vector `x` into each layer's weights and bias, which share its memory."""
        layers = []
        start = 0
        inputs = self.widths[0]
        for units, has_bias in zip(self.widths[1:], self.biases, strict=True):
            bias_start = start + units * inputs
            stop = bias_start + units if has_bias else bias_start
            weights = x[start:bias_start].reshape(units, inputs)
            layers.append((weights, x[bias_start:stop] if has_bias else None))
            start = stop
            inputs = units
        return layers

    def initial(self, seed: int) -> Array:
        """Return the flat parameters that training starts from, which are zero for a linear model.

        A network gets zero biases, and the uniform random weights of Glorot and Bengio (2010),
        "Understanding the difficulty of training deep feedforward neural networks".
        """
        x = np.zeros(self.size)
        if self.activations:
            generator = np.random.default_rng(seed)
            for weights, _ in self.layers(x):
                bound = np.sqrt(6 / sum(weights.shape))
                weights[:] = generator.uniform(-bound, bound, weights.shape)
        return x

    def forward(self, layers: LayerArrays, features: Features, order: int = 0) -> PassValues:
        """Compute every layer's values for `features` of the shape (inputs, rows).

        The result also holds the activations' derivatives up to `order`, which is 0, 1 or 2.
        """
        values = PassValues([features])
        for index, (weights, bias) in enumerate(layers):
            values.outputs = weighted_sums(weights, values.inputs[-1])
            if bias is not None:
                values.outputs += bias[:, None]
            if index < len(self.activations):
                terms = activation_kernel(self.activations[index], order)([values.outputs])
                values.inputs.append(terms[0])
                if order >= 1:
                    values.slopes.append(terms[1])
                if order >= 2:
                    values.curvatures.append(terms[2])
        return values

    def loss_terms(
        self, derivatives: str, outputs: Array, targets: Array, *vector: Array
    ) -> list[Array]:
        """Return each sample's weighted loss and its derivatives with respect to the `outputs`.

        `derivatives` says which: "value", "gradient", "hessian", "diagonal", or "product" for only
        the Hessian times `vector`. `targets` has a row for each output. Below those it may have one
        row of weights for the samples, or one for each output.
        """
        width = self.widths[-1]
        weight_rows = len(targets) - width
        if weight_rows > 1:
            return loss_kernel(self.loss, width, derivatives, True)([*outputs, *targets, *vector])
        terms = loss_kernel(self.loss, width, derivatives)([*outputs, *targets[:width], *vector])
        return [term * targets[width] for term in terms] if weight_rows == 1 else terms

    def backward(
        self, layers: LayerArrays, values: PassValues, targets: Array, derivatives: str
    ) -> float:
        """Return the summed loss of a forward pass, and store the loss's derivatives in `values`.

        With `derivatives` at "value" none are stored. "gradient" stores those for every layer's
        units, and "hessian" or "diagonal" adds second derivatives for the outputs. This is the
        backpropagation of Rumelhart, Hinton and Williams (1986), "Learning representations by
        back-propagating errors".
        """
        width = self.widths[-1]
        terms = self.loss_terms(derivatives, values.outputs, targets)
        if derivatives != "value":
            values.deltas = [np.array(terms[1 : width + 1])]
            values.loss_hessian = terms[width + 1 :]
            for index in reversed(range(len(self.activations))):
                weights_above = layers[index + 1][0]
                gradient = transposed_product(weights_above, values.deltas[0])
                if values.curvatures:
                    values.curvatures[index] = values.curvatures[index] * gradient
                gradient *= values.slopes[index]
                values.deltas.insert(0, gradient)
        return float(terms[0].sum())


def transposed_product(weights: Array, values: Array) -> Array:
    """Return weights.T @ values. For one unit it broadcasts, since `matmul` is slow there."""
    return weights.T * values if len(weights) == 1 else weights.T @ values


@lru_cache(maxsize=16)
def _ones(count: int) -> Array:
    """Return a cached vector of `count` ones, which the caller must not change."""
    return np.ones(count)


def add_gradient(totals: LayerArrays, deltas: list[Array], inputs: list[Array]) -> None:
    """Add the gradient of some rows' loss to `totals`, which has each layer's weights and bias.

    `deltas` are the loss's gradients on these rows with respect to each layer's values before its
    activation, and `inputs` are the layers' inputs.
    """
    for (weights, bias), delta, layer_inputs in zip(totals, deltas, inputs, strict=True):
        weights += delta @ layer_inputs.T
        if bias is not None:
            bias += delta @ _ones(delta.shape[1])  # This is several times faster than sum().
