"""Defines what the server can ask of a site. There is one type of request for each purpose.

A request's `name` and fields are a contract between releases. To ask for something new, add a type,
or a field with a default. A default is not sent, so an older site still serves every run that does
not use the addition, and refuses the others by name.
"""

from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import ClassVar

from sadmm_flwr.common.arrays import Array

REQUEST_TYPES: dict[str, type["Request"]] = {}  # This holds every type under its name.


class StepKind(StrEnum):
    """Names a way in which a site minimises its loss plus ADMM's penalty, its subproblem.

    A request uses it to say which way is wanted, and a reply to say which one was taken.
    """

    EXACT = "exact"  # IPOPT solves it.
    SENSITIVITY = "sensitivity"  # The site takes the predictor, and correctors as needed.
    LINEARIZED = "linearized"  # The site takes the gradient step of linearised ADMM.
    UNCHANGED = "unchanged"  # The subproblem is the last one, so its solution still holds.


@dataclass(frozen=True)
class StepOptions:
    """Holds the server's settings for how a site minimises its loss plus ADMM's penalty.

    The site either solves that problem exactly, or updates its last solution by Newton-like
    "sensitivity" steps. These settings say how accurate the steps must be, and how they are
    computed.
    """

    # This is the paper's D, the largest error ‖∇L_i‖ that a step may leave. None is automatic.
    tolerance: float | None = None
    linearization: float | None = None  # This is μ of linearised ADMM. None estimates it.
    fresh_hessian: bool = False  # Every step evaluates the Hessian anew, as in the paper.
    dense: bool | None = None  # The Hessian is stored as a matrix. None decides by its size.
    exact_on_active_change: bool = False  # IPOPT takes over if the active constraints change.
    # The server tunes ρ or accelerates. It then needs more accurate steps, and the gradient and the
    # curvature at their end.
    adaptive: bool = False


@dataclass(frozen=True)
class WorkingSet:
    """Restricts a request to a subset of the parameters, and holds the others fixed.

    The vectors in the request and in its reply then have entries for that subset only.
    """

    indices: Array  # These are the indices of the parameters that may move, in increasing order.
    fixed: Array  # This vector of all parameters gives the values of the others.
    wants_full_gradient: bool = False  # The site also reports the gradient by all parameters.

    def embed(self, part: Array) -> Array:
        """Return the vector of all parameters, given the values `part` of those that may move.

        The other parameters get the values at which they are held fixed.
        """
        whole = self.fixed.copy()
        whole[self.indices] = part
        return whole


@dataclass
class Request:
    """Holds the fields that all of the server's requests have. Each subclass asks for one thing.

    An ordinary Flower client sees only the parameters `point` and FedProx's weight `proximal_mu`,
    and answers every request by training.
    """

    name: ClassVar[str]

    point: Array  # These are the parameters that the request is about, as a flat vector.
    _: KW_ONLY
    proximal_mu: float = 0.0  # This is FedProx's μ, which is ρ divided by the site's rows.
    working_set: WorkingSet | None = None
    round: int = 0
    run: str | None = None  # This identifies the run, so that a site uses no other run's cache.
    follows: str | None = None  # A warm start names the run whose cache the site may go on using.
    first_contact: bool = False  # The site is to say which types of request it knows.

    def __init_subclass__(cls) -> None:
        """Register each type of request that has a name in `REQUEST_TYPES`."""
        if "name" in vars(cls):
            REQUEST_TYPES[cls.name] = cls

    @property
    def size(self) -> int:
        """This is the number of parameters in the request, which leaves out any fixed ones."""
        return self.point.size

    @property
    def center(self) -> Array:
        """This is the server's current model x_0, at which the site is to report its loss.

        It is the request's `point`, except in subclasses that use `point` for something else.
        """
        return self.point

    def with_fixed_parameters(self, vector: Array) -> Array:
        """Extend a vector of the parameters that this request is about to one of all parameters.

        A request may let only some parameters move. The values of the others are then filled in.
        Otherwise the vector is returned as it is.
        """
        return vector if self.working_set is None else self.working_set.embed(vector)


@dataclass
class IdentityRequest(Request):
    """Asks a site only who it is, when a node might be a known site that has restarted."""

    name = "identity"


@dataclass
class ClosingRequest(Request):
    """Tells a site how the run has ended, after the last round, and asks for its final loss.

    `point` is the final model. A site with constraints keeps to the solution of its last accepted
    subproblem instead, which `anchor`, `rho` and `barrier` describe.
    """

    name = "closing"
    status: str = ""
    message: str = ""
    gap: float | None = None  # This is how far the sites' solutions are apart.
    anchor: Array | None = None
    rho: Array | None = None
    barrier: float = 0.0


@dataclass
class TrainingRequest(Request):
    """Asks a client with its own training loop to train from the model `point`, as in FedProx."""

    name = "training"
    shift: Array | None = None  # `proximal_term` centres its penalty on `point` plus this.


@dataclass
class GradientRequest(Request):
    """Asks a site for its loss and the loss's gradient at the parameters `point`."""

    name = "gradient"


@dataclass
class HessianRequest(Request):
    """Asks a site for its loss, gradient and Hessian at the parameters `point`.

    The server adds them up over the sites, to take a step of Newton's method.
    """

    name = "hessian"
    ceiling: float | None = None  # If the loss is above this, the site sends no derivatives.


@dataclass
class ProductsRequest(Request):
    """Asks a site for its loss and gradient at `point`, and for its Hessian times some vectors.

    That shows the server the curvature in those directions, without the whole Hessian being sent.
    """

    name = "products"
    vectors: Array  # The vectors are concatenated in one flat array.


@dataclass
class CurvatureRequest(Request):
    """Asks a site for its loss, gradient and Hessian's diagonal at the parameters `point`."""

    name = "curvature"


@dataclass
class SeparationRequest(Request):
    """Asks how many data rows fit better, and how many worse, if the parameters move along `ray`.

    If some rows gain and none lose, the direction `ray` separates the classes of a classifier. The
    loss then falls for ever along it, so no optimum exists.
    """

    name = "separation"
    ray: Array


@dataclass
class ConstrainedCurvatureRequest(Request):
    """Asks a site with constraints for its loss, a subgradient and its Hessian's diagonal.

    They are taken at `point`, which the site has found earlier by minimising its loss plus ½ Σ_j
    rho_j (x_j − anchor_j)² within its constraints.
    """

    name = "constrained-curvature"
    anchor: Array
    rho: Array


@dataclass
class ConstrainedProductsRequest(ConstrainedCurvatureRequest):
    """Asks a site with constraints for its Hessian times some vectors, at its last solution.

    The server learns from them how the loss curves in those directions. Each constraint that is
    active at the solution counts in the Hessian as a steep quadratic penalty.
    """

    name = "constrained-products"
    vectors: Array  # The vectors are concatenated in one flat array.


@dataclass
class ScalingRequest(Request):
    """Asks a site for the orders of magnitude of its parameters and of its loss.

    From them the server chooses the first ρ, the weight of ADMM's penalty on the distance between a
    site's parameters and the server's.
    """

    name = "scaling"
    scales: Array | None = None  # These are the other sites' estimates, with zero for unknown.


@dataclass
class SubproblemRequest(Request):
    """Holds the fields of the requests that ask a site to minimise its loss plus ADMM's penalty.

    The function is J_i(x) + ½ Σ_j ρ_j (x_j − anchor_j)², the paper's subproblem (5b), where J_i is
    the site's loss. The anchor is the request's `point`. It is x_0 − λ_i/ρ, the server's model
    shifted by the site's dual variable.
    """

    step: StepKind
    rho: Array | None  # It has an entry for each parameter. None lets the site choose it.
    _: KW_ONLY
    consensus: Array | None = None  # This is the server's model x_0, if it is not the anchor.
    start: Array | None = None  # The solve begins here, or else at the site's last solution.
    options: StepOptions = field(default_factory=StepOptions)

    @property
    def anchor(self) -> Array:
        """This is the point towards which ADMM's quadratic penalty pulls the site's solution.

        It is x_0 − λ_i/ρ: the server's model, less the site's dual variable over the penalty's
        weight.
        """
        return self.point

    @property
    def center(self) -> Array:
        return self.point if self.consensus is None else self.consensus


@dataclass
class ProximalRequest(SubproblemRequest):
    """Asks a site for its step of ADMM, which minimises its loss plus a quadratic penalty.

    As in the paper's Algorithm 1, the site either solves exactly, or updates its last solution by a
    linear prediction (the predictor) and then by Newton steps (the correctors).
    """

    name = "proximal"
    wants_gradient: bool = False  # The test of convergence needs the gradient at x_0.
    wants_coefficients: bool = False  # A site with split features sends these at the run's end.


@dataclass
class SecantRequest(SubproblemRequest):
    """Asks a site for one Newton-like step from the server's model, and its gradient's change.

    The step is the paper's predictor, towards the minimum of the site's loss plus ADMM's penalty.
    The step and the change of the gradient along it are a secant pair, from which the server's
    quasi-Newton method learns the site's curvature.
    """

    name = "secant"
    ceiling: float | None = None  # If the loss is above this, the site sends no derivatives.
    vectors: Array | None = None  # The site multiplies these concatenated vectors by its Hessian.
    single_precision: bool = False  # The site may round the reply's `approximate` fields.


@dataclass
class SensitivityRequest(SubproblemRequest):
    """Asks a site to minimise its loss plus ADMM's penalty within its constraints.

    The site also reports the solution's derivative by the anchor, the point on which the penalty is
    centred, so that the server can take Newton steps. That is a symmetric matrix. A request takes
    `entries` values of its upper triangle, from `first_entry` on, so that a large one can be sent
    over several rounds.
    """

    name = "sensitivity"
    entries: int
    first_entry: int = 0
    barrier: float = 0.0  # This is the weight of a logarithmic barrier on the inequalities.
    scales: Array | None = None  # These are the parameters' orders of magnitude.


@dataclass
class PredictionRequest(SubproblemRequest):
    """Asks a site how the solution of its last subproblem moves, as its parameters have changed.

    That begins a warm start. The site answers to first order, and sends no derivatives.
    """

    name = "prediction"


@dataclass
class KroneckerRequest(Request):
    """Asks a site that trains a network with a `SiteOptimizer` for one pass over its data.

    If the step length `radius` is positive, the site takes a preconditioned step after each batch,
    and reports how the model has changed. If it is zero, the site leaves the model as it is. The
    other fields ask for the gradient, and for a summary of each layer's curvature.
    """

    name = "kronecker"
    radius: float  # This is the length of the site's first step, for each unit of its mean loss.
    wants_gradient: bool
    wants_sketches: bool  # The site is to send low-rank sketches of each layer's curvature.
    has_negative_loss: bool = False  # Some site's loss has been negative, so it is no scale.
    # These are the indices of the buffers to send, as a list in JSON. None lets the site choose.
    buffers: str | None = None
