"""The default's curvature: a quasi-Newton approximation B_i of each site's Hessian.

Algorithm 1's collector models site i as a quadratic with the curvature ρ_i. This one models it with
B_i, and sends the dual that the model predicts, λ_i = −(∇J_i + B_i s). Where B_i is wrong the
site's predictor moves, and that move with its change of the gradient is a pair that updates B_i.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.client.switch import switch
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.precision import HALF, SINGLE, rounded
from sadmm_flwr.protocol.replies import ProductsReply, SecantReply, Traits
from sadmm_flwr.protocol.requests import ProductsRequest, Request, SecantRequest, StepKind
from sadmm_flwr.server.method import Answer, Record, replies_of, row_of
from sadmm_flwr.server.penalties import ElasticNet, Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.dense_memory import DenseMemory, Inheritance
from sadmm_flwr.server.trust_region.descent import DescentState
from sadmm_flwr.server.trust_region.hessian import Hessian, convexified
from sadmm_flwr.server.trust_region.inspection import PROBES_A_ROUND, Inspection, Place
from sadmm_flwr.server.trust_region.limited_memory import Approximation, LimitedMemory
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.search import Search

_STEPS_TO_SUSPECT = 12
_FEWEST_STEPS_TO_PROBE, _STEPS_TO_PROBE, _MOST_STEPS_TO_PROBE = 4, 10, 20
_MANY_PARAMETERS = 64  # with fewer, coarse probes cost rounds
_LIMITED_PROMISE = 0.02  # a limited memory sees only a part of what is left to gain
_LEAST_RHO = 1e-3  # in units of D over the sites


@dataclass
class SiteModels:
    """The sites' quadratic models. `duals` and `distances` have a row a site."""

    memory: DenseMemory | LimitedMemory
    duals: Array  # λ_i at the trial point
    distances: Array  # ‖x_i − x_0‖, for a switch radius that the user set
    probes: Array | None = None  # end to end; the last is s, which led to the trial point


@dataclass
class QuasiNewton(Hessian):
    label = "learned"

    models: SiteModels | None = None  # None until a point has been measured
    proposals: int = 0
    working_set: bool = False  # the parameters are a few of many
    inheritance: Inheritance | None = None  # until `models` take it over

    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        search: Search | None,
        settings: Settings,
    ) -> Request:
        request = SecantRequest(
            trial,
            StepKind.SENSITIVITY,
            rho=None,
            ceiling=ceiling,
            options=settings.step_options,
            proximal_mu=settings.proximal_mu,
        )
        if self.inheritance is not None:  # the new columns have the most to teach
            generator = np.random.default_rng(self.proposals)
            probes = rounded(generator.normal(size=(PROBES_A_ROUND, trial.size)), HALF)
            probes[:, self.inheritance.places] = 0.0
            request.vectors = probes.ravel()
        if search is None or (models := self.models) is None:
            return request
        sites = list(search.accepted.losses)
        if (row := row_of(site, sites)) is None:
            return request
        request.rho = (search.damping + _LEAST_RHO) * search.scale / len(sites)
        request.vectors = models.probes
        if _tolerates_rounding(models, search.accepted.traits):
            # The site gets these very numbers, so its pairs stay true.
            request.rho, request.single_precision = rounded(request.rho, HALF), True
            bulky = search.accepted.traits.convex and trial.size > _MANY_PARAMETERS
            if models.probes is not None:
                request.vectors = rounded(models.probes, HALF if bulky else SINGLE)
        request.point, request.consensus = trial - models.duals[row] / request.rho, trial
        if settings.switch_radius is not None:
            distance = settings.switch_distance(models.distances, row)
            request.step = switch(distance, settings.switch_radius)
        return request

    def figures(self, trial: Array, answers: dict[str, Answer]) -> Record:
        distances = [norm(answer.reply.point - trial) for answer in answers.values()]
        requests = [a.request for a in answers.values() if isinstance(a.request, SecantRequest)]
        rho = [request.rho for request in requests if request.rho is not None]
        return {
            "primal_residual": norm(np.array(distances)),
            "rho": float(np.mean(rho)) if rho else None,
        }

    def pool(self, x: Array, answers: dict[str, Answer], penalty: Penalty) -> Measurement | None:
        if (replies := replies_of(SecantReply, answers)) is None:
            return None
        losses = {site: reply.loss for site, reply in zip(answers, replies, strict=True)}
        gradients = np.array([reply.gradient for reply in replies])
        return Measurement(
            center=x,
            objective=math.fsum(losses.values()) + penalty.value(x),
            gradient=gradients.sum(axis=0),
            forces=np.abs(gradients).sum(axis=0),
            diagonal=np.array([reply.curvature for reply in replies]).sum(axis=0),
            losses=losses,
            detail=gradients,
            traits=Traits.of(replies),
        )

    def carried(self, old: Array, new: Array) -> "QuasiNewton":
        """To go on with in the working set `new`, after `old`."""
        known = None
        if self.models is not None and isinstance(self.models.memory, DenseMemory):
            known = self.models.memory.bequeathed(old, new)
        return QuasiNewton(proposals=self.proposals, working_set=True, inheritance=known)

    def reset(self) -> None:
        self.models = None

    def return_to(self, accepted: Measurement) -> None:
        if self.models is not None:
            self.models.duals, self.models.probes = -accepted.detail, None

    def update(
        self, answers: dict[str, Answer], tried: Measurement, search: Search, improved: bool
    ) -> None:
        replies = replies_of(SecantReply, answers)
        assert replies is not None  # `tried` was pooled from them
        diagonals = np.array([reply.curvature for reply in replies])
        moves = np.array([reply.point for reply in replies]) - tried.center
        distances = np.linalg.norm(moves, axis=1)
        if self.models is None:
            dense = DenseMemory.suits(len(replies), tried.center.size, self.working_set)
            memory = (
                DenseMemory.begin(diagonals, self.inheritance)
                if dense
                else LimitedMemory.begin(diagonals)
            )
            self.models, self.inheritance = SiteModels(memory, -tried.detail, distances), None
        elif isinstance(self.models.memory, LimitedMemory):
            if improved:
                self.models.memory.diagonals = diagonals
        elif improved and (tried.traits.layered or tried.traits.separable):
            self.models.memory.rescale(diagonals, _least_rho(search))
        self.models.distances = distances
        self.update_from_probes(answers, search)
        _learn_secant_pairs(self.models.memory, answers, moves, search.scale, tried.traits)

    def update_from_probes(self, answers: dict[str, Answer], search: Search) -> None:
        request = next(iter(answers.values())).request
        probes = request.vectors if isinstance(request, SecantRequest | ProductsRequest) else None
        reported = [
            answer.reply.products if isinstance(answer.reply, SecantReply | ProductsReply) else None
            for answer in answers.values()
        ]
        if self.models is None or probes is None or any(each is None for each in reported):
            return
        probes = probes.reshape(-1, search.scale.size)
        products = np.array(reported).reshape(len(answers), *probes.shape)
        self.models.memory.update_all(probes, products, search.scale, search.accepted.traits)
        curvatures = (products.sum(axis=0) * probes).sum(axis=1)
        self.concave |= bool((curvatures < -1e-9 * (probes**2 @ search.scale)).any())

    def propose(self, search: Search, penalty: Penalty) -> Array:
        if (models := self.models) is None:
            return search.base.center
        base = search.base
        matrices = self._matrices(models, search, penalty)
        if isinstance(matrices, Approximation):
            trial = search.step(penalty, matrices)
        else:
            trial = search.step(penalty, convexified(matrices.pooled(), search, penalty))
        move = trial - base.center
        models.duals, models.probes = -(base.detail + matrices.times(move)), move
        self.proposals += 1
        # Beside the whole model's vectors, a working set's probes cost next to nothing.
        due = self.working_set or self.proposals > _steps_before_probes(base, models)
        if base.traits.convex and due:
            flat = self._flat_directions(PROBES_A_ROUND - 1, matrices, search, penalty)
            if base.traits.quadratic and isinstance(models.memory, LimitedMemory):
                flat = list(models.memory.unexplored(np.array([move, *flat[1:]])))
            models.probes = np.concatenate([*flat, move])
        return trial

    def _matrices(
        self, models: SiteModels, search: Search, penalty: Penalty
    ) -> DenseMemory | Approximation:
        if isinstance(models.memory, LimitedMemory):
            if type(penalty) is ElasticNet and search.base.traits.convex:
                models.memory.ridge = 2 * penalty.l2
            return models.memory.approximation(_least_rho(search))
        return models.memory

    def _flat_directions(
        self, count: int, matrices: DenseMemory | Approximation, search: Search, penalty: Penalty
    ) -> list[Array]:
        """Random directions that favour low curvature, where an error in B matters most."""
        at, units = search.accepted, np.sqrt(search.scale)
        moving, curvature = penalty.face(at.center, at.gradient, search.scale)
        mixtures = np.random.default_rng(self.proposals).normal(size=(count, moving.sum()))
        directions = np.zeros((min(mixtures.shape), units.size))
        weighted = matrices.flattened(mixtures, moving, units, curvature)
        directions[:, moving] = weighted[: len(directions)]
        return [direction / norm(direction) / units for direction in directions]

    def wants_inspection(self, place: Place, stationary: bool, promise: float, steps: int) -> bool:
        """An inspection costs rounds, so it waits until the approximation promises nothing more."""
        limited = self.models is not None and isinstance(self.models.memory, LimitedMemory)
        if stationary and promise <= (_LIMITED_PROMISE if limited else 1.0):
            return True
        # Slow progress may mean separation, or a problem that is too ill-conditioned.
        suspect = stationary and not (limited and place.traits.convex)
        suspect |= place.traits.separable and bool(place.unpenalized.all())
        return suspect and steps >= _STEPS_TO_SUSPECT

    def inspect(
        self, place: Place, trial: Array, search: Search, penalty: Penalty, tol: float
    ) -> Inspection:
        flat = []
        if self.models is not None and isinstance(self.models.memory, DenseMemory):
            flat = self._flat_directions(PROBES_A_ROUND // 2, self.models.memory, search, penalty)
        return Inspection.open(place, [trial - place.x, *flat])


@dataclass
class QuasiNewtonState(DescentState):
    """The state of the default method."""

    hessian: QuasiNewton = field(default_factory=QuasiNewton)


def _steps_before_probes(base: Measurement, models: SiteModels) -> int:
    """Products are wasted while the Hessian still changes, and a large model's cost the most."""
    if base.traits.quadratic:
        return _STEPS_TO_PROBE if isinstance(models.memory, DenseMemory) else _FEWEST_STEPS_TO_PROBE
    return min(max(base.center.size // 9, _STEPS_TO_PROBE), _MOST_STEPS_TO_PROBE)


def _tolerates_rounding(models: SiteModels, traits: Traits) -> bool:
    """Exact pairs give a quadratic its exact Hessian. A non-convex path is sensitive to them."""
    if isinstance(models.memory, LimitedMemory):
        return True
    return traits.convex and not traits.quadratic


def _learn_secant_pairs(
    memory: DenseMemory | LimitedMemory,
    answers: dict[str, Answer],
    moves: Array,
    scale: Array,
    traits: Traits,
) -> None:
    """Update each site's B_i with its predictor's move, and the change of its gradient along it."""
    changes = []
    for answer in answers.values():
        request, reply = answer.request, answer.reply
        assert isinstance(request, SecantRequest) and isinstance(reply, SecantReply)
        reported = reply.gradient_change
        changes.append(reply.implied_change(request) if reported is None else reported)
    memory.update(moves, np.array(changes), scale, traits)


def _least_rho(search: Search) -> Array:
    return _LEAST_RHO * search.scale / len(search.accepted.losses)
