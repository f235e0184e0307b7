"""Defines what a site can answer. Each type of reply lists the requests that it answers."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Annotated, ClassVar

import numpy as np

from sadmm_flwr.common.arrays import Array, upper_triangle
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.quantities import Quantity, Unit, per_parameter
from sadmm_flwr.protocol.requests import Request, SecantRequest, StepKind

REPLY_TYPES: dict[str, type["Reply"]] = {}  # This holds every type under its name.


@dataclass
class LossTraits:
    """Holds the properties of a site's loss, such as convexity, that guide the server's method.

    The class `Problem` explains each. The server takes a property to hold for the sum of the losses
    if it holds at every site.
    """

    quadratic: bool = False
    convex: bool = False
    layered: bool = False
    separable: bool = False
    classifier: bool = False
    smooth: bool = True

    @classmethod
    def of(cls, replies: Collection["Reply"]) -> "LossTraits":
        """Return the properties, such as convexity, that all the replying sites' losses have."""
        each_site = [reply.sender.traits for reply in replies]
        return cls(*(all(getattr(traits, name) for traits in each_site) for name in TRAITS))


TRAITS = tuple(each.name for each in fields(LossTraits))


@dataclass
class Sender:
    """Holds what every reply says about the site that sends it, such as its name and its size."""

    rows: Annotated[int, Quantity(adds_up=True)] = 1
    site: str | None = None  # This is the site's name, if it has one.
    round: int | None = None  # This is the round of the request that it answers.
    traits: LossTraits = field(default_factory=LossTraits)
    constrained: bool = False  # Its problem has constraints, bounds or private variables.
    split_features: bool = False  # It holds only some columns, and keeps their coefficients.
    # This is its loss at a fixed point, by which the server notices that its data have changed.
    fingerprint: Annotated[float | None, Quantity(adds_up=True)] = None
    # A CasADi model with constraints or parameters has a hash, and so have its parameters' values.
    model_digest: str | None = None
    parameter_digest: str | None = None
    used: Array | None = None  # These are the indices of the shared variables that its model has.
    has_names: bool = False  # Its variables are matched by name, and it knows no others.
    seconds: Annotated[float, Quantity(adds_up=True)] = 0.0  # It computed for this long.
    knows: str | None = None  # On first contact, this names the requests that it can answer.


@dataclass
class StepReport:
    """Records how a site minimised its loss plus ADMM's penalty, for the history of the run.

    It says whether the site solved exactly or took a cheaper step, and how much further work that
    needed.
    """

    step: StepKind
    correctors: int = 0
    qp_solves: int = 0  # This counts the steps in which the set of active constraints changed.
    fallback: str | None = None  # This says why an exact solve replaced the sensitivity step.


@dataclass
class Reply:
    """Holds the fields that all replies have. Each subclass is one kind of answer from a site."""

    name: ClassVar[str]
    answers: ClassVar[tuple[type[Request], ...]] = (Request,)

    # This is the site's solution, or the request's own point if it asked for no solution.
    point: Annotated[Array, per_parameter(Unit.PARAMETER)]
    _: KW_ONLY
    sender: Sender = field(default_factory=Sender)
    # These are the entries that are averaged and not optimised, such as BatchNorm's statistics.
    averaged: Annotated[Array | None, Quantity(Unit.AVERAGED)] = None
    # A site with constraints reports their worst relative violation at x_0, from 0 to 1.
    violation: Annotated[float | None, Quantity(nonnegative=True)] = None

    def __init_subclass__(cls) -> None:
        """Register each type of reply that has a name in `REPLY_TYPES`."""
        if "name" in vars(cls):
            REPLY_TYPES[cls.name] = cls

    @property
    def is_from_sadmm_client(self) -> bool:
        """This is true if a `SADMMClient` sent the reply, and false for any other client."""
        return not isinstance(self, TrainedReply)


@dataclass
class Refusal(Reply):
    """Says that the site cannot answer, or stands in for a reply that could not be read."""

    name = "refusal"
    error: str
    infeasible: bool = False  # No point meets the site's own constraints.

    @classmethod
    def because(cls, error: str, site: str | None = None, infeasible: bool = False) -> "Refusal":
        """Return a refusal that gives `error` as its cause."""
        return cls(np.zeros(0), error, infeasible, sender=Sender(site=site))


@dataclass
class TrainedReply(Reply):
    """Carries the model that an ordinary Flower client has trained in its own loop.

    Such a client cannot read the server's requests, so this is its answer to all of them.
    """

    name = "trained"


@dataclass
class IdentityReply(Reply):
    """Tells the server only which site this is, in the `sender` that every reply has."""

    name = "identity"
    answers = (requests.IdentityRequest, requests.TrainingRequest)


@dataclass
class ClosingReply(Reply):
    """Reports a site's loss at the run's final model, if it has one."""

    name = "closing"
    answers = (requests.ClosingRequest,)
    loss: Annotated[float | None, Quantity(Unit.LOSS)] = None


# These requests evaluate the loss at a given point, without regard to constraints.
_EVALUATION_REQUESTS = (
    requests.GradientRequest,
    requests.HessianRequest,
    requests.ProductsRequest,
    requests.CurvatureRequest,
    requests.SeparationRequest,
    requests.SecantRequest,
)


@dataclass
class OverflowReply(Reply):
    """Says that a site's loss at the requested parameters is not finite, or is too high to use.

    It is too high if it exceeds the `ceiling` that a request may set. The site then saves the work
    of computing derivatives.
    """

    name = "overflow"
    answers = _EVALUATION_REQUESTS


@dataclass
class UnsuitableReply(Reply):
    """Says that the request does not suit the site's problem, so the server needs another method.

    For example, a site with equality constraints cannot report its loss without regard to them.
    """

    name = "unsuitable"
    answers = (*_EVALUATION_REQUESTS, requests.ScalingRequest)


@dataclass
class GradientReply(Reply):
    """Reports a site's loss and its gradient at the parameters that the server has asked about."""

    name = "gradient"
    answers: ClassVar[tuple[type[Request], ...]] = (requests.GradientRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS, adds_up=True)]
    gradient: Annotated[Array, per_parameter(Unit.GRADIENT, adds_up=True)]
    _: KW_ONLY
    # This is the gradient by all parameters, also those outside the request's working set.
    full_gradient: Annotated[
        Array | None,
        Quantity(
            Unit.GRADIENT,
            length=lambda request: request.with_fixed_parameters(request.point).size,
            is_required=lambda request: bool(
                request.working_set and request.working_set.wants_full_gradient
            ),
            adds_up=True,
        ),
    ] = None


@dataclass
class HessianReply(GradientReply):
    """Reports the loss, its gradient, and the upper triangle of its Hessian, row by row."""

    name = "hessian"
    answers = (requests.HessianRequest,)
    hessian: Annotated[
        Array,
        Quantity(
            Unit.CURVATURE,
            length=lambda request: request.size * (request.size + 1) // 2,
            adds_up=True,
        ),
    ]


@dataclass
class ProductsReply(GradientReply):
    """Reports the loss, its gradient, and the Hessian times each of the request's vectors."""

    name = "products"
    answers = (requests.ProductsRequest, requests.ConstrainedProductsRequest)
    products: Annotated[
        Array, Quantity(Unit.CURVATURE, length=lambda request: request.vectors.size, adds_up=True)
    ]


@dataclass
class CurvatureReply(GradientReply):
    """Reports a site's loss and gradient, and a summary of its Hessian.

    The summary is the absolute values of the diagonal, and the size of the most negative
    eigenvalue, which shows how far the loss is from convex.
    """

    name = "curvature"
    answers = (requests.CurvatureRequest, requests.ConstrainedCurvatureRequest)
    # These are the absolute values of the Hessian's diagonal.
    curvature: Annotated[Array, per_parameter(Unit.CURVATURE, nonnegative=True)]
    # This is the size of the scaled Hessian's most negative eigenvalue, or zero if it has none.
    concavity: Annotated[float, Quantity(Unit.CONCAVITY, nonnegative=True)] = 0.0


@dataclass
class SeparationReply(GradientReply):
    """Reports how many data rows fit better, and how many worse, along the requested direction.

    If some gain and none lose, that direction separates the classes, and the loss has no minimum.
    The reply also has the site's loss and gradient.
    """

    name = "separation"
    answers = (requests.SeparationRequest,)
    gaining: Annotated[int, Quantity(nonnegative=True, adds_up=True)]
    losing: Annotated[int, Quantity(nonnegative=True, adds_up=True)]


def _site_chooses_rho(request: requests.SubproblemRequest) -> bool:
    return request.rho is None


@dataclass
class SecantReply(GradientReply):
    """Reports a site's Newton-like step from the server's model, and its gradient's change.

    From this pair the server's quasi-Newton method learns the site's curvature. The step ends at
    `point`. The loss, the gradient and the Hessian's diagonal are those at the server's model.
    """

    name = "secant"
    answers = (SecantRequest,)
    # These are the absolute values of the Hessian's diagonal.
    curvature: Annotated[Array, per_parameter(Unit.CURVATURE, nonnegative=True, approximate=True)]
    work: StepReport
    # The site leaves this out if the server can work it out with `implied_change`.
    gradient_change: Annotated[
        Array | None, per_parameter(Unit.GRADIENT, is_required=_site_chooses_rho, approximate=True)
    ] = None
    # These are the Hessian's products with the request's vectors, if it has any.
    products: Annotated[
        Array | None,
        Quantity(
            Unit.CURVATURE,
            length=lambda request: 0 if request.vectors is None else request.vectors.size,
            approximate=True,
        ),
    ] = None
    epsilon: Annotated[float | None, Quantity(Unit.GRADIENT)] = None  # This is ‖∇L_i‖, if known.

    def implied_change(self, request: SecantRequest) -> Array:
        """Work out how the site's gradient has changed along its step, so that it need not be sent.

        The step is assumed to end at the minimum of the loss plus ½ ρ ‖x − anchor‖², with the
        request's ρ and anchor. The loss's gradient there is ρ (anchor − point), and the result is
        that less the gradient at the start.
        """
        if request.rho is None:
            raise ValueError("only a step with a given rho implies a change of the gradient")
        return np.asarray(request.rho * (request.anchor - self.point) - self.gradient)


@dataclass
class ProximalReply(Reply):
    """Reports a site's step of ADMM: the parameters x_i that minimise its loss plus a penalty.

    They are the reply's `point`. The other fields give their loss and accuracy, and what the server
    needs to test for convergence and to tune the penalty's weight ρ.
    """

    name = "proximal"
    answers = (requests.ProximalRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS)]  # This is J_i(x_i).
    # This is the paper's ‖ε‖, the error that the step has left.
    epsilon: Annotated[float, Quantity(Unit.GRADIENT)]
    work: StepReport
    rho: Annotated[Array | None, per_parameter(Unit.CURVATURE, is_required=_site_chooses_rho)] = (
        None
    )
    # These two are J_i and ∇J_i at the server's model x_0, if they are finite.
    consensus_loss: Annotated[float | None, Quantity(Unit.LOSS)] = None
    consensus_gradient: Annotated[Array | None, per_parameter(Unit.GRADIENT)] = None
    # These three are for a server that tunes ρ: ∇J_i(x_i), the absolute values of the Hessian's
    # diagonal, and the least multiple of ρ that makes the subproblem convex.
    gradient: Annotated[Array | None, per_parameter(Unit.GRADIENT)] = None
    curvature: Annotated[Array | None, per_parameter(Unit.CURVATURE, nonnegative=True)] = None
    concavity: Annotated[float, Quantity(Unit.CONCAVITY, nonnegative=True)] = 0.0
    # A site that holds only some of the features sends their coefficients when it is asked to.
    coefficients: Annotated[Array | None, Quantity()] = None


@dataclass
class ScalingReply(Reply):
    """Reports the orders of magnitude of a site's parameters and loss, with zero for unknown.

    The server chooses the first weights of ADMM's penalty from them.
    """

    name = "scaling"
    answers = (requests.ScalingRequest,)
    # This is how far each parameter may have to move.
    scales: Annotated[Array, per_parameter(None, nonnegative=True)]
    # This is how much the loss changes over such a move.
    loss_scale: Annotated[float, Quantity(nonnegative=True)]
    # These are the absolute values of the gradient.
    slopes: Annotated[Array, per_parameter(Unit.GRADIENT)]
    # These are the absolute values of the Hessian's diagonal.
    curvature: Annotated[Array, per_parameter(Unit.CURVATURE, nonnegative=True)]
    convex_set: bool  # The points that meet the constraints are known to form a convex set.


@dataclass
class SensitivityReply(Reply):
    """Reports the minimum of a site's loss plus ADMM's penalty, within the site's constraints.

    That solution is the reply's `point`. The reply also says how it would move with the anchor, the
    point on which the penalty is centred, so that the server can take a Newton step.
    """

    name = "sensitivity"
    answers = (requests.SensitivityRequest,)
    loss: Annotated[float, Quantity(Unit.LOSS)]
    epsilon: Annotated[float, Quantity(Unit.GRADIENT)]  # This is the error in optimality.
    work: StepReport
    # This is a subgradient of the loss, restricted to the constraints, at the solution.
    subgradient: Annotated[Array, per_parameter(Unit.GRADIENT)]
    # These are entries of the upper triangle of ∂solution/∂anchor, with both multiplied by √ρ.
    sensitivities: Annotated[Array, Quantity(length=lambda request: request.entries)]
    barrier_term: Annotated[float, Quantity()] = 0.0  # This is the logarithmic barrier's value.
    # This is the derivative of the solution by the logarithm of the barrier's weight.
    barrier_sensitivity: Annotated[Array | None, per_parameter(Unit.PARAMETER)] = None


@dataclass
class PredictionReply(Reply):
    """Reports as its `point` where a site's last solution moves to under its new parameters."""

    name = "prediction"
    answers = (requests.PredictionRequest,)
    work: StepReport


@dataclass
class NoSolutionReply(Reply):
    """Says that the solver IPOPT found no minimum of the site's loss plus ADMM's penalty.

    A larger weight ρ on that quadratic penalty may cure this.
    """

    name = "no-solution"
    answers = (requests.SensitivityRequest, requests.PredictionRequest)
    cause: str


def requested_entries(matrix: Array, request: requests.SensitivityRequest) -> Array:
    """Return the part of a symmetric matrix's upper triangle that the request asks for.

    The triangle is read row by row. A large matrix is sent in such parts over several rounds.
    """
    upper = matrix[upper_triangle(len(matrix))]
    return upper[request.first_entry : request.first_entry + request.entries]


def _figures_if_asked(field_of_request: str) -> Quantity:
    """Return the annotation for a reply's field whose numbers must not be negative.

    The server also requires the field to be present if the request's attribute called
    `field_of_request` is true or nonzero, or if the request has no such attribute.
    """
    return Quantity(
        nonnegative=True, is_required=lambda request: getattr(request, field_of_request, True)
    )


@dataclass
class KroneckerReply(Reply):
    """Reports what a site has found in one pass of training a network by batches.

    As the request asks, it has the model at the start less that at the end (`move`), the gradient
    of the mean loss, and `sketches`, which summarise each layer's curvature. Each of the three
    packs the matrices of all layers into one array of half precision. Each matrix has been divided
    by its entry in the matching scales, so that it lies between -1 and 1.
    """

    name = "kronecker"
    answers = (requests.KroneckerRequest, requests.IdentityRequest)
    point: Annotated[Array, Quantity()]  # This is empty, since the site sends no model back.
    structure: str  # This is a `blocks.Structure` as text. It says which arrays the site trains.
    loss: Annotated[float, Quantity()]  # This is the mean loss of the rows before the first step.
    # This is the model that the site was sent, less the model after its last step.
    move: Annotated[Array | None, Quantity(checked_when_read=True)] = None
    move_scales: Annotated[Array | None, _figures_if_asked("radius")] = None
    # This gives for each layer the sum of the step sizes that made up the move.
    step_sizes: Annotated[Array | None, _figures_if_asked("radius")] = None
    gradient: Annotated[Array | None, Quantity(checked_when_read=True)] = None
    gradient_scales: Annotated[Array | None, _figures_if_asked("wants_gradient")] = None
    sketches: Annotated[Array | None, Quantity(checked_when_read=True)] = None
    sketches_scales: Annotated[Array | None, _figures_if_asked("wants_sketches")] = None
    # These are the traces of the matrices that have been sketched.
    traces: Annotated[Array | None, _figures_if_asked("wants_sketches")] = None
    # These are the number, the total variance and the mean of the rows' gradients by the last
    # layer's outputs. They show the server how unlike the sites are.
    output_moments: Annotated[Array | None, Quantity()] = None
    last_layer: int | None = None  # This is that layer's index.
    gives_outputs: bool = True  # That layer's outputs are the model's own.
    # A `SADMMClient` adds the summed loss of all its rows at the request's point.
    whole_loss: Annotated[float | None, Quantity()] = None
    by_sadmm_client: bool = False  # This is false for a `SiteOptimizer`.

    @property
    def is_from_sadmm_client(self) -> bool:
        return self.by_sadmm_client
