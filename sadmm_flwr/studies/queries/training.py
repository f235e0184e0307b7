"""Wraps a round of training as a query, which is the form of every other request to a site.

The site's privacy rules, its audit log and secure aggregation thus apply to training too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sadmm_flwr.common.arrays import Array, Sums, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.protocol import requests, summation
from sadmm_flwr.protocol.replies import Refusal
from sadmm_flwr.protocol.requests import Request, StepKind
from sadmm_flwr.server.trust_region.second_order_check import PROBES_A_ROUND
from sadmm_flwr.studies.queries.query import Disclosure, FitReply, Query
from sadmm_flwr.studies.queries.site import SiteData

_GRADIENT = "the row count, the compute time, the loss and its gradient"
_PRODUCTS = "the Hessian's diagonal and a few of its products with a vector"
_STEP = Disclosure(
    f"{_GRADIENT}, its own version of the model, {_PRODUCTS}", methods=("sadmm", "admm", "ssadmm")
)
_IDENTITY = Disclosure("the row count, and the loss at one fixed point")
_EVALUATION = Disclosure(f"{_GRADIENT}, {_PRODUCTS}")
_HESSIAN = Disclosure(f"{_GRADIENT}, and the Hessian", methods=("newton",))

# A check for separation counts the rows that fit better, and those that fit worse, along a ray.
_ROW_COUNTS = (wire.PREFIX + "gaining", wire.PREFIX + "losing")


@dataclass(frozen=True)
class TrainingRound(Query[FitReply]):
    """This query has a site do one round of training, by passing the request to its `SADMMClient`.

    As a query, the round is subject to the site's privacy rules and audit log. Unlike other queries
    it has no `name` to be sent under, because the server's Flower strategy writes the message.
    """

    parameters: list[Array]  # the model's arrays
    instructions: dict[str, Any]  # the strategy's config

    @property
    def request(self) -> Request:
        """Return what the server asks for in this round, decoded from Flower's message."""
        return wire.decode_request(flatten(self.parameters), self.instructions)

    def discloses(self) -> Disclosure:
        request = self.request
        vectors = getattr(request, "vectors", None)
        if vectors is not None and vectors.size > PROBES_A_ROUND * request.size:
            return _HESSIAN  # More products than a usual round has could rebuild the Hessian.
        match request:
            case requests.IdentityRequest() | requests.TrainingRequest():
                return _IDENTITY
            case requests.SubproblemRequest(step=StepKind.LINEARIZED):
                return replace(_STEP, methods=("ladmm",))
            case requests.ProximalRequest() | requests.SecantRequest():
                return _STEP
            case (
                requests.GradientRequest()
                | requests.ProductsRequest()
                | requests.CurvatureRequest()
                | requests.SeparationRequest()
            ):
                return _EVALUATION
            case _:  # Sensitivities give the Hessian away too, and so may a newer request.
                return _HESSIAN

    def compute(self, site: SiteData) -> FitReply:
        if site.client is None:
            site.client = SADMMClient(site.problem, context=site.context, site=site.name)
        arrays, rows, metrics = site.client.fit(self.parameters, self.instructions)
        # The server only asks whether these are zero, so a small count can be rounded up.
        for key in _ROW_COUNTS:
            if metrics.get(key):
                metrics[key] = max(int(metrics[key]), site.least_count)
        return arrays, rows, metrics

    def reply(self, answer: FitReply) -> FitReply:
        return answer

    def read(self, metrics: Mapping[str, Any]) -> FitReply:
        return [], 0, dict(metrics)

    def summands(self, answer: FitReply) -> Sums:
        request = self.request
        if not summation.is_summable(request):
            raise InputError("only the replies of the method newton can be masked")
        _, rows, metrics = answer
        reply = wire.decode_reply(request.point, rows, metrics)
        if isinstance(reply, Refusal):
            raise InputError(reply.error)
        return {"reply": summation.to_vector(request, reply)}
