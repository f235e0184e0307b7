"""Turns the server's requests into the arrays and config entries that Flower sends to each node."""

from dataclasses import dataclass

from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.global_model import FROZEN_KEY, GlobalModel
from sadmm_flwr.flower.kronecker_wire import OFFER_KEY, OFFERED, REQUIRED, SHAPES_KEY
from sadmm_flwr.protocol.requests import ClosingRequest, Request, TrainingRequest
from sadmm_flwr.protocol.shift import pack_shift
from sadmm_flwr.server.rounds.coordinator import Coordinator


@dataclass
class NodeInstruction:
    """Holds the model's arrays and the config entries that one Flower node is sent in a round.

    The strategies for Flower's older API and for its message API both build their messages from it.
    """

    arrays: list[Array]  # Nodes that get the same values share this list, to serialise it once.
    request_config: dict[str, Scalar]  # A `SADMMClient` or `SiteOptimizer` reads these.
    shift_config: dict[str, bytes]  # Only `proximal_term` reads these.
    proximal_mu: float


def build_instructions(
    coordinator: Coordinator, model: GlobalModel, nodes: list[str], offers_kronecker: bool
) -> dict[str, NodeInstruction]:
    """Start a round, and return the arrays and config entries to send to each of these nodes.

    A `SADMMClient` gets the trained arrays in float64, and a `SiteOptimizer` in half precision
    where that is accurate enough. Any other client gets them in the model's own dtypes. With
    `offers_kronecker`, a `SADMMClient` with a ReLU network is to answer as a `SiteOptimizer` does.
    """
    requests = coordinator.requests(nodes)
    offer = {OFFER_KEY: OFFERED} if offers_kronecker else {}
    if model.structure is not None:
        offer = {OFFER_KEY: OFFERED if coordinator.all_native else REQUIRED}
    configs = {node: _request_config(request, model) | offer for node, request in requests.items()}
    if model.structure is not None:
        arrays = model.as_sent(model.frozen.insert(coordinator.arrays()))
        return {node: NodeInstruction(arrays, configs[node], {}, proximal_mu=0.0) for node in nodes}
    layout = model.layout.in_model_precision() if coordinator.is_averaging else model.layout
    # Vectors are told apart by their `id`, which is unique only while this list keeps them alive.
    vectors = [request.with_fixed_parameters(request.point) for request in requests.values()]
    converted: dict[tuple[int, bool], tuple[list[Array], Array]] = {}
    instructions = {}
    for (node, request), vector in zip(requests.items(), vectors, strict=True):
        is_sadmm_client = coordinator.is_native(node)  # This is None until the node has answered.
        key = id(vector), bool(is_sadmm_client)
        if key not in converted:
            trained_arrays = coordinator.arrays(vector, cast=not is_sadmm_client)
            vector_as_sent = vector if is_sadmm_client else layout.split(trained_arrays)[0]
            converted[key] = model.frozen.insert(trained_arrays), vector_as_sent
        arrays, vector_as_sent = converted[key]
        if request.working_set is None:
            request.point = vector_as_sent  # The dual update must see the point as it was rounded.
        instructions[node] = NodeInstruction(
            arrays,
            request_config={} if is_sadmm_client is False else configs[node],
            shift_config=_shift_config(request, model),
            proximal_mu=float(request.proximal_mu),
        )
    return instructions


def closing_instructions(
    coordinator: Coordinator, model: GlobalModel, nodes: list[str]
) -> dict[str, NodeInstruction]:
    """Return what to send to each of these nodes, so that it gets the final model."""
    arrays = model.frozen.insert(coordinator.arrays())
    config = _request_config(ClosingRequest(coordinator.method.current()), model)
    instruction = NodeInstruction(arrays, config, {}, proximal_mu=0.0)
    return dict.fromkeys(nodes, instruction)


def _request_config(request: Request, model: GlobalModel) -> dict[str, Scalar]:
    """Return the entries of Flower's config that tell a site what the server asks of it.

    Where the site needs them, they also give a checksum of the shapes of the model's arrays, and
    the indices of those that are not trained.
    """
    config = wire.encode_request(request)
    if request.first_contact or model.structure is not None:
        config[SHAPES_KEY] = model.shapes_checksum
    if model.frozen.arrays:
        config[FROZEN_KEY] = model.frozen.indices_as_text
    return config


def _shift_config(request: Request, model: GlobalModel) -> dict[str, bytes]:
    """Return the config entries that tell a client where to centre its FedProx penalty.

    The server may shift that centre away from its model, to offset the pull of the site's own data.
    The client's `proximal_term` reads the entries. There are none if the request has no shift.
    """
    if not isinstance(request, TrainingRequest) or request.shift is None:
        return {}
    arrays = model.layout.join(request.shift, 0 * model.layout.averaged, cast=False)
    return pack_shift(model.frozen.insert(arrays, zeros=True))
