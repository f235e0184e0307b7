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
    """Names a way to solve a subproblem: the one that a site is asked for, or the one it used."""

    EXACT = "exact"  # IPOPT solves it.
    SENSITIVITY = "sensitivity"  # The site takes the predictor, and correctors as needed.
    LINEARIZED = "linearized"  # The site takes the gradient step of linearised ADMM.
    UNCHANGED = "unchanged"  # The subproblem is the last one, so its solution still holds.


@dataclass(frozen=True)
class StepOptions:
    """Holds the settings with which a site takes its sensitivity steps and exact solves."""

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
        """Return the vector of all parameters in which the working set has the values `part`."""
        whole = self.fixed.copy()
        whole[self.indices] = part
        return whole


@dataclass
class Request:
    """Holds the fields that all requests have. Each subclass asks a site for one thing.

    A client that is not a `SADMMClient` sees only `point` and `proximal_mu`, as under FedProx, and
    answers every request by training.
    """

    name: ClassVar[str]

    point: Array  # These are the parameters that the request is about, as a flat vector.
    _: KW_ONLY
    proximal_mu: float = 0.0  # This is FedProx's μ, which is ρ divided by the site's rows.
    working_set: WorkingSet | None = None
    round: int = 0
    run: str | None = None  # This identifies the run, so that a site uses no other run's cache.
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
        """This is the server's model x_0, at which the site reports its loss."""
        return self.point

    def with_fixed_parameters(self, vector: Array) -> Array:
        """Extend a vector for the working set, if there is one, with the fixed parameters."""
        return vector if self.working_set is None else self.working_set.embed(vector)


@dataclass
class IdentityRequest(Request):
    """Asks a site only who it is, when a node might be a known site that has restarted."""

    name = "identity"


@dataclass
class TrainingRequest(Request):
    """Asks a client with its own training loop to train from `point`, as FedProx does."""

    name = "training"
    shift: Array | None = None  # `proximal_term` centres its penalty on `point` plus this.


@dataclass
class GradientRequest(Request):
    """Asks for the loss and its gradient at `point`."""

    name = "gradient"


@dataclass
class HessianRequest(Request):
    """Asks for the loss, its gradient and its Hessian at `point`, for Newton's method."""

    name = "hessian"
    ceiling: float | None = None  # If the loss is above this, the site sends no derivatives.


@dataclass
class ProductsRequest(Request):
    """Asks for the loss and its gradient at `point`, and for the Hessian times some vectors."""

    name = "products"
    vectors: Array  # The vectors are concatenated in one flat array.


@dataclass
class CurvatureRequest(Request):
    """Asks for the loss, its gradient and the Hessian's diagonal at `point`."""

    name = "curvature"


@dataclass
class SeparationRequest(Request):
    """Asks how many rows fit better, and how many worse, if the parameters move along `ray`.

    A ray along which some rows gain and none lose separates the classes, so no optimum exists.
    """

    name = "separation"
    ray: Array


@dataclass
class ConstrainedCurvatureRequest(Request):
    """Asks a site with constraints for its loss, a subgradient and its curvature at its solution.

    `point` is that solution, and `anchor` and `rho` define the subproblem that it solves.
    """

    name = "constrained-curvature"
    anchor: Array
    rho: Array


@dataclass
class ConstrainedProductsRequest(ConstrainedCurvatureRequest):
    """Asks a site with constraints for its Hessian times some vectors, at its own solution.

    Each active constraint counts in that Hessian as a steep quadratic penalty.
    """

    name = "constrained-products"
    vectors: Array  # The vectors are concatenated in one flat array.


@dataclass
class ScalingRequest(Request):
    """Asks for the orders of magnitude of the parameters and of the loss, to choose the first ρ."""

    name = "scaling"
    scales: Array | None = None  # These are the other sites' estimates, with zero for unknown.


@dataclass
class SubproblemRequest(Request):
    """Holds the fields of the requests that ask a site to minimise its loss plus a proximal term.

    The function is J_i(x) + ½ Σ_j ρ_j (x_j − anchor_j)². That is the paper's subproblem (5b), with
    the anchor x_0 − λ_i/ρ as the request's `point`.
    """

    step: StepKind
    rho: Array | None  # It has an entry for each parameter. None lets the site choose it.
    _: KW_ONLY
    consensus: Array | None = None  # This is the server's model x_0, if it is not the anchor.
    start: Array | None = None  # The solve begins here, or else at the site's last solution.
    options: StepOptions = field(default_factory=StepOptions)

    @property
    def anchor(self) -> Array:
        """This is the point x_0 − λ_i/ρ on which the proximal term is centred."""
        return self.point

    @property
    def center(self) -> Array:
        return self.point if self.consensus is None else self.consensus


@dataclass
class ProximalRequest(SubproblemRequest):
    """Asks for a site's step of Algorithm 1: an exact solve, or a predictor and correctors."""

    name = "proximal"
    wants_gradient: bool = False  # The test of convergence needs the gradient at x_0.
    wants_coefficients: bool = False  # A site with split features sends these at the run's end.


@dataclass
class SecantRequest(SubproblemRequest):
    """Asks for the predictor's step from x_0, and for the change of the gradient along it.

    The step and the change are a secant pair, from which the quasi-Newton method learns the site's
    curvature.
    """

    name = "secant"
    ceiling: float | None = None  # If the loss is above this, the site sends no derivatives.
    vectors: Array | None = None  # The site multiplies these concatenated vectors by its Hessian.
    single_precision: bool = False  # The site may round the reply's `approximate` fields.


@dataclass
class SensitivityRequest(SubproblemRequest):
    """Asks for the solution within the site's constraints, and its derivative by the anchor.

    The derivative is a symmetric matrix. A request takes `entries` values of its upper triangle,
    from `first_entry` on, so that a large one can be sent over several rounds.
    """

    name = "sensitivity"
    entries: int
    first_entry: int = 0
    barrier: float = 0.0  # This is the weight of a logarithmic barrier on the inequalities.
    scales: Array | None = None  # These are the parameters' orders of magnitude.


@dataclass
class KroneckerRequest(Request):
    """Asks a site with a `SiteOptimizer` for one pass over its rows.

    With a `radius` the site takes a preconditioned step after each batch, and reports how far the
    model has moved. With a radius of zero it stays at `point`, and reports its gradient.
    """

    name = "kronecker"
    radius: float  # This is the length of the site's first step, for each unit of its mean loss.
    wants_gradient: bool
    wants_sketches: bool  # The site is to send low-rank sketches of each layer's curvature.
