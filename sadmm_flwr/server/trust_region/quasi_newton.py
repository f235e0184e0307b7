"""The default method learns an approximation B_i of each site's Hessian, with no matrix sent.

ADMM's server treats site i's loss J_i as a quadratic with the curvature ρ_i. This method uses B_i
instead, and sends the dual that B_i predicts after a step s: λ_i = −(∇J_i + B_i s). If B_i is
wrong, the site's step on its subproblem moves away from the server's model x_0. That move and the
change of the gradient along it are a secant pair, which improves B_i as in a quasi-Newton method.

Each request also carries probes: vectors that the site multiplies by its Hessian, for more pairs.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.client.switch import switch
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.precision import BFLOAT16_BITS, FLOAT32_BITS, rounded
from sadmm_flwr.protocol.replies import LossTraits, ProductsReply, SecantReply
from sadmm_flwr.protocol.requests import ProductsRequest, Request, SecantRequest, StepKind
from sadmm_flwr.server.method import Answer, Record, replies_of, row_of
from sadmm_flwr.server.penalties import ElasticNet, Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.dense_memory import DenseMemory, MatrixWarmStart
from sadmm_flwr.server.trust_region.descent import DescentState
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation
from sadmm_flwr.server.trust_region.hessian import HessianSource, convexified
from sadmm_flwr.server.trust_region.limited_memory import BfgsMatrices, LimitedMemory
from sadmm_flwr.server.trust_region.second_order_check import PROBES_A_ROUND, SecondOrderCheck
from sadmm_flwr.server.trust_region.step_control import StepControl

# A run that may be separated or ill-conditioned gets a second-order check after this many steps.
_STEPS_BETWEEN_CHECKS = 12
# A convex problem gets extra probes once it has taken a number of steps that lies in this range.
_FEWEST_STEPS_BEFORE_PROBES = 4
_USUAL_STEPS_BEFORE_PROBES = 10
_MOST_STEPS_BEFORE_PROBES = 20
# Up to this many parameters, probes in half precision cost more rounds than they save bytes.
_HALF_PRECISION_FROM = 64
# A limited memory predicts only a part of what is left to gain. So the predicted decrease must fall
# to this share of a negligible one before a second-order check begins.
_LIMITED_MEMORY_MARGIN = 0.02
# The sites' ρ_i add up to at least this share of the pooled Hessian's diagonal.
_LEAST_RHO = 1e-3


@dataclass
class SiteModels:
    """Holds the server's approximation of each site's Hessian, and what it sends the sites next.

    That is the dual (minus the gradient) that it predicts for each site at the next point, and the
    vectors that the sites are to multiply by their Hessians.
    """

    memory: DenseMemory | LimitedMemory
    duals: Array  # the λ_i that the models predict at the trial point, with a row for each site
    distances: Array  # each site's last ‖x_i − x_0‖, for a switch radius that the user has set
    # These are the next probes, one after the other. The last is the step to the trial point.
    probes: Array | None = None


@dataclass
class QuasiNewton(HessianSource):
    """Computes trust-region steps from learned approximations of the sites' Hessians.

    It learns them from how each site's gradient changes along steps, so no matrix is sent.
    """

    label = "learned"

    models: SiteModels | None = None  # None until the first point has been evaluated
    proposals: int = 0  # the number of steps proposed so far
    working_set: bool = False  # The parameters are a working set of a larger model.
    warm_start: MatrixWarmStart | None = None  # from the last working set, until `models` exist

    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        control: StepControl | None,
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
        if self.warm_start is not None:  # Least is known of the parameters that have just joined.
            generator = np.random.default_rng(self.proposals)
            probes = rounded(generator.normal(size=(PROBES_A_ROUND, trial.size)), BFLOAT16_BITS)
            probes[:, self.warm_start.indices] = 0.0
            request.vectors = probes.ravel()
        if control is None or (models := self.models) is None:
            return request
        sites, traits = list(control.accepted.losses), control.accepted.traits
        if (row := row_of(site, sites)) is None:
            return request
        request.rho = (control.damping + _LEAST_RHO) * control.scale / len(sites)
        request.vectors = models.probes
        if _tolerates_rounding(models, traits):
            # The server keeps the very numbers that the site gets, so the secant pairs stay true.
            request.rho = rounded(request.rho, BFLOAT16_BITS)
            request.single_precision = True
            bits = (
                BFLOAT16_BITS
                if traits.convex and trial.size > _HALF_PRECISION_FROM
                else FLOAT32_BITS
            )
            if models.probes is not None:
                request.vectors = rounded(models.probes, bits)
        request.point = trial - models.duals[row] / request.rho
        request.consensus = trial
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

    def pool(
        self, x: Array, answers: dict[str, Answer], penalty: Penalty
    ) -> PooledEvaluation | None:
        if (replies := replies_of(SecantReply, answers)) is None:
            return None
        losses = {site: reply.loss for site, reply in zip(answers, replies, strict=True)}
        gradients = np.array([reply.gradient for reply in replies])
        return PooledEvaluation(
            point=x,
            objective=math.fsum(losses.values()) + penalty.value(x),
            gradient=gradients.sum(axis=0),
            gradient_magnitudes=np.abs(gradients).sum(axis=0),
            diagonal=np.array([reply.curvature for reply in replies]).sum(axis=0),
            losses=losses,
            derivatives=gradients,
            traits=LossTraits.of(replies),
        )

    def for_next_working_set(self, old: Array, new: Array) -> "QuasiNewton":
        """Return the Hessian approximation to start from when a lasso fit turns to a new subset.

        `old` and `new` are the indices of the parameters that it fits before and after the change.
        What dense matrices have learned about those in both sets is kept.
        """
        warm_start = None
        if self.models is not None and isinstance(self.models.memory, DenseMemory):
            warm_start = self.models.memory.warm_start(old, new)
        return QuasiNewton(proposals=self.proposals, working_set=True, warm_start=warm_start)

    def reset(self) -> None:
        self.models = None

    def return_to(self, accepted: PooledEvaluation) -> None:
        if self.models is not None:
            self.models.duals = -accepted.derivatives
            self.models.probes = None

    def update(
        self,
        answers: dict[str, Answer],
        tried: PooledEvaluation,
        control: StepControl,
        improved: bool,
    ) -> None:
        replies = replies_of(SecantReply, answers)
        assert replies is not None  # `tried` was pooled from them.
        diagonals = np.array([reply.curvature for reply in replies])
        moves = np.array([reply.point for reply in replies]) - tried.point
        distances = np.linalg.norm(moves, axis=1)
        if self.models is None:
            self.models = SiteModels(self._new_memory(diagonals), -tried.derivatives, distances)
            self.warm_start = None
        elif improved and isinstance(self.models.memory, LimitedMemory):
            self.models.memory.diagonals = diagonals
        elif improved and (tried.traits.layered or tried.traits.separable):
            assert isinstance(self.models.memory, DenseMemory)
            self.models.memory.rescale(diagonals, _least_rho(control))
        self.models.distances = distances
        self.update_from_probes(answers, control)
        _learn_secant_pairs(self.models.memory, answers, moves, control.scale, tried.traits)

    def _new_memory(self, diagonals: Array) -> DenseMemory | LimitedMemory:
        """Start each site's Hessian approximation from the diagonal that it has reported.

        They are dense matrices if the server can afford those, and otherwise limited-memory BFGS.
        """
        sites, size = diagonals.shape
        if DenseMemory.is_affordable(sites, size, self.working_set):
            return DenseMemory.begin(diagonals, self.warm_start)
        return LimitedMemory.begin(diagonals)

    def update_from_probes(self, answers: dict[str, Answer], control: StepControl) -> None:
        request = next(iter(answers.values())).request
        probes = request.vectors if isinstance(request, SecantRequest | ProductsRequest) else None
        reported = [
            answer.reply.products if isinstance(answer.reply, SecantReply | ProductsReply) else None
            for answer in answers.values()
        ]
        if self.models is None or probes is None or any(each is None for each in reported):
            return
        scale = control.scale
        probes = probes.reshape(-1, scale.size)
        products = np.array(reported).reshape(len(answers), *probes.shape)
        self.models.memory.update_with_probes(probes, products, scale, control.accepted.traits)
        curvatures = (products.sum(axis=0) * probes).sum(axis=1)
        self.concave |= bool((curvatures < -1e-9 * (probes**2 @ scale)).any())

    def propose(self, control: StepControl, penalty: Penalty) -> Array:
        base = control.base
        if (models := self.models) is None:
            return base.point
        matrices = _current_matrices(models, control, penalty)
        if isinstance(matrices, BfgsMatrices):
            trial = control.next_trial(penalty, matrices)
        else:
            trial = control.next_trial(penalty, convexified(matrices.pooled(), control, penalty))
        move = trial - base.point
        models.duals = -(base.derivatives + matrices.site_products(move))
        models.probes = move
        self.proposals += 1
        # Beside the whole model's vectors, a working set's probes cost next to nothing.
        probes_are_due = self.working_set or self.proposals > _steps_before_probes(base, models)
        if base.traits.convex and probes_are_due:
            flat = self._flat_directions(PROBES_A_ROUND - 1, matrices, control, penalty)
            if base.traits.quadratic and isinstance(models.memory, LimitedMemory):
                flat = list(models.memory.conjugate_directions(np.array([move, *flat[1:]])))
            models.probes = np.concatenate([*flat, move])
        return trial

    def _flat_directions(
        self,
        count: int,
        matrices: DenseMemory | BfgsMatrices,
        control: StepControl,
        penalty: Penalty,
    ) -> list[Array]:
        """Return up to `count` random directions in which the approximate Hessian is nearly flat.

        The sites are asked to multiply them by their true Hessians, because an error in the
        approximation matters most there.
        """
        accepted = control.accepted
        units = np.sqrt(control.scale)
        moving, penalty_curvature = penalty.face(accepted.point, accepted.gradient, control.scale)
        random = np.random.default_rng(self.proposals).normal(size=(count, moving.sum()))
        flat = matrices.favor_low_curvature(random, moving, units, penalty_curvature)
        directions = np.zeros((min(random.shape), units.size))
        directions[:, moving] = flat[: len(directions)]
        return [direction / norm(direction) / units for direction in directions]

    def wants_check(
        self, candidate: Candidate, stationary: bool, predicted: float, steps: int
    ) -> bool:
        # A check costs rounds, so it waits until the approximation predicts no further decrease.
        limited = self.models is not None and isinstance(self.models.memory, LimitedMemory)
        if stationary and predicted <= (_LIMITED_MEMORY_MARGIN if limited else 1.0):
            return True
        may_be_ill_conditioned = stationary and not (limited and candidate.traits.convex)
        may_be_separated = candidate.traits.separable and bool(candidate.unpenalized.all())
        return (may_be_ill_conditioned or may_be_separated) and steps >= _STEPS_BETWEEN_CHECKS

    def begin_check(
        self, candidate: Candidate, trial: Array, control: StepControl, penalty: Penalty, tol: float
    ) -> SecondOrderCheck:
        flat = []
        if self.models is not None and isinstance(self.models.memory, DenseMemory):
            flat = self._flat_directions(PROBES_A_ROUND // 2, self.models.memory, control, penalty)
        return SecondOrderCheck.begin(candidate, [trial - candidate.x, *flat])


@dataclass
class QuasiNewtonState(DescentState):
    """Holds all that the default method keeps between rounds."""

    hessian: QuasiNewton = field(default_factory=QuasiNewton)


def _current_matrices(
    models: SiteModels, control: StepControl, penalty: Penalty
) -> DenseMemory | BfgsMatrices:
    """Return the approximations of the sites' Hessians, from which the next step is computed.

    Dense ones are stored as they are. Limited-memory BFGS ones are built from the stored steps and
    changes of the gradient, after the curvature of any ridge penalty is noted.
    """
    if isinstance(models.memory, DenseMemory):
        return models.memory
    if type(penalty) is ElasticNet and control.base.traits.convex:
        models.memory.ridge = 2 * penalty.l2
    return models.memory.approximation(_least_rho(control))


def _steps_before_probes(base: PooledEvaluation, models: SiteModels) -> int:
    """Return how many steps to take before the sites are asked for extra Hessian-vector products.

    Products are wasted while the Hessian still changes, and those of a large model cost the most.
    """
    if not base.traits.quadratic:
        return min(max(base.point.size // 9, _USUAL_STEPS_BEFORE_PROBES), _MOST_STEPS_BEFORE_PROBES)
    if isinstance(models.memory, DenseMemory):
        return _USUAL_STEPS_BEFORE_PROBES
    return _FEWEST_STEPS_BEFORE_PROBES


def _tolerates_rounding(models: SiteModels, traits: LossTraits) -> bool:
    """Return whether the vectors that teach the sites' Hessians may be sent rounded, to save bytes.

    They may, except for dense Hessian approximations in two cases. For a quadratic loss, unrounded
    vectors recover the exact Hessian. For a non-convex loss, the path of the iterates is sensitive
    to rounding.
    """
    if isinstance(models.memory, LimitedMemory):
        return True
    return traits.convex and not traits.quadratic


def _learn_secant_pairs(
    memory: DenseMemory | LimitedMemory,
    answers: dict[str, Answer],
    moves: Array,
    scale: Array,
    traits: LossTraits,
) -> None:
    """Improve each site's Hessian approximation by a quasi-Newton update from its last step.

    The site's row of `moves` is its step away from the server's model. The change of its gradient
    along that step is in its reply, or follows from it.
    """
    changes = []
    for answer in answers.values():
        request, reply = answer.request, answer.reply
        assert isinstance(request, SecantRequest) and isinstance(reply, SecantReply)
        reported = reply.gradient_change
        changes.append(reply.implied_change(request) if reported is None else reported)
    memory.update(moves, np.array(changes), scale, traits)


def _least_rho(control: StepControl) -> Array:
    """Return the smallest weight ρ that a site's proximal term gets, for each parameter.

    It also serves as a floor under the diagonal of the site's Hessian approximation.
    """
    return _LEAST_RHO * control.scale / len(control.accepted.losses)
