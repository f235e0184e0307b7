"""Trains a site's `NetworkProblem` batch by batch for one round, as a `SiteOptimizer` would.

The derivatives are the network's own, which come from CasADi, so torch plays no part.
"""

import itertools
from typing import TypeGuard

import numpy as np

from sadmm_flwr.client.kronecker.local_pass import CURVATURE_ROWS, USUAL_BATCH, LocalPass
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.networks.network import LayerArrays, Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.blocks import Block, Structure
from sadmm_flwr.protocol.replies import KroneckerReply
from sadmm_flwr.protocol.requests import KroneckerRequest

_BATCH_WITHOUT_STEPS = 512  # A site that only sums its gradient is faster with large batches.


def trains_by_batches(problem: Problem) -> TypeGuard[NetworkProblem]:
    """Return whether the problem is a network that is better trained by the Kronecker collector.

    That is one with ReLU or another kink, for which no method can confirm an optimum. Sparse
    features rule it out, since each step would cost as much as on dense ones.
    """
    return isinstance(problem, NetworkProblem) and not (problem.smooth or problem.is_sparse)


def network_reply(problem: NetworkProblem, request: KroneckerRequest) -> KroneckerReply:
    """Make one pass over the site's rows from the request's parameters, and return the reply.

    Raise an `InputError` if the loss is not finite.
    """
    network = problem.network
    structure = _structure(network)
    start = [_with_bias(weights, bias) for weights, bias in network.layers(request.point)]
    matrices = [matrix.copy() for matrix in start]
    layers: LayerArrays = [
        (matrix[:, :-1], matrix[:, -1]) if has_bias else (matrix, None)
        for matrix, has_bias in zip(matrices, network.biases, strict=True)
    ]
    batches = _batches(problem.rows, request)
    local = LocalPass(
        request, structure, start, len(batches), lambda array, _: array.astype(float), np.asarray
    )
    local.last_layer = len(matrices) - 1
    for rows in batches:
        loss, values = problem.backpropagate(layers, rows)
        if not np.isfinite(loss):
            raise InputError("the loss is not finite; standardise the data")
        passes = [
            (_with_bias(inputs.T, np.ones(len(rows)) if has_bias else None), deltas.T)
            for inputs, deltas, has_bias in zip(
                values.inputs, values.deltas, network.biases, strict=True
            )
        ]
        gradients = [(deltas.T / len(rows)) @ inputs for inputs, deltas in passes]
        moves = local.step(gradients, loss / len(rows), len(rows), [[p] for p in passes], 1.0)
        if moves is not None:
            for matrix, (direction, size) in zip(matrices, moves, strict=True):
                matrix -= size * direction
    reply = local.reply(structure, matrices)
    reply.whole_loss = problem.loss(request.point) if request.radius else problem.rows * reply.loss
    return reply


def _with_bias(matrix: Array, column: Array | None) -> Array:
    """Return the matrix with `column` as a further last column, or as it is if there is none."""
    return matrix if column is None else np.column_stack([matrix, column])


def _structure(network: Network) -> Structure:
    """Describe for the server which of the network's arrays belong to each layer."""
    indices = itertools.count()
    blocks = []
    for inputs, units, has_bias in zip(
        network.widths[:-1], network.widths[1:], network.biases, strict=True
    ):
        widths = (inputs, 1) if has_bias else (inputs,)
        blocks.append(Block(tuple(next(indices) for _ in widths), units, widths, is_layer=True))
    return Structure(tuple(blocks))


def _batches(rows: int, request: KroneckerRequest) -> list[Array]:
    """Return the indices of each batch's rows, in a random order that the round determines."""
    order = np.random.default_rng([request.round, rows]).permutation(rows)
    if request.radius:
        return np.split(order, range(USUAL_BATCH, rows, USUAL_BATCH))
    return np.split(order, range(CURVATURE_ROWS, rows, _BATCH_WITHOUT_STEPS))
