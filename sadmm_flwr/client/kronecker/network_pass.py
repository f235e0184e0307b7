"""Trains a site's `NetworkProblem` batch by batch for one round, as a `SiteOptimizer` would.

The derivatives are the network's own, which come from CasADi, so torch plays no part.
"""

import itertools
from typing import TypeGuard

import numpy as np

from sadmm_flwr.client.kronecker.local_pass import CURVATURE_ROWS, USUAL_BATCH, LocalPass
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.features import dense, is_sparse
from sadmm_flwr.problems.networks.functions import CLASSIFICATION_LOSSES
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.networks.network import LayerArrays, Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.blocks import Block, Structure
from sadmm_flwr.protocol.replies import KroneckerReply
from sadmm_flwr.protocol.requests import KroneckerRequest

_BATCH_WITHOUT_STEPS = 512  # A site that only sums its gradient is faster with large batches.
# The largest root mean square of an input must be in this range, and a regression's targets must
# have this standard deviation. Far outside them the quasi-Newton collector does much better.
_INPUT_RANGE = (0.1, 10.0)
_LEAST_TARGET_SPREAD = 0.2


def can_train_by_batches(problem: Problem) -> TypeGuard[NetworkProblem]:
    """Return whether the problem is a network's own loss, to which no subclass has added."""
    kind = type(problem)
    is_unchanged = kind.loss is NetworkProblem.loss and kind.gradient is NetworkProblem.gradient
    return isinstance(problem, NetworkProblem) and is_unchanged


def gains_by_batches(problem: Problem) -> bool:
    """Return whether the problem is a network that the Kronecker collector trains well.

    That is one with ReLU or another kink, for which no method can confirm an optimum. Its data must
    be dense, and scaled roughly as the initial weights assume.
    """
    if not can_train_by_batches(problem) or problem.smooth:
        return False
    features, targets = problem._features, problem._targets
    if is_sparse(features):
        return False
    largest_input = np.sqrt(np.einsum("ir,ir->i", features, features).max() / problem.rows)
    is_classifier = problem.network.loss in CLASSIFICATION_LOSSES
    has_spread = is_classifier or targets.std(axis=1).min() >= _LEAST_TARGET_SPREAD
    return bool(has_spread and _INPUT_RANGE[0] <= largest_input <= _INPUT_RANGE[1])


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
        values = network.forward(layers, dense(problem._features[:, rows]), order=1)
        loss = network.backward(layers, values, problem._batch_targets(rows), "gradient")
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
    reply.by_sadmm_client = True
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
