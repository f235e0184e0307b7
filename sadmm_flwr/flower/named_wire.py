"""Encodes the messages between the server and sites whose variables are matched by name.

Such a site is sent only its own variables, as one vector, and answers about those alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.declarations import DECLARED_KEY, Declaration, NamedVariables
from sadmm_flwr.flower.npy import READING_ERRORS, read_array
from sadmm_flwr.protocol import subsets
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.requests import Request


def encode_request(
    request: Request, node: str, variables: NamedVariables
) -> tuple[list[Array], dict[str, Scalar]]:
    """Return the arrays and the config for a node. One that has yet to declare gets no arrays."""
    if node not in variables.held:
        return [], wire.encode_request(request)
    own = subsets.restricted(request, variables.held[node])
    return [own.point], wire.encode_request(own) | {DECLARED_KEY: variables.digests[node]}


def decode_reply(
    request: Request,
    node: str,
    variables: NamedVariables,
    output: tuple[Sequence[bytes], Any, Mapping[str, Any]],
) -> Reply:
    """Return a node's reply to `request` as one about the whole model, or else a `Refusal`.

    `output` has the reply's serialised arrays, its number of examples and its metrics. If the node
    has declared its variables in it, they are recorded.
    """
    tensors, rows, metrics = output
    try:
        if wire.ERROR in metrics:
            return wire.decode_reply(request.point, 1, metrics)
        declaration = Declaration.in_metrics(metrics)
        if declaration is not None and declaration.shapes is not None:
            variables.admit(node, declaration.shapes)
            return wire.decode_reply(request.with_fixed_parameters(request.point), rows, metrics)
        if node not in variables.held or len(tensors) != 1:
            raise ValueError("it has not named its shared variables, as the other sites have")
        held = variables.held[node]
        reply = wire.decode_reply(read_array(tensors[0], held.shape).astype(float), rows, metrics)
    except READING_ERRORS as error:
        return Refusal.because(str(error), wire.site_of(metrics))
    reply.sender.used, reply.sender.has_names = held, True
    return subsets.completed(reply, request, held)
