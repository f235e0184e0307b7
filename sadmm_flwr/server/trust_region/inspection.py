"""The last check before `converged`: is this point a minimum, by the true pooled Hessian?

A small gradient does not show that. It is also small at a saddle, on the slope of a badly
conditioned valley, and far out along a direction that separates the classes.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.precision import SINGLE, rounded
from sadmm_flwr.protocol.replies import GradientReply, ProductsReply, SeparationReply, Traits
from sadmm_flwr.protocol.requests import ProductsRequest, Request, SeparationRequest
from sadmm_flwr.server.trust_region.measurement import ROUNDING, objective_noise

PROBES_A_ROUND = 8
MOST_PROBES = 64
_FLAT = 1e-13  # an eigenvalue below this share of the largest is rounding error
_VISIBLE_RAY = 0.05  # a tenth of a logit in one row


class Kind(StrEnum):
    MINIMUM = "minimum"
    UNFINISHED = "unfinished"  # a Newton step would still gain something
    SADDLE = "saddle"
    UNRESOLVED = "unresolved"  # there is a slope along which the curvature cannot be measured
    RECEDING = "receding"  # the Newton step is long, and gains nothing
    SEPARATED = "separated"


@dataclass
class Place:
    """A point that looks stationary."""

    x: Array
    objective: float
    residual: Array  # of the stationarity condition
    forces: Array  # Σ_i |∇J_i|
    scale: Array  # a positive stand-in for the Hessian's diagonal
    largest_diagonal: Array  # of the run
    moving: Array  # the parameters that the penalty does not pin
    penalty_curvature: Array
    unpenalized: Array
    start: Array
    traits: Traits

    @property
    def units(self) -> Array:
        return np.sqrt(self.scale + self.penalty_curvature)

    @property
    def noise(self) -> float:
        """The rounding error of the objective."""
        return objective_noise(self.objective, norm(self.units * self.x))

    def allowance(self, tol: float) -> float:
        """How much a Newton step may still promise at a point that is right to `tol`."""
        size = norm(self.units * self.x)
        rounding = size + norm(self.units * self.start) + norm(self.forces / self.units)
        return tol**2 * min(abs(self.objective), size**2) + (ROUNDING * rounding) ** 2

    def is_held(self, tol: float) -> bool:
        """Whether the parameters that an inspection leaves out are really at rest."""
        return norm((self.residual / self.units)[~self.moving]) ** 2 <= self.allowance(tol)

    def least_slope(self, tol: float) -> float:
        """The slope, in `units`, below which a direction need not be looked at."""
        size, forces = norm(self.units * self.x), norm(self.forces / self.units)
        spread = min(math.sqrt(abs(self.objective)), size) + forces
        return 1e-6 * max(tol, 1e-7) * spread


@dataclass
class Finding:
    kind: Kind
    step: Array  # Newton's
    gain: float  # twice the decrease that it promises
    doubt: Array | None = None  # a direction without clearly positive curvature, one unit long
    singular: bool = False
    flat_slope: float = 0.0
    ray: Array | None = None  # to be tried on the sites' rows before the finding stands
    ray_tried: bool = False

    def is_far(self, place: Place) -> bool:
        """Whether so much is left to gain that a closer look would be wasted."""
        return self.kind == Kind.UNFINISHED and self.gain > 1e-6 * abs(place.objective)

    def is_rounding_error(self, place: Place, tol: float) -> bool:
        """For a point that no step improves: whether what is left is within `tol` of F."""
        size = norm(place.units * place.x)
        small = self.gain <= tol * min(abs(place.objective), size**2) + (1e-12 * size) ** 2
        weights = np.sqrt(place.largest_diagonal)
        return small and norm(weights * self.step) <= math.sqrt(tol) * norm(weights * place.x)

    def after_ray(self, gaining: int, losing: int) -> "Finding":
        """Given how many rows' fit improves along the ray, and how many rows' worsens."""
        if gaining and not losing:
            return replace(self, kind=Kind.SEPARATED, ray_tried=True)
        receding = gaining and self.kind == Kind.MINIMUM  # rows move, and the loss does not
        return replace(self, kind=Kind.RECEDING if receding else self.kind, ray_tried=True)


def examine(place: Place, basis: Array, hessian: Array, tol: float) -> Finding:
    """`basis` has orthonormal rows in the place's units, and `hessian` is F's between them."""
    units, traits = place.units, place.traits
    if not len(basis):
        return Finding(Kind.MINIMUM, np.zeros(units.size), 0.0)
    values, vectors = np.linalg.eigh(hessian)
    directions, top = vectors.T @ basis, max(np.abs(values).max(), 1.0)
    slopes, flat = directions @ (place.residual / units), np.abs(values) <= _FLAT * top
    lengths = -slopes[~flat] / np.abs(values[~flat])
    step, gain = lengths @ directions[~flat] / units, float(-lengths @ slopes[~flat])
    found = Finding(
        Kind.MINIMUM, step, gain, singular=bool(flat.any()), flat_slope=norm(slopes[flat])
    )
    weights = np.sqrt(place.largest_diagonal)
    size = norm(weights * place.x) + norm(weights * place.start) + norm(place.forces / weights)
    if found.flat_slope > place.least_slope(tol):
        found.kind = Kind.UNRESOLVED
    elif gain > place.allowance(tol):
        found.kind = Kind.UNFINISHED
    elif norm(weights * step) > math.sqrt(tol) * size:
        found.kind = Kind.RECEDING
    if not traits.convex and values[0] < -1e2 * _FLAT * top:
        found.doubt = directions[0] / units
        if values[0] < -math.sqrt(tol) and found.kind != Kind.UNRESOLVED:
            found.kind = Kind.SADDLE
    elif not traits.convex and flat.any() and place.unpenalized.all():
        found.doubt = directions[flat].sum(axis=0) / math.sqrt(flat.sum()) / units
    if traits.separable and not found.is_far(place):
        idle = (directions[flat] @ (units * place.x)) @ directions[flat] / units
        ray = (step + idle) * place.unpenalized
        found.ray = ray if norm(units * ray) > _VISIBLE_RAY else None
    return found


@dataclass
class Inspection:
    """Measures the pooled Hessian at a place from a few products a round.

    Up to `MOST_PROBES` moving parameters it sees every direction, and past that a Krylov space.
    """

    place: Place
    basis: Array  # orthonormal rows, in the place's units
    images: Array
    pending: Array  # the rows that the sites are multiplying now
    ties: int = 1  # x is this many sites' variables, whose sum must stay; 1 for a consensus
    finding: Finding | None = None

    @classmethod
    def open(cls, place: Place, guesses: list[Array], ties: int = 1) -> "Inspection":
        """`guesses` are directions that are likely to matter."""
        none = np.zeros((0, place.x.size))
        inspection = cls(place, none, none, none, ties)
        inspection._extend([place.residual / place.units, *(place.units * g for g in guesses)])
        settled = norm(place.residual / place.units) <= place.least_slope(0.0)
        if not len(inspection.pending) or (
            settled and place.traits.convex and place.traits.quadratic
        ):
            inspection.finding = examine(place, none, none, 0.0)
        return inspection

    def probes(self) -> Array:
        probes = self.pending / self.place.units
        # Any vectors near these span as good a space, and float32 halves their bytes.
        return rounded(probes, SINGLE) if self._is_partial else probes

    @property
    def _is_partial(self) -> bool:
        """Whether it sees only a Krylov space, of a consensus."""
        return self.ties == 1 and int(self.place.moving.sum()) > MOST_PROBES

    def request(self) -> Request:
        """What to ask of every site next, under a consensus."""
        if self.finding is not None:
            assert self.finding.ray is not None  # or the finding would stand
            return SeparationRequest(self.place.x, self.finding.ray)
        return ProductsRequest(self.place.x, self.probes().ravel())

    def _tangent(self, vector: Array) -> Array:
        if self.ties == 1:
            return vector * self.place.moving
        normals, parts = 1 / self.place.units.reshape(self.ties, -1), vector.reshape(self.ties, -1)
        return (parts - normals * (normals * parts).sum(0) / (normals**2).sum(0)).ravel()

    def _extend(self, candidates: list[Array]) -> None:
        generator = np.random.default_rng(len(self.basis))
        random = generator.normal(size=(PROBES_A_ROUND, self.place.x.size))
        known = self.basis
        for candidate in (*candidates, *random):
            if len(known) == min(len(self.basis) + PROBES_A_ROUND, MOST_PROBES):
                break
            rest = candidate
            for _ in range(2):  # one pass loses orthogonality
                rest = self._tangent(rest - (known @ rest) @ known)
            if norm(rest) > 1e-8 * norm(candidate):
                known = np.vstack([known, rest / norm(rest)])
        self.pending = known[len(self.basis) :]

    @property
    def wants_ray(self) -> bool:
        found = self.finding
        return found is not None and found.ray is not None and not found.ray_tried

    def read(self, replies: list[GradientReply], tol: float) -> None:
        """Take the sites' answers to `probes()`, or to the finding's ray."""
        if self.finding is not None:
            counts = [(r.gaining, r.losing) for r in replies if isinstance(r, SeparationReply)]
            gaining, losing = np.sum(counts, axis=0)
            self.finding = self.finding.after_ray(gaining, losing)
            return
        products = np.array([r.products for r in replies if isinstance(r, ProductsReply)])
        products = products.reshape(len(replies), len(self.pending), -1)
        self._absorb(products.sum(axis=0) if self.ties == 1 else np.hstack(list(products)), tol)

    def _orthonormalized(self, rows: Array, images: Array) -> tuple[Array, Array]:
        """Undo what rounding did to the rows' orthogonality, in them and in their images alike."""
        overlaps = rows @ self.basis.T
        rows, images = rows - overlaps @ self.basis, images - overlaps @ self.images
        factor = np.linalg.cholesky(rows @ rows.T)
        return np.linalg.solve(factor, rows), np.linalg.solve(factor, images)

    def _absorb(self, products: Array, tol: float) -> None:
        place = self.place
        images = (products + place.penalty_curvature * self.probes()) / place.units
        images = np.array([self._tangent(row) for row in images]).reshape(images.shape)
        if self._is_partial:
            self.pending, images = self._orthonormalized(self.probes() * place.units, images)
        self.basis = np.vstack([self.basis, self.pending])
        self.images = np.vstack([self.images, images])
        hessian = self.basis @ self.images.T
        found = examine(place, self.basis, (hessian + hessian.T) / 2, tol)
        moved = self.basis @ (place.units * found.step)
        unexplained = place.residual / place.units + moved @ self.images
        self._extend([unexplained, *images])
        # Only convexity rules out a surprise in a direction without a slope.
        tame = place.traits.convex and not (place.traits.separable and place.unpenalized.all())
        enough = tame and norm(unexplained) <= place.least_slope(tol)
        far = place.traits.separable and found.is_far(place)
        if enough or far or not len(self.pending) or found.kind == Kind.SADDLE:
            self.finding = found
