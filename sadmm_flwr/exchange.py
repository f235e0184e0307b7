"""What the server asks of a site in a round, and what the site answers."""

from dataclasses import dataclass

from sadmm_flwr.arrays import Array

EXACT = "exact"
SENSITIVITY = "sensitivity"
LINEARIZED = "linearized"
MODEL = "model"  # loss, gradient and Hessian at the anchor
PROBE = "probe"  # loss and gradient at the anchor, and the Hessian times a few vectors
IDENTIFY = "identify"  # only the site's name


@dataclass
class Request:
    """Asks for argmin J_i(x) + ½ Σ_j rho_j (x_j − anchor_j)², or as `step` says."""

    anchor: Array
    step: str = SENSITIVITY
    round: int = 0
    run: str | None = None  # a cache of another run is void
    rho: Array | None = None  # None lets the site choose from its own curvature
    proximal_mu: float = 0.0  # rho over the site's rows, for a client with a mean loss
    shift: Array | None = None  # for a client that can start at the anchor and be pulled elsewhere
    consensus: Array | None = None  # where to report the loss; None is the anchor
    start: Array | None = None  # the site's last iterate, where the method depends on it
    tolerance: float | None = None  # D; None is a share of the residual before the step
    linearization: float | None = None  # μ
    ceiling: float | None = None  # a loss above this makes the derivatives at x_0 useless
    probes: Array | None = None  # vectors, end to end, to multiply by the Hessian at x_0
    ray: Array | None = None  # a direction that may separate the classes
    native: bool = False  # the site is known to be a `SADMMClient`
    fresh_hessian: bool = False
    dense: bool | None = None  # None decides by size
    exact_on_active_change: bool = False
    adaptive: bool = False  # report the gradient and the curvature at the solution
    teach: bool = False  # step from x_0, and report how the gradient changes on the way
    certify: bool = False  # report the gradient at the consensus
    release: bool = False  # report the private variables


@dataclass
class Reply:
    """A site's answer. A client that knows nothing of sADMM fills only the first fields."""

    solution: Array
    rows: int = 1
    averaged: Array | None = None  # arrays outside the optimisation, such as counters
    site: str | None = None
    round: int | None = None
    step: str | None = None
    loss: float | None = None
    gradient: Array | None = None
    consensus_loss: float | None = None
    consensus_gradient: Array | None = None
    hessian: Array | None = None  # its upper triangle, row by row
    bend: Array | None = None  # the gradient's change from x_0 to the solution
    products: Array | None = None  # of the Hessian with the probes
    gaining: int | None = None  # rows whose fit improves along the ray
    losing: int | None = None
    rho: Array | None = None  # only if the site chose it
    curvature: Array | None = None  # the Hessian's diagonal
    concavity: float | None = None  # the least multiple of rho that makes the subproblem convex
    epsilon: float | None = None
    correctors: int = 0
    qp_solves: int = 0
    fallback: str | None = None  # why an exact solve replaced the sensitivity step
    fingerprint: float | None = None  # the loss at a fixed point, which tells data sets apart
    quadratic: bool = False  # this and the next four are the problem's own flags
    convex: bool = False
    layered: bool = False
    separable: bool = False
    classifier: bool = False
    constrained: bool = False
    private: bool = False
    released: Array | None = None
    seconds: float = 0.0
    error: str | None = None
    infeasible: bool = False

    @property
    def native(self) -> bool:
        return self.step is not None
