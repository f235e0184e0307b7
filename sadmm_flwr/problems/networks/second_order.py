"""Assembles a network's Hessian, its diagonal and its product with a vector from matrix products.

Each function handles one batch of rows, whose forward and backward pass has been run. The last axis
of an array runs over those rows, which are called samples here to tell them from a matrix's rows.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.networks.features import dense, sums_of_squares, weighted_sums
from sadmm_flwr.problems.networks.network import (
    LayerArrays,
    Network,
    PassValues,
    add_gradient,
    transposed_product,
)


@cache
def _triangle_index(size: int) -> Array:
    """Return the symmetric matrix whose entry (i, j) is that pair's index in an upper triangle.

    Indexing a triangle that is stored row by row with this matrix unpacks it into a full one.
    """
    index = np.zeros((size, size), dtype=np.intp)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def _sum_of_triple_products(first: Array, second: Array, third: Array) -> Array:
    """Return the array whose entry (i, j, k) sums first[i] · second[j] · third[k] over the samples.

    Each argument has a column for each sample. The blocks of a network's Hessian are such sums. The
    two arguments with the fewest rows are multiplied out, and one matrix product does the rest.
    """
    if len(third) < max(len(first), len(second)):
        if len(first) > len(second):
            return _sum_of_triple_products(second, third, first).transpose(2, 0, 1)
        return _sum_of_triple_products(first, third, second).transpose(0, 2, 1)
    expanded = (first[:, None] * second).reshape(-1, first.shape[1])
    return (expanded @ third.T).reshape(len(first), len(second), len(third))


def _block_within_layer(unit_hessian: Array, inputs: Array) -> Array:
    """Return the Hessian for one layer's weights, indexed by (pair of units, input, input).

    `unit_hessian` holds the upper triangle of each sample's Hessian with respect to the layer's
    values before its activation, and `inputs` holds the layer's inputs.
    """
    if 2 * len(unit_hessian) < len(inputs):
        return _sum_of_triple_products(unit_hessian, inputs, inputs)
    input_pairs = np.concatenate([row * inputs[index:] for index, row in enumerate(inputs)])
    return np.asarray((unit_hessian @ input_pairs.T)[:, _triangle_index(len(inputs))])


def _unit_hessian_below(weights: Array, mixed: Array, slope: Array, curvature: Array) -> Array:
    """Carry each sample's Hessian of the loss back from one layer's units to the previous layer's.

    Derivatives are taken with respect to the units' values before the activation, and the result is
    an upper triangle, row by row. `weights` are the later layer's, and `mixed` holds the second
    derivative for every pair of a later and an earlier unit. `slope` is the first derivative of the
    earlier layer's activation, and `curvature` is its second derivative times the loss's gradient
    for its output.
    """
    units, samples = slope.shape
    triangle = np.empty((units * (units + 1) // 2, samples))
    start = 0
    for unit in range(units):
        row = triangle[start : start + units - unit]
        if len(weights) == 1:
            np.multiply(mixed[0, unit:], weights[0, unit] * slope[unit], out=row)
        else:
            np.matmul(weights[:, unit], mixed[:, unit:].reshape(len(weights), -1), out=row.ravel())
            row *= slope[unit]
        row[0] += curvature[unit]
        start += units - unit
    return triangle


def _backpropagate(derivatives: Array, weights: Array, slope: Array) -> Array:
    """Carry derivatives back from one layer's units to the previous layer's, by the chain rule.

    They are taken with respect to the units' values before the activation. `weights` are the later
    layer's, and `slope` is the derivative of the earlier one's activation.
    """
    result = transposed_product(weights, derivatives)
    result *= slope
    return result


class HessianAccumulator:
    """Sums a network's exact Hessian over batches of rows.

    The Hessian is kept as one block for each pair of layers, and a bias is treated as the weight of
    a constant input. The recursion is that of Bishop (1992), "Exact calculation of the Hessian
    matrix for the multilayer perceptron".
    """

    def __init__(self, network: Network, layers: LayerArrays) -> None:
        self._network = network
        self._layers = layers
        self._blocks: dict[tuple[int, int], Array] = {}  # The key is (upper layer, lower layer).

    def add(self, values: PassValues) -> None:
        """Add the Hessian of one batch, given the values of its forward and backward pass."""
        samples = values.outputs.shape[1]
        inputs = [
            np.concatenate([array, np.ones((1, samples))]) if has_bias else array
            for array, has_bias in zip(map(dense, values.inputs), self._network.biases, strict=True)
        ]
        unit_hessian = np.array(values.loss_hessian)
        for layer in reversed(range(len(inputs))):
            self._add_block(layer, layer, _block_within_layer(unit_hessian, inputs[layer]))
            if layer > 0:
                weights = self._layers[layer][0]
                slope = values.slopes[layer - 1]
                curvature = values.curvatures[layer - 1]
                mixed = _backpropagate(unit_hessian[_triangle_index(len(weights))], weights, slope)
                self._add_blocks_between_layers(layer, mixed, values, inputs)
                unit_hessian = _unit_hessian_below(weights, mixed, slope, curvature)

    def _add_block(self, layer: int, below: int, block: Array) -> None:
        """Add one batch's share to the Hessian's block for the layers `layer` and `below`."""
        total = self._blocks.get((layer, below))
        self._blocks[layer, below] = block if total is None else total + block

    def _add_blocks_between_layers(
        self, layer: int, mixed: Array, values: PassValues, inputs: list[Array]
    ) -> None:
        """Add one batch's share to the Hessian's blocks that pair `layer` with each earlier layer.

        `mixed` holds each sample's second derivatives of the loss for every pair of a unit of
        `layer` and a unit of the layer before it, both before their activations. Each block is
        indexed by (later unit, earlier unit, later input, earlier input).
        """
        delta = values.deltas[layer]
        slope = values.slopes[layer - 1]
        input_count, samples = slope.shape
        for below in reversed(range(layer)):
            units = len(values.slopes[below])
            weights = self._layers[below + 1][0]
            if below < layer - 1:
                mixed = _backpropagate(mixed, weights, values.slopes[below])
            block = _sum_of_triple_products(
                mixed.reshape(-1, samples), inputs[layer], inputs[below]
            )
            block = block.reshape(len(delta), units, len(inputs[layer]), -1)
            # A lower weight also changes the inputs of `layer`, which adds a second term.
            if below == layer - 1:
                diagonal = np.arange(units)
                block[:, diagonal, diagonal] += _sum_of_triple_products(delta, slope, inputs[below])
            else:
                # This is the Jacobian of those inputs with respect to the lower pre-activations.
                if below == layer - 2:
                    jacobian = slope[:, None] * weights[:, :, None] * values.slopes[below]
                else:
                    jacobian = _backpropagate(jacobian, weights, values.slopes[below])
                term = _sum_of_triple_products(delta, jacobian.reshape(-1, samples), inputs[below])
                term = term.reshape(len(delta), input_count, units, -1)
                block[:, :, :input_count] += term.swapaxes(1, 2)
            self._add_block(layer, below, block)

    def matrix(self) -> Array:
        """Return the Hessian of the batches added so far, as a matrix in the parameters' order."""
        spans, order = _parameter_order(self._network)
        hessian = np.empty((len(order), len(order)))
        for (layer, below), block in self._blocks.items():
            if layer == below:
                block = block[_triangle_index(self._network.widths[layer + 1])]
            flat = block.swapaxes(1, 2).reshape(block.shape[0] * block.shape[2], -1)
            hessian[spans[layer], spans[below]] = flat
            hessian[spans[below], spans[layer]] = flat.T
        return hessian.take(order, axis=0).take(order, axis=1)


@cache
def _parameter_order(network: Network) -> tuple[list[slice], Array]:
    """Return each layer's slice of the flat parameters, and a permutation of those parameters.

    The Hessian's blocks put each unit's bias right after that unit's weights. The permutation
    turns that order into the model's, where a layer's biases follow all of its weights.
    """
    spans = []
    positions = []
    start = 0
    for weights, bias in network.layers(np.arange(network.size)):
        by_unit = weights if bias is None else np.column_stack([weights, bias])
        positions.append(by_unit.ravel())
        spans.append(slice(start, start + by_unit.size))
        start += by_unit.size
    return spans, np.argsort(np.concatenate(positions))


def linear_hessian_block(network: Network, values: PassValues, indices: Array) -> Array:
    """Return the rows and columns `indices` of a linear model's Hessian on one batch of samples."""
    input_count, output_count = network.widths
    weight_count = input_count * output_count
    is_bias = indices >= weight_count
    # Each parameter multiplies one input, which is 1 for a bias, and feeds one output unit.
    units = np.where(is_bias, indices - weight_count, indices // input_count)
    inputs = dense(values.inputs[0][indices % input_count])
    inputs[is_bias] = 1.0
    parameters_of_unit = {unit: np.flatnonzero(units == unit) for unit in np.unique(units)}
    matrix = np.empty((indices.size, indices.size))
    for unit, other_unit in combinations_with_replacement(parameters_of_unit, 2):
        rows = parameters_of_unit[unit]
        columns = parameters_of_unit[other_unit]
        second_derivative = values.loss_hessian[_triangle_index(output_count)[unit, other_unit]]
        block = (inputs[rows] * second_derivative) @ inputs[columns].T
        matrix[np.ix_(rows, columns)] = block
        matrix[np.ix_(columns, rows)] = block.T
    return matrix


def add_hessian_diagonal(layers: LayerArrays, values: PassValues, totals: LayerArrays) -> None:
    """Add an estimate of the diagonal of one batch's Hessian to `totals`, layer by layer.

    It is exact for the last layer. For hidden layers it leaves out the activations' second
    derivatives and the terms that couple two units, as do LeCun, Bottou, Orr and Müller (1998) in
    "Efficient BackProp".
    """
    unit_diagonal = np.array(values.loss_hessian)
    for index in reversed(range(len(layers))):
        for_weights, for_bias = totals[index]
        for_weights += sums_of_squares(unit_diagonal, values.inputs[index])
        if for_bias is not None:
            for_bias += unit_diagonal.sum(axis=1)
        if index > 0:
            weights = layers[index][0]
            unit_diagonal = values.slopes[index - 1] ** 2 * (weights.T**2 @ unit_diagonal)


def add_hessian_product(
    network: Network,
    layers: LayerArrays,
    values: PassValues,
    targets: Array,
    direction: LayerArrays,
    totals: LayerArrays,
) -> None:
    """Add the product of one batch's Hessian with the vector `direction` to `totals`.

    The product is the derivative of the forward and backward pass along `direction`, as in
    Pearlmutter (1994), "Fast exact multiplication by the Hessian". `values` holds the results of
    those passes. The code calls each derivative along `direction` a tangent.
    """
    preactivation_tangents: list[Array] = []
    activation_tangents: list[Array] = []
    for index, (weight_direction, bias_direction) in enumerate(direction):
        tangent = weighted_sums(weight_direction, values.inputs[index])
        if bias_direction is not None:
            tangent += bias_direction[:, None]
        if index > 0:
            activation_tangents.append(values.slopes[index - 1] * preactivation_tangents[-1])
            tangent += layers[index][0] @ activation_tangents[-1]
        preactivation_tangents.append(tangent)

    at_outputs = network.loss_terms("product", values.outputs, targets, *preactivation_tangents[-1])
    delta_tangents = [np.array(at_outputs)]
    for index in reversed(range(1, len(layers))):
        weight_totals = totals[index][0]
        weight_totals += values.deltas[index] @ activation_tangents[index - 1].T
        tangent = transposed_product(layers[index][0], delta_tangents[0])
        tangent += transposed_product(direction[index][0], values.deltas[index])
        tangent *= values.slopes[index - 1]
        tangent += values.curvatures[index - 1] * preactivation_tangents[index - 1]
        delta_tangents.insert(0, tangent)
    add_gradient(totals, delta_tangents, values.inputs)
