"""What the server can ask of a site. There is one type of request for each purpose.

A request's `name` and fields are a contract between releases. To ask for something new, add a type,
or a field with a default. A default is not sent, so an older site still serves every run that does
not use the addition, and refuses the others by name.
"""

from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import ClassVar

from sadmm_flwr.common.arrays import Array

REQUEST_TYPES: dict[str, type["Request"]] = {}  # by name


class StepKind(StrEnum):
    """How a site is to solve its subproblem, or how it did."""

    EXACT = "exact"  # with IPOPT
    SENSITIVITY = "sensitivity"  # with the predictor, and with correctors as needed
    LINEARIZED = "linearized"  # with the gradient step of linearised ADMM
    UNCHANGED = "unchanged"  # the subproblem is the last one, so its solution still holds


@dataclass(frozen=True)
class StepOptions:
    """The settings with which a site takes its sensitivity steps and exact solves."""

    # The paper's D, the largest error ‖∇L_i‖ that a step may leave. None lets the site choose it.
    tolerance: float | None = None
    linearization: float | None = None  # the curvature μ of linearised ADMM; None estimates it
    fresh_hessian: bool = False  # every step evaluates the Hessian anew, as in the paper
    dense: bool | None = None  # whether the Hessian is stored as a matrix; None decides by size
    exact_on_active_change: bool = False  # IPOPT takes over when other constraints become active
    # The server tunes ρ or accelerates. It then needs more accurate steps, and the gradient and the
    # curvature at their end.
    adaptive: bool = False


@dataclass(frozen=True)
class WorkingSet:
    """Says that only some parameters may move. The vectors of both messages then cover those."""

    indices: Array  # of the parameters that may move, in increasing order
    fixed: Array  # a vector of all parameters, which gives the values of the others
    wants_full_gradient: bool = False  # the site is also to report the gradient by all parameters

    def embed(self, part: Array) -> Array:
        """Return the vector of all parameters in which the working set has the values `part`."""
        whole = self.fixed.copy()
        whole[self.indices] = part
        return whole


@dataclass
class Request:
    """The fields that all requests have.

    A client that is not a `SADMMClient` sees only `point` and `proximal_mu`, as under FedProx, and
    answers every request by training.
    """

    name: ClassVar[str]

    point: Array  # the parameters that the request is about
    _: KW_ONLY
    proximal_mu: float = 0.0  # FedProx's μ, which is ρ divided by the site's number of rows
    working_set: WorkingSet | None = None
    round: int = 0
    run: str | None = None  # names the run, so that a site does not use another run's cache
    first_contact: bool = False  # the site is to say which types of request it knows

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REQUEST_TYPES[cls.name] = cls

    @property
    def size(self) -> int:
        """The number of parameters that may move."""
        return self.point.size

    @property
    def center(self) -> Array:
        """The server's model x_0, at which the site reports its loss."""
        return self.point

    def whole(self, vector: Array) -> Array:
        """Return `vector` with the parameters outside any working set filled in."""
        return vector if self.working_set is None else self.working_set.embed(vector)


@dataclass
class IdentityRequest(Request):
    """Asks a site only who it is, when a node might be a known site that has restarted."""

    name = "identity"


@dataclass
class TrainingRequest(Request):
    """Asks a client with its own training loop to train from `point`, as FedProx does."""

    name = "training"
    shift: Array | None = None  # `proximal_term` pulls the model towards `point` plus this


@dataclass
class GradientRequest(Request):
    """Asks for the loss and its gradient at `point`."""

    name = "gradient"


@dataclass
class HessianRequest(Request):
    """Asks for the loss, its gradient and its Hessian at `point`, for Newton's method."""

    name = "hessian"
    ceiling: float | None = None  # a loss above this rejects the point, so no derivatives are due


@dataclass
class ProductsRequest(Request):
    """Asks for the loss and its gradient at `point`, and for the Hessian times some vectors."""

    name = "products"
    vectors: Array  # one after the other


@dataclass
class CurvatureRequest(Request):
    """Asks for the loss, its gradient and the Hessian's diagonal at `point`."""

    name = "curvature"


@dataclass
class SeparationRequest(Request):
    """Asks how many rows fit better, and how many worse, if the model moves along a ray.

    A ray along which some rows gain and none lose separates the classes, so no optimum exists.
    """

    name = "separation"
    ray: Array


@dataclass
class ConstrainedCurvatureRequest(Request):
    """Asks a site with constraints for a `CurvatureRequest`'s figures at its own solution.

    `point` is that solution, and `anchor` and `rho` define the subproblem that it solves.
    """

    name = "constrained-curvature"
    anchor: Array
    rho: Array


@dataclass
class ConstrainedProductsRequest(ConstrainedCurvatureRequest):
    """Asks for Hessian products at that solution, with a steep penalty for each active limit."""

    name = "constrained-products"
    vectors: Array  # one after the other


@dataclass
class ScalingRequest(Request):
    """Asks for the orders of magnitude of the parameters and of the loss, to choose the first ρ."""

    name = "scaling"
    scales: Array | None = None  # those that other sites have found, with zero for an unknown one


@dataclass
class SubproblemRequest(Request):
    """The fields of the requests for argmin J_i(x) + ½ Σ_j ρ_j (x_j − anchor_j)².

    This is the paper's subproblem (5b), with the anchor x_0 − λ_i/ρ as the request's `point`.
    """

    step: StepKind
    rho: Array | None  # one for each parameter; None lets the site choose it from its curvature
    _: KW_ONLY
    consensus: Array | None = None  # x_0, if it differs from the anchor
    start: Array | None = None  # where the solve begins, if not at the site's last solution
    options: StepOptions = field(default_factory=StepOptions)

    @property
    def anchor(self) -> Array:
        """The point that the proximal term pulls towards."""
        return self.point

    @property
    def center(self) -> Array:
        return self.point if self.consensus is None else self.consensus


@dataclass
class ProximalRequest(SubproblemRequest):
    """Asks for a site's step of Algorithm 1: an exact solve, or a predictor and correctors."""

    name = "proximal"
    wants_gradient: bool = False  # at x_0, for the test of convergence
    wants_coefficients: bool = False  # of a site that holds some of the features, at the run's end


@dataclass
class SecantRequest(SubproblemRequest):
    """Asks for the predictor's step from x_0, and for the change of the gradient along it.

    The step and the change are a secant pair, from which the quasi-Newton collector learns the
    site's curvature.
    """

    name = "secant"
    ceiling: float | None = None  # a loss above this rejects the point, so no derivatives are due
    vectors: Array | None = None  # to multiply by the Hessian at x_0, one after the other
    single_precision: bool = False  # what only the curvature depends on may be rounded


@dataclass
class SensitivityRequest(SubproblemRequest):
    """Asks for the solution within the site's constraints, and its derivative by the anchor.

    The derivative is a symmetric matrix. A request takes `entries` values of its upper triangle,
    from `first_entry` on, so that a large one can be sent over several rounds.
    """

    name = "sensitivity"
    entries: int
    first_entry: int = 0
    barrier: float = 0.0  # the weight of a logarithmic barrier on the site's inequalities
    scales: Array | None = None  # the parameters' orders of magnitude
