"""A network's exact Hessian and Hessian-vector product, put together with matrix products."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.networks.features import dense, weighted_sums
from sadmm_flwr.problems.networks.network import Layers, Network, Sweep, accumulate, pull_back


@cache
def _pair_index(size: int) -> Array:
    """Where (i, j) sits in an upper triangle stored row by row."""
    index = np.zeros((size, size), dtype=np.intp)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def _triple(first: Array, second: Array, third: Array) -> Array:
    """Σ over rows of first[i] second[j] third[k]; the two thinnest factors are expanded."""
    if len(third) < max(len(first), len(second)):
        if len(first) > len(second):
            return _triple(second, third, first).transpose(2, 0, 1)
        return _triple(first, third, second).transpose(0, 2, 1)
    expanded = (first[:, None] * second).reshape(-1, first.shape[1])
    return (expanded @ third.T).reshape(len(first), len(second), len(third))


def _own_block(pairs: Array, inputs: Array) -> Array:
    """Σ over rows of pairs[p] inputs[a] inputs[b]."""
    if 2 * len(pairs) < len(inputs):
        return _triple(pairs, inputs, inputs)
    products = np.concatenate([row * inputs[index:] for index, row in enumerate(inputs)])
    return np.asarray((pairs @ products.T)[:, _pair_index(len(inputs))])


def _lower_pairs(weights: Array, mixed: Array, slope: Array, curvature: Array) -> Array:
    """Each sample's Hessian by the pre-activations one layer down, as an upper triangle."""
    units, rows = slope.shape
    pairs = np.empty((units * (units + 1) // 2, rows))
    start = 0
    for unit in range(units):
        part = pairs[start : start + units - unit]
        if len(weights) == 1:
            np.multiply(mixed[0, unit:], weights[0, unit] * slope[unit], out=part)
        else:
            np.matmul(weights[:, unit], mixed[:, unit:].reshape(len(weights), -1), out=part.ravel())
            part *= slope[unit]
        part[0] += curvature[unit]
        start += units - unit
    return pairs


def _descend(values: Array, weights: Array, slope: Array) -> Array:
    """Carry per-sample derivatives by a layer's pre-activations to those of the layer below."""
    carried = pull_back(weights, values)
    carried *= slope
    return carried


class HessianSum:
    """Adds up blocks of rows. A layer's bias is treated as the weight of a constant input."""

    def __init__(self, network: Network, layers: Layers) -> None:
        self._network, self._layers = network, layers
        self._blocks: dict[tuple[int, int], Array] = {}

    def _add(self, layer: int, below: int, block: Array) -> None:
        known = self._blocks.get((layer, below))
        self._blocks[layer, below] = block if known is None else known + block

    def add(self, sweep: Sweep) -> None:
        rows = sweep.outputs.shape[1]
        inputs = [
            np.concatenate([values, np.ones((1, rows))]) if bias else values
            for values, bias in zip(map(dense, sweep.inputs), self._network.biases, strict=True)
        ]
        pairs = np.array(sweep.loss_hessian)
        for layer in reversed(range(len(inputs))):
            self._add(layer, layer, _own_block(pairs, inputs[layer]))
            if layer:
                weights, slope = self._layers[layer][0], sweep.slopes[layer - 1]
                mixed = _descend(pairs[_pair_index(len(weights))], weights, slope)
                self._add_cross_blocks(layer, mixed, sweep, inputs)
                pairs = _lower_pairs(weights, mixed, slope, sweep.curvatures[layer - 1])

    def _add_cross_blocks(
        self, layer: int, mixed: Array, sweep: Sweep, inputs: list[Array]
    ) -> None:
        """The blocks between `layer` and each layer below it, indexed (unit, unit, in, in)."""
        delta, slope = sweep.deltas[layer], sweep.slopes[layer - 1]
        rows, fed = delta.shape[1], len(slope)
        for below in reversed(range(layer)):
            units = len(sweep.slopes[below])
            if below < layer - 1:
                weights = self._layers[below + 1][0]
                mixed = _descend(mixed, weights, sweep.slopes[below])
            block = _triple(mixed.reshape(-1, rows), inputs[layer], inputs[below])
            block = block.reshape(len(delta), units, len(inputs[layer]), -1)
            # The lower weights also move this layer's inputs, which its own weights multiply.
            if below == layer - 1:
                diagonal = np.arange(units)
                block[:, diagonal, diagonal] += _triple(delta, slope, inputs[below])
            else:
                if below == layer - 2:
                    reach = slope[:, None] * weights[:, :, None] * sweep.slopes[below]
                else:
                    reach = _descend(reach, weights, sweep.slopes[below])
                moved = _triple(delta, reach.reshape(-1, rows), inputs[below])
                block[:, :, :fed] += moved.reshape(len(delta), fed, units, -1).swapaxes(1, 2)
            self._add(layer, below, block)

    def matrix(self) -> Array:
        spans, order = _layout(self._network)
        hessian = np.empty((len(order), len(order)))
        for (layer, below), block in self._blocks.items():
            if layer == below:
                block = block[_pair_index(self._network.widths[layer + 1])]
            flat = block.swapaxes(1, 2).reshape(block.shape[0] * block.shape[2], -1)
            hessian[spans[layer], spans[below]] = flat
            hessian[spans[below], spans[layer]] = flat.T
        return hessian.take(order, axis=0).take(order, axis=1)


@cache
def _layout(network: Network) -> tuple[list[slice], Array]:
    """Each layer's span, and the permutation that moves biases behind their weights."""
    spans, positions, start = [], [], 0
    for weights, bias in network.layers(np.arange(network.size)):
        positions.append((weights if bias is None else np.column_stack([weights, bias])).ravel())
        spans.append(slice(start, start + len(positions[-1])))
        start += len(positions[-1])
    return spans, np.argsort(np.concatenate(positions))


def linear_block(network: Network, sweep: Sweep, places: Array) -> Array:
    """A sweep's share of a linear model's Hessian, on the parameters at `places` only."""
    inputs, outputs = network.widths
    is_bias = places >= inputs * outputs
    units = np.where(is_bias, places - inputs * outputs, places // inputs)
    values = dense(sweep.inputs[0][places % inputs])
    values[is_bias] = 1.0
    members = {unit: np.flatnonzero(units == unit) for unit in np.unique(units)}
    matrix = np.empty((places.size, places.size))
    for unit, other in combinations_with_replacement(members, 2):
        rows, columns = members[unit], members[other]
        pair = sweep.loss_hessian[_pair_index(outputs)[unit, other]]
        block = (values[rows] * pair) @ values[columns].T
        matrix[np.ix_(rows, columns)], matrix[np.ix_(columns, rows)] = block, block.T
    return matrix


def add_product(
    network: Network, layers: Layers, sweep: Sweep, targets: Array, along: Layers, totals: Layers
) -> None:
    """Add a block's Hessian times `along`: the directional derivative of the backward pass."""
    moves: list[Array] = []  # of the pre-activations
    fed: list[Array] = []  # of the hidden layers' outputs
    for index, (weights, bias) in enumerate(along):
        move = weighted_sums(weights, sweep.inputs[index])
        if bias is not None:
            move += bias[:, None]
        if index:
            fed.append(sweep.slopes[index - 1] * moves[-1])
            move += layers[index][0] @ fed[-1]
        moves.append(move)
    changes = [np.array(network.loss_terms("product", sweep.outputs, targets, *moves[-1]))]
    for index in reversed(range(1, len(layers))):
        totals[index][0][:] += sweep.deltas[index] @ fed[index - 1].T
        change = pull_back(layers[index][0], changes[0])
        change += pull_back(along[index][0], sweep.deltas[index])
        change *= sweep.slopes[index - 1]
        change += sweep.curvatures[index - 1] * moves[index - 1]
        changes.insert(0, change)
    accumulate(totals, changes, sweep.inputs)
