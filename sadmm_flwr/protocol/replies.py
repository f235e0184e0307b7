"""What a site can answer. Each type of reply lists the requests that it answers."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Annotated, ClassVar

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.quantities import Quantity, Unit, vector
from sadmm_flwr.protocol.requests import Request, SecantRequest, StepKind

REPLY_TYPES: dict[str, type["Reply"]] = {}  # by name


@dataclass
class Traits:
    """The flags of a `Problem` that hold for the sum of the losses if they hold at every site."""

    quadratic: bool = False
    convex: bool = False
    layered: bool = False
    separable: bool = False
    classifier: bool = False
    smooth: bool = True

    @classmethod
    def of(cls, replies: Collection["Reply"]) -> "Traits":
        """Return the traits that the senders of all these replies have."""
        each_site = [reply.sender.traits for reply in replies]
        return cls(*(all(getattr(traits, name) for traits in each_site) for name in TRAITS))


TRAITS = tuple(each.name for each in fields(Traits))


@dataclass
class Sender:
    """What every reply says of the site that sends it."""

    rows: Annotated[int, Quantity(adds_up=True)] = 1
    site: str | None = None  # its name, if it has one
    round: int | None = None  # of the request that it answers
    traits: Traits = field(default_factory=Traits)
    constrained: bool = False  # its problem has constraints, bounds or private variables
    split_features: bool = False  # it holds only some columns, and keeps their coefficients
    # Its loss at a fixed point, by which the server notices that its data have changed.
    fingerprint: Annotated[float | None, Quantity(adds_up=True)] = None
    seconds: Annotated[float, Quantity(adds_up=True)] = 0.0  # that it spent on the request
    knows: str | None = None  # on first contact: the names of the requests that it can answer


@dataclass
class Work:
    """How a site solved its subproblem."""

    step: StepKind
    correctors: int = 0
    qp_solves: int = 0  # steps in which other constraints became active
    fallback: str | None = None  # why an exact solve replaced the sensitivity step


@dataclass
class Reply:
    """The fields that all replies have."""

    name: ClassVar[str]
    answers: ClassVar[tuple[type[Request], ...]] = (Request,)

    # The site's solution, or else the request's own point.
    point: Annotated[Array, vector(Unit.PARAMETER)]
    _: KW_ONLY
    sender: Sender = field(default_factory=Sender)
    # The model's arrays that are averaged and not optimised, such as BatchNorm's statistics.
    averaged: Annotated[Array | None, Quantity(Unit.AVERAGED)] = None
    # From a site with constraints: by how much x_0 breaks one, as a share of that one's terms.
    violation: Annotated[float | None, Quantity(nonnegative=True)] = None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REPLY_TYPES[cls.name] = cls

    @property
    def native(self) -> bool:
        """Whether the reply comes from a `SADMMClient`."""
        return not isinstance(self, TrainedReply)


@dataclass
class Refusal(Reply):
    """Says that the site cannot answer, or stands in for a reply that could not be read."""

    name = "refusal"
    error: str
    infeasible: bool = False  # the site's own constraints admit no point

    @classmethod
    def because(cls, error: str, site: str | None = None, infeasible: bool = False) -> "Refusal":
        """Return a refusal that gives `error` as its cause."""
        return cls(np.zeros(0), error, infeasible, sender=Sender(site=site))


@dataclass
class TrainedReply(Reply):
    """The model that a client with its own training loop returns, whatever it was asked."""

    name = "trained"


@dataclass
class IdentityReply(Reply):
    """Says only who the site is."""

    name, answers = "identity", (requests.IdentityRequest, requests.TrainingRequest)


_AT_A_POINT = (
    requests.GradientRequest,
    requests.HessianRequest,
    requests.ProductsRequest,
    requests.CurvatureRequest,
    requests.SeparationRequest,
    requests.SecantRequest,
)


@dataclass
class OverflowReply(Reply):
    """Says that the loss at the point is not finite, or is above the request's ceiling."""

    name, answers = "overflow", _AT_A_POINT


@dataclass
class UnsuitableReply(Reply):
    """Says that the request makes no sense for the site's problem, so another method must run.

    A site with equality constraints cannot leave them aside, for example.
    """

    name, answers = "unsuitable", (*_AT_A_POINT, requests.ScalingRequest)


@dataclass
class GradientReply(Reply):
    """The loss and its gradient at x_0."""

    name = "gradient"
    answers: ClassVar[tuple[type[Request], ...]] = (requests.GradientRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS, adds_up=True)]
    gradient: Annotated[Array, vector(Unit.GRADIENT, adds_up=True)]
    _: KW_ONLY
    # The gradient by all parameters, also those outside the request's working set.
    full_gradient: Annotated[
        Array | None,
        Quantity(
            Unit.GRADIENT,
            entries=lambda request: request.whole(request.point).size,
            due=lambda request: bool(
                request.working_set and request.working_set.wants_full_gradient
            ),
            adds_up=True,
        ),
    ] = None


@dataclass
class HessianReply(GradientReply):
    """The loss, its gradient, and the upper triangle of its Hessian, row by row."""

    name, answers = "hessian", (requests.HessianRequest,)
    hessian: Annotated[
        Array,
        Quantity(
            Unit.CURVATURE,
            entries=lambda request: request.size * (request.size + 1) // 2,
            adds_up=True,
        ),
    ]


@dataclass
class ProductsReply(GradientReply):
    """The loss, its gradient, and the Hessian times each of the request's vectors."""

    name, answers = "products", (requests.ProductsRequest, requests.ConstrainedProductsRequest)
    products: Annotated[
        Array, Quantity(Unit.CURVATURE, entries=lambda request: request.vectors.size, adds_up=True)
    ]


@dataclass
class CurvatureReply(GradientReply):
    """The loss, its gradient, and a summary of its Hessian."""

    name, answers = "curvature", (requests.CurvatureRequest, requests.ConstrainedCurvatureRequest)
    # The diagonal's absolute values.
    curvature: Annotated[Array, vector(Unit.CURVATURE, nonnegative=True)]
    # The size of the most negative eigenvalue of the scaled Hessian, or zero if there is none.
    concavity: Annotated[float, Quantity(Unit.CONCAVITY, nonnegative=True)] = 0.0


@dataclass
class SeparationReply(GradientReply):
    """The loss, its gradient, and the numbers of rows that gain and lose along the ray."""

    name, answers = "separation", (requests.SeparationRequest,)
    gaining: Annotated[int, Quantity(nonnegative=True, adds_up=True)]
    losing: Annotated[int, Quantity(nonnegative=True, adds_up=True)]


def _site_chooses_rho(request: requests.SubproblemRequest) -> bool:
    return request.rho is None


@dataclass
class SecantReply(GradientReply):
    """The loss and its derivatives at x_0, with the end of the predictor's step as `point`."""

    name, answers = "secant", (SecantRequest,)
    # The absolute values of the Hessian's diagonal.
    curvature: Annotated[Array, vector(Unit.CURVATURE, nonnegative=True, approximate=True)]
    work: Work
    # The change of the gradient along the step. It is left out where `implied_change` gives it.
    gradient_change: Annotated[
        Array | None, vector(Unit.GRADIENT, due=_site_chooses_rho, approximate=True)
    ] = None
    products: Annotated[
        Array | None,
        Quantity(
            Unit.CURVATURE,
            entries=lambda request: 0 if request.vectors is None else request.vectors.size,
            approximate=True,
        ),
    ] = None
    epsilon: Annotated[float | None, Quantity(Unit.GRADIENT)] = None  # ‖∇L_i‖, where that is known

    def implied_change(self, request: SecantRequest) -> Array:
        """Return the change of the gradient along a step that solves the request's subproblem."""
        if request.rho is None:
            raise ValueError("only a step with a given rho implies a change of the gradient")
        return np.asarray(request.rho * (request.anchor - self.point) - self.gradient)


@dataclass
class ProximalReply(Reply):
    """The solution x_i of a site's subproblem, as `point`."""

    name, answers = "proximal", (requests.ProximalRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS)]  # J_i(x_i)
    # The paper's ‖ε‖, the error that the step has left.
    epsilon: Annotated[float, Quantity(Unit.GRADIENT)]
    work: Work
    rho: Annotated[Array | None, vector(Unit.CURVATURE, due=_site_chooses_rho)] = None
    # J_i(x_0), if that is finite.
    consensus_loss: Annotated[float | None, Quantity(Unit.LOSS)] = None
    consensus_gradient: Annotated[Array | None, vector(Unit.GRADIENT)] = None
    # These three are for an adaptive server: ∇J_i(x_i), the absolute values of the Hessian's
    # diagonal, and the least multiple of ρ that makes the subproblem convex.
    gradient: Annotated[Array | None, vector(Unit.GRADIENT)] = None
    curvature: Annotated[Array | None, vector(Unit.CURVATURE, nonnegative=True)] = None
    concavity: Annotated[float, Quantity(Unit.CONCAVITY, nonnegative=True)] = 0.0
    coefficients: Annotated[Array | None, Quantity()] = None  # of a site that holds some features


@dataclass
class ScalingReply(Reply):
    """The orders of magnitude of a site's problem. A scale of zero means that it is unknown."""

    name, answers = "scaling", (requests.ScalingRequest,)
    # How far each parameter may have to move.
    scales: Annotated[Array, vector(None, nonnegative=True)]
    # How much the loss changes on that way.
    loss_scale: Annotated[float, Quantity(nonnegative=True)]
    slopes: Annotated[Array, vector(Unit.GRADIENT)]  # the absolute values of the gradient
    # The absolute values of the Hessian's diagonal.
    curvature: Annotated[Array, vector(Unit.CURVATURE, nonnegative=True)]
    convex_set: bool  # the points that meet the constraints are known to form a convex set


@dataclass
class SensitivityReply(Reply):
    """The solution within the site's constraints, as `point`, and how it moves with the anchor."""

    name, answers = "sensitivity", (requests.SensitivityRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS)]
    epsilon: Annotated[float, Quantity(Unit.GRADIENT)]  # the error of the optimality conditions
    work: Work
    # A subgradient of the loss, restricted to the constraints, at the solution.
    subgradient: Annotated[Array, vector(Unit.GRADIENT)]
    # Entries of the upper triangle of ∂solution/∂anchor, with both measured in units of 1/√ρ.
    sensitivities: Annotated[Array, Quantity(entries=lambda request: request.entries)]
    barrier_term: Annotated[float, Quantity()] = 0.0  # the value of the logarithmic barrier
    # ∂solution/∂log(weight).
    barrier_sensitivity: Annotated[Array | None, vector(Unit.PARAMETER)] = None


@dataclass
class NoSolutionReply(Reply):
    """Says that IPOPT found no minimum of the subproblem, which a larger ρ may cure."""

    name, answers = "no-solution", (requests.SensitivityRequest,)
    cause: str


def requested_entries(matrix: Array, request: requests.SensitivityRequest) -> Array:
    """Return the part of the matrix's upper triangle that the request asks for."""
    upper = matrix[np.triu_indices(len(matrix))]
    return upper[request.first_entry : request.first_entry + request.entries]
