"""Turns the server's requests into the arrays and config entries that Flower sends to each node."""

from collections.abc import Mapping
from dataclasses import dataclass

from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import named_wire, wire
from sadmm_flwr.flower.declarations import ASKING_KEY
from sadmm_flwr.flower.global_model import FROZEN_KEY, GlobalModel
from sadmm_flwr.flower.kronecker_wire import OFFER_KEY, OFFERED, REQUIRED, SHAPES_KEY
from sadmm_flwr.flower.run_setup import RunSetup
from sadmm_flwr.protocol.requests import ClosingRequest, Request, TrainingRequest
from sadmm_flwr.protocol.shift import pack_shift


@dataclass
class NodeInstruction:
    """Holds the model's arrays and the config entries that one Flower node is sent in a round.

    The strategies for Flower's older API and for its message API both build their messages from it.
    """

    arrays: list[Array]  # Nodes that get the same values share this list, to serialise it once.
    request_config: dict[str, Scalar]  # A `SADMMClient` or `SiteOptimizer` reads these.
    shift_config: dict[str, bytes]  # Only `proximal_term` reads these.
    proximal_mu: float
    is_model: bool = True  # This is false if the arrays are one vector of a site's named variables.


def build_instructions(
    setup: RunSetup, requests: Mapping[str, Request]
) -> dict[str, NodeInstruction]:
    """Return the arrays and config entries that carry each node's request.

    A `SADMMClient` gets the trained arrays in float64, and a site that trains by batches in half
    precision where that is accurate enough. Any other client gets them in the model's own dtypes.
    """
    coordinator, model = setup.running, setup.model
    if (variables := setup.variables) is not None:
        encoded = {n: named_wire.encode_request(r, n, variables) for n, r in requests.items()}
        return {n: NodeInstruction(*each, {}, 0.0, is_model=False) for n, each in encoded.items()}
    added: dict[str, Scalar] = {ASKING_KEY: True} if setup.asks_for_declarations else {}
    is_closing = any(isinstance(request, ClosingRequest) for request in requests.values())
    if model.structure is not None and not is_closing:
        arrays = model.as_sent(model.frozen.insert(coordinator.arrays()))
        offer = {OFFER_KEY: OFFERED if coordinator.all_native else REQUIRED}
        return {
            node: NodeInstruction(arrays, _request_config(r, model) | offer, {}, 0.0)
            for node, r in requests.items()
        }
    if setup.offers_kronecker(len(requests)) and not is_closing:
        added[OFFER_KEY] = OFFERED
    configs = {node: _request_config(request, model) | added for node, request in requests.items()}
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
