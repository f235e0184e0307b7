"""What the server asks of a site in a round, and what the site answers.

A field of `Reply` is declared once, by `_quantity`. Screening, the wire and the masked sum follow
from that declaration.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array

EXACT = "exact"
SENSITIVITY = "sensitivity"
LINEARIZED = "linearized"
MODEL = "model"  # loss, gradient and Hessian at the anchor
PROBE = "probe"  # loss and gradient at the anchor, and the Hessian times any `probes`
SURVEY = "survey"  # the orders of magnitude of the parameters and of the loss
RESPONSE = "response"  # more `responses` of the last solution
IDENTIFY = "identify"  # only the site's name


@dataclass
class Request:
    """Asks for argmin J_i(x) + ½ Σ_j rho_j (x_j − anchor_j)², or as `step` says.

    With a `subset`, the other parameters are held at the anchor. Every vector of the request and
    of its reply then covers the subset alone, except `anchor`, `solution` and `full_gradient`.
    """

    anchor: Array
    step: str = SENSITIVITY
    round: int = 0
    run: str | None = None  # a cache of another run is void
    rho: Array | None = None  # None lets the site choose from its own curvature
    proximal_mu: float = 0.0  # rho over the site's rows, for a client with a mean loss
    shift: Array | None = None  # for a client that can start at the anchor and be pulled elsewhere
    consensus: Array | None = None  # x_0, where to report the loss; None is the anchor
    start: Array | None = None  # the site's last iterate, where the method depends on it
    tolerance: float | None = None  # D; None is a share of the residual before the step
    linearization: float | None = None  # μ
    ceiling: float | None = None  # a loss above this makes the derivatives at x_0 useless
    probes: Array | None = None  # vectors, end to end, to multiply by the Hessian at x_0
    ray: Array | None = None  # a direction that may separate the classes
    subset: Array | None = None  # the working set: increasing indices of parameters
    lengths: Array | None = None  # the parameters' natural ones as far as known, and else zero
    barrier: float = 0.0  # the weight of a logarithmic barrier on the site's inequalities
    responses: int = 0  # report this many entries of the solution's derivative by the anchor,
    first_response: int = 0  # from this one on
    native: bool = False  # the site is known to be a `SADMMClient`
    fresh_hessian: bool = False
    dense: bool | None = None  # None decides by size
    exact_on_active_change: bool = False
    adaptive: bool = False  # report the gradient and the curvature at the solution
    secant: bool = False  # step from x_0, and report how the gradient changes on the way
    single_precision: bool = False  # round the quantities that are declared `approximate`
    certify: bool = False  # report the gradient at the consensus
    release: bool = False  # report the private variables
    full_gradient: bool = False  # with a `subset`: report the gradient at x_0 by all parameters

    @property
    def size(self) -> int:
        """The number of parameters that may move."""
        return self.anchor.size if self.subset is None else self.subset.size

    @property
    def center(self) -> Array:
        """x_0, of a request without a subset."""
        return self.anchor if self.consensus is None else self.consensus

    @property
    def whole_center(self) -> Array:
        """x_0, of any request."""
        if self.subset is None or self.consensus is None:
            return self.center
        x = self.anchor.copy()
        x[self.subset] = self.consensus
        return x

    def wanted_responses(self, matrix: Array) -> Array:
        upper = matrix[np.triu_indices(len(matrix))]
        return upper[self.first_response : self.first_response + self.responses]

    def on_subset(self, x: Array, subset: Array, full_gradient: bool = True) -> "Request":
        """This request, written for the parameters `subset`, with the others held as in `x`."""
        anchor = x.copy()
        anchor[subset] = self.anchor
        return replace(self, anchor=anchor, subset=subset, full_gradient=full_gradient)

    def restricted(self) -> "Request":
        """The inverse of `on_subset`: the request as if the subset were all parameters."""
        if self.subset is None:
            return self
        return replace(self, anchor=self.anchor[self.subset], subset=None, full_gradient=False)


class Unit(StrEnum):
    """Quantities of one unit are of comparable size, whatever the scale of the data."""

    LENGTH = "length"
    AVERAGED = "averaged"
    LOSS = "loss"
    FORCE = "force"
    CURVATURE = "curvature"
    CONCAVITY = "concavity"


def _always(request: Request) -> bool:
    return True


def _never(request: Request) -> bool:
    return False


@dataclass(frozen=True)
class Quantity:
    """What is known of a numeric field of `Reply` before it arrives. It must always be finite."""

    unit: Unit | None = None  # None exempts it from the comparison of sizes
    entries: Callable[[Request], int] | None = None  # of an array, if the request fixes them
    nonnegative: bool = False
    approximate: bool = False  # in a secant step, only the Hessian approximation depends on it
    adds_up: bool = False  # the sum over sites is what one site with all rows would report
    # Whether a site that could evaluate its loss owes it, in reply to MODEL or PROBE.
    measured: Callable[[Request], bool] = _never


def _quantity(unit: Unit | None = None, default: Any = None, **facts: Any) -> Any:
    return field(default=default, metadata={"quantity": Quantity(unit, **facts)})


def _vector(unit: Unit, **facts: Any) -> Any:
    """A quantity with an entry for each parameter that may move."""
    return _quantity(unit, entries=lambda request: request.size, **facts)


def _trait(default: bool = False) -> Any:
    """A flag of `Problem` that holds for the sum of the losses if it holds at every site."""
    return field(default=default, metadata={"trait": True})


@dataclass
class Reply:
    """A site's answer. A client that knows nothing of sADMM fills only the first fields."""

    solution: Array = field(
        metadata={"quantity": Quantity(Unit.LENGTH, lambda request: request.anchor.size)}
    )
    rows: int = _quantity(default=1, adds_up=True)
    averaged: Array | None = _quantity(Unit.AVERAGED)  # arrays outside the optimisation
    site: str | None = None
    round: int | None = None
    step: str | None = None
    loss: float | None = _quantity(Unit.LOSS, adds_up=True, measured=_always)
    gradient: Array | None = _vector(Unit.FORCE, adds_up=True, measured=_always)
    consensus_loss: float | None = _quantity(Unit.LOSS)
    consensus_gradient: Array | None = _vector(Unit.FORCE)
    full_gradient: Array | None = _quantity(
        Unit.FORCE,
        entries=lambda request: request.anchor.size,
        adds_up=True,
        measured=lambda request: request.full_gradient,
    )
    # The Hessian's diagonal, by size.
    curvature: Array | None = _vector(
        Unit.CURVATURE,
        nonnegative=True,
        approximate=True,
        adds_up=True,
        measured=lambda request: request.step == PROBE and request.adaptive,
    )
    # Its upper triangle, row by row.
    hessian: Array | None = _quantity(
        Unit.CURVATURE,
        entries=lambda request: request.size * (request.size + 1) // 2,
        adds_up=True,
        measured=lambda request: request.step == MODEL,
    )
    # Its products with the probes.
    products: Array | None = _quantity(
        Unit.CURVATURE,
        entries=lambda request: 0 if request.probes is None else request.probes.size,
        approximate=True,
        adds_up=True,
        measured=lambda request: request.step == PROBE and request.probes is not None,
    )
    # From x_0 to the solution. It is left out where `implied_change` gives it.
    gradient_change: Array | None = _vector(Unit.FORCE, approximate=True)
    # The rows whose fit improves along the ray, and those whose fit worsens.
    gaining: int | None = _quantity(nonnegative=True, adds_up=True)
    losing: int | None = _quantity(nonnegative=True, adds_up=True)
    rho: Array | None = _vector(Unit.CURVATURE)  # only if the site chose it
    # The least multiple of rho that makes the subproblem convex.
    concavity: float | None = _quantity(Unit.CONCAVITY, nonnegative=True)
    epsilon: float | None = _quantity(Unit.FORCE)
    # The largest share of its own terms by which x_0 breaks one of the site's constraints.
    violation: float | None = _quantity(nonnegative=True)
    # Of the loss within the constraints, at the solution; in a survey, the gradient's sizes.
    subgradient: Array | None = _vector(Unit.FORCE)
    # Of the upper triangle of ∂solution/∂anchor, with both measured in 1/√rho.
    responses: Array | None = _quantity(entries=lambda request: request.responses)
    barrier_term: float | None = _quantity()
    drift: Array | None = _vector(Unit.LENGTH)  # ∂solution/∂log(barrier)
    lengths: Array | None = _quantity(entries=lambda request: request.size, nonnegative=True)
    energy: float | None = _quantity(nonnegative=True)  # the loss's change over those lengths
    correctors: int = 0
    qp_solves: int = 0
    fallback: str | None = None  # why an exact solve replaced the sensitivity step
    # The loss at a fixed point, which tells data sets apart.
    fingerprint: float | None = _quantity(adds_up=True)
    quadratic: bool = _trait()
    convex: bool = _trait()
    layered: bool = _trait()
    separable: bool = _trait()
    classifier: bool = _trait()
    smooth: bool = _trait(default=True)
    constrained: bool = False
    convex_set: bool = False  # in a survey: the constraints are known to be convex
    private: bool = False
    released: Array | None = _quantity()
    seconds: float = _quantity(default=0.0, adds_up=True)
    error: str | None = None
    infeasible: bool = False

    @property
    def native(self) -> bool:
        return self.step is not None

    def implied_change(self, request: Request) -> Array:
        """The `gradient_change` of a step that solves its subproblem, or its Newton system."""
        if request.rho is None or self.consensus_gradient is None:
            raise ValueError("only a secant step with a given rho implies a change of the gradient")
        return np.asarray(request.rho * (request.anchor - self.solution) - self.consensus_gradient)

    def restricted(self, request: Request) -> "Reply":
        """The reply to `request.restricted()`."""
        if request.subset is None:
            return self
        return replace(self, solution=self.solution[request.subset])


QUANTITIES: dict[str, Quantity] = {
    each.name: each.metadata["quantity"] for each in fields(Reply) if "quantity" in each.metadata
}
APPROXIMATE = tuple(name for name, quantity in QUANTITIES.items() if quantity.approximate)
TRAITS = tuple(each.name for each in fields(Reply) if "trait" in each.metadata)
