"""The Kronecker collector: preconditioned steps at the sites, or one at the server.

Sites that are alike take a step after each batch, and the server averages their moves. Unlike sites
would drift apart, so they stay where they are and report their gradients, and the server takes one
step with their pooled curvature. Either way the server adds Nesterov's momentum, and the steps
shrink towards the end of the run. This is not ADMM, and it has no test for an optimum.

How unlike the sites are is measured by their skew: the share of the variance of the gradients by
the model's outputs that lies between the sites. A block is one layer's weights and bias.
"""

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.client.kronecker.local_pass import SITE_RADIUS
from sadmm_flwr.client.kronecker.preconditioner import BlockInverse, largest_changes, step_sizes
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.protocol.replies import KroneckerReply
from sadmm_flwr.protocol.requests import KroneckerRequest, Request
from sadmm_flwr.server.kronecker.matrices import BlockLayout
from sadmm_flwr.server.kronecker.penalty_step import penalty_step
from sadmm_flwr.server.kronecker.pooling import (
    OutputGradients,
    mean_matrices,
    mean_of,
    pooled_inverses,
)
from sadmm_flwr.server.method import Answer, Method, Record, replies_of, site_order
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings

logger = logging.getLogger(__name__)

# These were tuned on seed 0 of `simulations.own_loops`, whose rows no other seed has.
_SERVER_RADIUS = 0.12  # the length of the server's first step, for each unit of the mean loss
_MOMENTUM = 0.7
_LARGEST_SKEW = 0.3  # Sites take steps while their skew is below this times the run's share left.

# The factors on the server's radius after a step that raised the loss, and after one that did not.
_RADIUS_CUT, _RADIUS_RECOVERY = 0.5, 1.1
_LEAST_CAUTION = 0.1  # A loss that is noisy, as with dropout, must not bring the run to a halt.

_SITES_FOR_SKEW = 5  # Fewer sites may be alike by chance.
_SKEW_TO_WARN = 0.1  # Above this skew, a model with BatchNorm gets a warning.
_HALF_LIFE = 8  # the rounds in which the steps halve, if the number of rounds is unknown
_KEPT_BYTES = 1 << 30  # for the last replies of the sites that a round has not heard from


@dataclass
class KroneckerState:
    """Holds the model and the momentum of the Kronecker collector."""

    x: Array
    expected_sites: int = 1  # the number of nodes that were online in the first round
    velocity: Array | None = None
    subgradient: Array | None = None  # of the penalty, from which its next proximal step starts
    skew: float | None = None  # This says how unlike the sites are, from 0 to 1, once known.
    steps: int = 0
    last_loss: float | None = None  # the mean loss before the server's last own step
    caution: float = 1.0  # the share of its radius that the server's step may use
    rows: dict[str, int] = field(default_factory=dict)  # by site


@dataclass
class _Step:
    """Holds a step that lowers the loss alone, with the curvature that the penalty's step needs."""

    moves: list[Array]  # by block, to be subtracted
    sizes: list[float]
    inverses: list[BlockInverse]  # empty if the sites have sent no sketches
    momentum: float


class Kronecker(Method):
    """Trains a network on the replies of sites that use a `SiteOptimizer`."""

    state: KroneckerState

    def __init__(
        self, settings: Settings, penalty: Penalty, structure: Structure, start: Array
    ) -> None:
        self.settings = settings
        self.penalty = penalty
        self.state = KroneckerState(start)
        self._structure = structure
        self._layout = BlockLayout(structure)
        self._is_penalized = not penalty.unpenalized(start.size).all()
        # By site, the step in which it last sent a gradient, and that reply. This is too large for
        # a checkpoint, so a resumed run gathers it anew.
        self._last_gradients: dict[str, tuple[int, KroneckerReply]] = {}

    def begin(self, count: int) -> None:
        self.state.expected_sites = count

    def sites(self) -> list[str]:
        return sorted(self.state.rows, key=site_order)

    def waits(self, native: bool) -> bool:
        return False

    def drop(self, site: str) -> None:
        self.state.rows.pop(site, None)
        self._last_gradients.pop(site, None)

    def current(self) -> Array:
        return self.state.x

    def replace_model(self, x: Array) -> None:
        """Go on from a model that a subclass of the strategy has edited."""
        self.state.x = x

    def outcome(self) -> dict[str, Any]:
        return {"parameters": self.state.x}

    def advice(self) -> str:
        return "the Kronecker collector has no stopping test; judge the model by its evaluation"

    def _share_left(self, number: int) -> float:
        """Return the share of the run that is left in round `number`, by which all steps shrink."""
        if self.last_round is None:
            return 1 / (1 + (number - 1) / _HALF_LIFE)
        return max(self.last_round - number + 1, 1) / self.last_round

    def _sites_take_steps(self, number: int) -> bool:
        """Return whether the sites are known to be so alike that they may take their own steps."""
        skew = self.state.skew
        return skew is not None and skew < _LARGEST_SKEW * self._share_left(number)

    def request(self, site: str | None, number: int) -> Request:
        # Until the skew is known, a site reports both its move and its gradient.
        moves = self.state.skew is None or self._sites_take_steps(number)
        wants_gradient = not self._sites_take_steps(number)
        return KroneckerRequest(
            self.state.x,
            radius=SITE_RADIUS * self._share_left(number) if moves else 0.0,
            wants_gradient=wants_gradient,
            wants_sketches=wants_gradient or self._is_penalized,
        )

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        replies = replies_of(KroneckerReply, answers)
        assert replies is not None  # Any other reply has been refused as it was read.
        number = next(iter(answers.values())).request.round
        state.rows |= {site: answer.reply.sender.rows for site, answer in answers.items()}
        fresh = dict(zip(answers, replies, strict=True))
        if state.skew is None:
            self._measure_skew(fresh)
        if not state.steps and self._remove_offset(replies):
            return {"update": "pooled"}
        record: Record = {"update": "averaged" if self._sites_take_steps(number) else "pooled"}
        if self._sites_take_steps(number):
            step = self._mean_move(replies)
        else:
            # A site that has stood still has evaluated all its rows at the server's model.
            if complete and all(reply.move is None for reply in replies):
                losses = [reply.sender.rows * reply.loss for reply in replies]
                record["objective"] = math.fsum(losses) + self.penalty.value(state.x)
            step = self._pooled_step(fresh, number)
        self._take(step)
        return record

    def _measure_skew(self, fresh: dict[str, KroneckerReply]) -> None:
        """Record how unlike the sites are, once enough of them have answered to tell."""
        state = self.state
        replies = {site: reply for site, (_, reply) in self._last_gradients.items()} | fresh
        has_too_few = len(replies) < min(state.expected_sites, _SITES_FOR_SKEW)
        if has_too_few and state.steps < _SITES_FOR_SKEW:
            return
        outputs = OutputGradients.of(replies.values())
        if outputs is None:
            # To stand still costs alike sites little, and to move costs unlike ones much.
            state.skew = float(len(replies) > 1)
            return
        state.skew = outputs.skew
        if self._structure.has_batch_norm and state.skew > _SKEW_TO_WARN:
            logger.warning(
                "The sites' data differ, so BatchNorm normalises differently at each of them, and "
                "the model suffers; replace it with GroupNorm"
            )

    def _remove_offset(self, replies: list[KroneckerReply]) -> bool:
        """Move only the output bias, if the rows' errors are mostly one common offset.

        That is so for targets that are not centred. All layers would otherwise be bent to produce
        the offset, which takes many rounds to undo. For a squared loss this step is exact.
        Return whether it was taken.
        """
        outputs = OutputGradients.of(replies)
        if outputs is None:
            return False
        last, loss = self._structure.blocks[-1], float(mean_of(replies, "loss"))
        has_bias = len(last.arrays) > 1 and last.rows == outputs.mean.size
        if not (has_bias and loss > 0 and outputs.mean @ outputs.mean > outputs.mean_square / 2):
            return False
        moves: list[Any] = [0.0] * len(self._structure.blocks)
        moves[-1] = np.zeros((last.rows, last.columns))
        moves[-1][:, -1] = 2 * loss * outputs.mean / outputs.mean_square
        self.state.x = self.state.x - self._layout.vector(moves, float)
        self.state.steps += 1
        return True

    def _mean_move(self, replies: list[KroneckerReply]) -> _Step:
        """Return the mean of the changes that the sites' own steps have made to the model."""
        moves = mean_matrices(replies, "move", self._structure.shapes)
        inverses = pooled_inverses(replies, self._structure) if self._is_penalized else []
        momentum = min(_MOMENTUM, self.state.steps / (self.state.steps + 3))
        return _Step(moves, mean_of(replies, "step_sizes").tolist(), inverses, momentum)

    def _pooled_step(self, fresh: dict[str, KroneckerReply], number: int) -> _Step:
        """Return the server's own step in round `number`, from the sites' mean gradient.

        `fresh` holds this round's replies by site. The step is preconditioned by their curvature.
        """
        state, structure = self.state, self._structure
        replies = self._with_absent_sites(fresh)
        gradients = mean_matrices(replies, "gradient", structure.shapes)
        inverses, loss = pooled_inverses(replies, structure), float(mean_of(replies, "loss"))
        directions = [i.flatten(g) for i, g in zip(inverses, gradients, strict=True)]
        whole_directions = directions
        if state.subgradient is not None:  # The step's length must count the penalty in.
            penalties = self._layout.matrices(state.subgradient / self._all_rows())
            gradients = [g + h for g, h in zip(gradients, penalties, strict=True)]
            whole_directions = [i.flatten(g) for i, g in zip(inverses, gradients, strict=True)]
        self._adapt_radius(loss)
        radius = state.caution * _SERVER_RADIUS * self._share_left(number) * abs(loss)
        limits = largest_changes(self._layout.matrices(state.x))
        sizes = step_sizes(inverses, gradients, whole_directions, radius, loss, limits)
        for direction, size in zip(directions, sizes, strict=True):
            direction *= size
        # Old gradients repeat the last steps as momentum does, so less of it is needed.
        fresh_share = len(fresh) / max(len(replies), self.state.expected_sites)
        return _Step(directions, sizes, inverses, _MOMENTUM * math.sqrt(fresh_share))

    def _adapt_radius(self, loss: float) -> None:
        """Shorten the server's steps if the last one raised the loss, and else let them recover."""
        state = self.state
        if state.last_loss is not None:
            factor = _RADIUS_CUT if loss > state.last_loss else _RADIUS_RECOVERY
            state.caution = min(max(factor * state.caution, _LEAST_CAUTION), 1.0)
        state.last_loss = loss if state.steps else None  # The first is of a few rows only.

    def _with_absent_sites(self, fresh: dict[str, KroneckerReply]) -> list[KroneckerReply]:
        """Return this round's replies and the absent sites' recent ones, and keep them for later.

        The sites differ, so a step without some of them would go astray. This is the stochastic
        average gradient of Schmidt, Le Roux and Bach (2017).
        """
        state = self.state
        oldest = state.steps - 2 * math.ceil(len(state.rows) / len(fresh))
        known = self._last_gradients | {site: (state.steps, r) for site, r in fresh.items()}
        recent = [site for site in sorted(known, key=site_order) if known[site][0] >= oldest]
        newest_first = sorted(recent, key=lambda site: -known[site][0])
        room = _KEPT_BYTES // (3 * self._structure.size)
        self._last_gradients = {site: known[site] for site in newest_first[:room]}
        return [known[site][1] for site in recent]

    def _all_rows(self) -> float:
        """Return the rows of all sites, taking those not heard from yet to be of average size."""
        rows = self.state.rows
        return sum(rows.values()) * max(self.state.expected_sites / len(rows), 1.0)

    def _take(self, step: _Step) -> None:
        """Move the model by `step`, then by the penalty's proximal step, and add the momentum."""
        state, layout = self.state, self._layout
        move = layout.vector(step.moves)
        x = state.x - move
        if self._is_penalized:
            sizes = [size / self._all_rows() for size in step.sizes]  # The losses are means.
            start = np.zeros(x.size) if state.subgradient is None else state.subgradient
            x, state.subgradient = penalty_step(
                self.penalty, x, start, layout, step.inverses, sizes
            )
            move = (state.x - x).astype(np.float32)
        if state.velocity is not None:
            move += step.momentum * state.velocity.astype(np.float32, copy=False)
        if self._is_penalized:
            move[x == 0] = 0.0  # Momentum must not undo the exact zeros.
        x -= step.momentum * move
        if self._is_penalized:
            x = self.penalty.nearest_allowed(x)
            layout.copy_ties(x)
        state.x, state.velocity, state.steps = x, move, state.steps + 1
