"""A stack of dense layers: its shape, and its forward and backward passes.

Inside a pass, arrays are (units, rows), so that element-wise work runs along contiguous memory.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.problems.networks.features import Features, weighted_sums
from sadmm_flwr.problems.networks.functions import (
    LOSSES,
    activation_kernel,
    loss_kernel,
    parse_activation,
)

Layers = list[tuple[Array, Array | None]]


@dataclass
class Sweep:
    """What one pass over a block of rows leaves behind, layer by layer."""

    inputs: list[Features]
    outputs: Array = field(init=False)
    slopes: list[Array] = field(default_factory=list)  # σ′ of the hidden layers
    curvatures: list[Array] = field(default_factory=list)  # σ″; `backward` adds the loss's slope
    deltas: list[Array] = field(default_factory=list)  # the loss's gradient by pre-activation
    loss_hessian: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Network:
    """Layer widths from inputs to outputs. Parameters are in the order of torch's `state_dict`."""

    widths: tuple[int, ...]
    activations: tuple[str, ...]
    biases: tuple[bool, ...]
    loss: str

    def __post_init__(self) -> None:
        require_choice("loss", self.loss, LOSSES)
        for width in self.widths:
            require_count("a layer's width", width)
        for activation in self.activations:
            parse_activation(activation)
        if not len(self.widths) - 1 == len(self.biases) == len(self.activations) + 1:
            raise InputError("a network needs one activation for each hidden layer")

    @cached_property
    def shapes(self) -> list[Shape]:
        shapes: list[Shape] = []
        for (inputs, units), bias in zip(pairwise(self.widths), self.biases, strict=True):
            shapes += [(units, inputs), (units,)] if bias else [(units, inputs)]
        return shapes

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def layers(self, x: Array) -> Layers:
        """Views of `x` as each layer's weights and bias."""
        layers, start, inputs = [], 0, self.widths[0]
        for units, bias in zip(self.widths[1:], self.biases, strict=True):
            middle = start + units * inputs
            stop = middle + units * bias
            layers.append(
                (x[start:middle].reshape(units, inputs), x[middle:stop] if bias else None)
            )
            start, inputs = stop, units
        return layers

    def initial(self, seed: int) -> Array:
        """Zero for a convex model; otherwise Glorot's uniform weights and zero biases."""
        x = np.zeros(self.size)
        if self.activations:
            generator = np.random.default_rng(seed)
            for weights, _ in self.layers(x):
                bound = np.sqrt(6 / sum(weights.shape))
                weights[:] = generator.uniform(-bound, bound, weights.shape)
        return x

    def forward(self, layers: Layers, features: Features, order: int = 0) -> Sweep:
        sweep = Sweep([features])
        for index, (weights, bias) in enumerate(layers):
            sweep.outputs = weighted_sums(weights, sweep.inputs[-1])
            if bias is not None:
                sweep.outputs += bias[:, None]
            if index < len(self.activations):
                terms = activation_kernel(self.activations[index], order)([sweep.outputs])
                sweep.inputs.append(terms[0])
                sweep.slopes += terms[1:2]
                sweep.curvatures += terms[2:3]
        return sweep

    def loss_terms(self, derive: str, outputs: Array, targets: Array, *more: Array) -> list[Array]:
        """`loss_kernel` by row. Below its targets, `targets` may hold a weight, or one for each."""
        width = self.widths[-1]
        if len(targets) > width + 1:
            return loss_kernel(self.loss, width, derive, True)([*outputs, *targets, *more])
        terms = loss_kernel(self.loss, width, derive)([*outputs, *targets[:width], *more])
        return [term * targets[width] for term in terms] if len(targets) > width else terms

    def backward(self, layers: Layers, sweep: Sweep, targets: Array, derive: str) -> float:
        """Fill in the sweep's derivatives, as `loss_kernel` names them, and return the loss."""
        width = self.widths[-1]
        terms = self.loss_terms(derive, sweep.outputs, targets)
        if derive != "value":
            sweep.deltas = [np.array(terms[1 : width + 1])]
            sweep.loss_hessian = terms[width + 1 :]
            for index in reversed(range(len(self.activations))):
                upstream = pull_back(layers[index + 1][0], sweep.deltas[0])
                if sweep.curvatures:
                    sweep.curvatures[index] = sweep.curvatures[index] * upstream
                upstream *= sweep.slopes[index]
                sweep.deltas.insert(0, upstream)
        return float(terms[0].sum())


def pull_back(weights: Array, values: Array) -> Array:
    """weightsᵀ @ values. With one unit it is an outer product, at which `matmul` is slow."""
    return weights.T * values if len(weights) == 1 else weights.T @ values


@lru_cache(maxsize=16)
def _ones(count: int) -> Array:
    return np.ones(count)


def accumulate(totals: Layers, deltas: list[Array], inputs: list[Array]) -> None:
    """Add a block's share to each layer's gradient."""
    for (weights, bias), delta, values in zip(totals, deltas, inputs, strict=True):
        weights += delta @ values.T
        if bias is not None:
            bias += delta @ _ones(delta.shape[1])  # several times faster than sum()
