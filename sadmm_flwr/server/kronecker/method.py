"""Trains a network whose sites work batch by batch, by steps scaled with its curvature.

Such a site has a `SiteOptimizer` in its own loop, or is a `SADMMClient` with a ReLU network.

Sites whose data are alike take a step after each batch, and the server averages their changes to
the model. Unlike sites would drift apart, so they only report their gradients, and the server takes
one step with their pooled curvature. Either way the server adds Nesterov's momentum, and the steps
shrink towards the end of the run. This is not ADMM, and it has no test for an optimum.

How unlike the sites are is measured by their skew: the share of the variance of the gradients by
the model's outputs that lies between the sites. A block is one layer's weights and bias. Its
curvature is approximated by a Kronecker product, which gives the method its name.
"""

import json
import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.client.kronecker.local_pass import SITE_RADIUS
from sadmm_flwr.client.kronecker.preconditioner import (
    DAMPING,
    BlockInverse,
    StepBounds,
    largest_changes,
    step_sizes,
)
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
from sadmm_flwr.server.kronecker.step_control import StepControl
from sadmm_flwr.server.method import Answer, Method, Record, replies_of, site_order
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings

logger = logging.getLogger(__name__)

# These were tuned on seed 0 of `simulations.own_loops`, whose rows no other seed has.
_SERVER_RADIUS = 0.12  # This is the server's first step length, for each unit of the mean loss.
_MOMENTUM = 0.7
_LARGEST_SKEW = 0.3  # Sites take steps while their skew is below this times the run's share left.

_SITES_FOR_SKEW = 5  # Fewer sites may be alike by chance.
_SKEW_TO_WARN = 0.1  # Above this skew, a model with BatchNorm gets a warning.
_HALF_LIFE = 8  # The steps halve over this many rounds, if the number of rounds is unknown.
_KEPT_BYTES = 1 << 30  # This limits the memory for replies that stand in for absent sites.


@dataclass
class KroneckerState:
    """Holds what the server keeps between rounds when the sites train a network by batches.

    That is the model, its momentum, how much the sites' data differ, and what controls the length
    of the steps. A checkpoint stores it.
    """

    x: Array
    expected_sites: int = 1  # This many nodes were online in the first round.
    velocity: Array | None = None
    subgradient: Array | None = None  # The penalty's next proximal step starts from this.
    skew: float | None = None  # This says how unlike the sites are, from 0 to 1, once known.
    steps: int = 0
    control: StepControl = field(default_factory=StepControl)
    rows: dict[str, int] = field(default_factory=dict)  # This has each site's number of examples.


@dataclass
class _Step:
    """Holds a planned change of the network's weights, before the penalty and momentum are added.

    It also has the step sizes and the inverse curvature that gave the change, since the step for
    the penalty, such as ℓ1, must be scaled in the same way.
    """

    moves: list[Array]  # These are to be subtracted from the blocks' weights.
    sizes: list[float]
    inverses: list[BlockInverse]  # This is empty if the sites have not sent their curvature.
    momentum: float


class Kronecker(Method):
    """Trains a network at the server, from the replies of sites that work batch by batch.

    If the sites' data are alike, they train and the server averages their changes. Otherwise they
    report gradients, and the server takes one step. All steps are scaled by each layer's curvature,
    which is approximated by a Kronecker product.
    """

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
        # This holds, by site, the step in which it last sent a gradient, and that reply. It is too
        # large for a checkpoint, so a resumed run gathers it anew.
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
        """Go on from the parameters `x`, after a subclass of the strategy has edited the model."""
        self.state.x = x
        self.state.control.forget_step()
        self.state.control.lowest_loss = None

    def outcome(self) -> dict[str, Any]:
        return {"parameters": self.state.x}

    def advice(self) -> str:
        return "the Kronecker collector has no stopping test; judge the model by its evaluation"

    def _share_left(self, number: int) -> float:
        """Return the share of the run that is left in round `number`, by which steps are shortened.

        If the number of rounds is unknown, this is a factor that falls slowly from 1 towards 0.
        """
        if self.last_round is None:
            return 1 / (1 + (number - 1) / _HALF_LIFE)
        return max(self.last_round - number + 1, 1) / self.last_round

    def _sites_take_steps(self, number: int) -> bool:
        """Return whether the sites' data are alike enough for them to train in round `number`.

        If they are not, or that is not known yet, the server takes the step from their gradients.
        The test gets stricter towards the end of the run.
        """
        skew = self.state.skew
        return skew is not None and skew < _LARGEST_SKEW * self._share_left(number)

    def request(self, site: str | None, number: int) -> Request:
        # Until the skew is known, a site reports both its move and its gradient.
        wants_gradient = not self._sites_take_steps(number)
        moves = self.state.skew is None or not wants_gradient
        control = self.state.control
        return KroneckerRequest(
            self.state.x,
            radius=control.caution * SITE_RADIUS * self._share_left(number) if moves else 0.0,
            wants_gradient=wants_gradient,
            wants_sketches=wants_gradient or self._is_penalized,
            has_negative_loss=control.has_negative_loss,
            buffers=json.dumps(self._structure.buffers),
        )

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        replies = replies_of(KroneckerReply, answers)
        assert replies is not None  # Any other reply has been refused as it was read.
        number = next(iter(answers.values())).request.round
        state.rows |= {site: answer.reply.sender.rows for site, answer in answers.items()}
        figures = {"objective": self._objective(replies) if complete else None}
        return figures | {"update": self._update(dict(zip(answers, replies, strict=True)), number)}

    def _objective(self, replies: list[KroneckerReply]) -> float | None:
        """Return the objective at the current model, or None if some rows' losses are not known."""
        losses = []
        for reply in replies:
            if reply.whole_loss is not None:
                losses.append(reply.whole_loss)
            elif reply.move is None:  # A site that has stood still has evaluated all its rows.
                losses.append(reply.sender.rows * reply.loss)
            else:
                return None
        return math.fsum(losses) + self.penalty.value(self.state.x)

    def _update(self, fresh: dict[str, KroneckerReply], number: int) -> str:
        """Move the model with round `number`'s replies by site, and return the kind of the step."""
        state, replies = self.state, list(fresh.values())
        loss = float(mean_of(replies, "loss"))
        state.control.note_sign(min(reply.loss for reply in replies))
        # The loss of a small sample of sites varies too much to be compared between rounds.
        heard_most = 2 * len(replies) > max(state.expected_sites, len(state.rows))
        if not heard_most and state.control.first_loss is not None:
            state.control.forget_step()
        if (halfway_back := state.control.retreat(state.x, loss)) is not None:
            state.x = halfway_back
            state.velocity = None
            return "rejected"
        if state.skew is None:
            self._measure_skew(fresh)
        if not state.steps and self._remove_offset(replies, loss):
            return "pooled"
        if state.control.first_loss is None:
            state.control.first_loss = loss
        if heard_most:
            self._watch_loss(loss)
        else:
            state.control.forget_step()
        if self._sites_take_steps(number):
            state.control.recover()
            self._take(self._mean_move(replies))
            return "averaged"
        self._take(self._pooled_step(fresh, number))
        return "pooled"

    def _watch_loss(self, loss: float) -> None:
        """Record the mean `loss` before a step, and drop the momentum if it is going uphill."""
        state = self.state
        state.control.before_step(state.x, loss)
        state.control.warn_if_worse(loss, state.steps)
        if state.control.overshoots(loss):
            state.velocity = None

    def _measure_skew(self, fresh: dict[str, KroneckerReply]) -> None:
        """Estimate how much the sites' data differ, from 0 to 1, and store that as `state.skew`.

        It decides whether the sites or the server take the steps. `fresh` holds this round's
        replies by site. In the first rounds nothing is stored while too few sites have answered.
        Warn if the data differ and the model has BatchNorm, which then works badly.
        """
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

    def _remove_offset(self, replies: list[KroneckerReply], loss: float) -> bool:
        """Move only the last layer's bias, if the prediction errors are mostly one common offset.

        That is so for regression targets that are not centred. All layers would otherwise adapt to
        produce the offset, which takes many rounds to undo. For a squared `loss` this step is
        exact, and for an absolute one half of it is. Return whether it was taken.
        """
        outputs = OutputGradients.of(replies)
        index = replies[0].last_layer
        if outputs is None or not replies[0].gives_outputs:
            return False
        if index is None or index not in range(len(self._structure.blocks)):
            return False
        last = self._structure.blocks[index]
        has_bias = len(last.arrays) > 1 and last.rows == outputs.mean.size
        if self.state.control.has_negative_loss or not (has_bias and outputs.are_mostly_offset):
            return False
        self.state.control.before_offset(self.state.x, loss)
        moves: list[Any] = [0.0] * len(self._structure.blocks)
        moves[index] = np.zeros((last.rows, last.columns))
        moves[index][:, -1] = 2 * loss * outputs.mean / outputs.mean_square
        self.state.x = self.state.x - self._layout.vector(moves, float)
        self.state.steps += 1
        return True

    def _mean_move(self, replies: list[KroneckerReply]) -> _Step:
        """Return the step that averages the changes which the sites' training made to the model.

        Each site counts by its number of examples. The step's momentum grows over the first rounds.
        """
        moves = mean_matrices(replies, "move", self._structure.shapes)
        inverses = []
        if self._is_penalized:
            inverses = pooled_inverses(replies, self._structure, DAMPING)
        momentum = min(_MOMENTUM, self.state.steps / (self.state.steps + 3))
        return _Step(moves, mean_of(replies, "step_sizes").tolist(), inverses, momentum)

    def _pooled_step(self, fresh: dict[str, KroneckerReply], number: int) -> _Step:
        """Return the server's step for round `number`: the mean gradient times inverse curvature.

        Both are pooled over this round's replies, `fresh`, and the recent ones of absent sites.
        This also keeps the replies for later rounds, and shortens the steps if the loss has risen.
        """
        state, structure = self.state, self._structure
        replies = self._with_absent_sites(fresh)
        gradients = mean_matrices(replies, "gradient", structure.shapes)
        # Old gradients repeat the last steps as momentum does, so less of it is needed. The steps
        # then get less far in flat directions, which a lower damping makes up for.
        fresh_share = len(fresh) / max(len(replies), state.expected_sites)
        inverses = pooled_inverses(replies, structure, DAMPING * math.sqrt(fresh_share))
        loss = float(mean_of(replies, "loss"))
        directions = [i.precondition(g) for i, g in zip(inverses, gradients, strict=True)]
        whole_directions = directions
        if state.subgradient is not None:  # The step's length must count the penalty in.
            penalties = self._layout.matrices(state.subgradient / self._all_rows())
            gradients = [g + h for g, h in zip(gradients, penalties, strict=True)]
            whole_directions = [i.precondition(g) for i, g in zip(inverses, gradients, strict=True)]
        control = state.control
        if state.velocity is not None:  # The model moves by minus the velocity.
            slope = -float(self._layout.vector(gradients) @ state.velocity)
            if control.stays_uphill(slope):
                state.velocity = None
        control.adapt(loss, is_first=not state.steps)
        radius = control.caution * _SERVER_RADIUS * self._share_left(number)
        limits = largest_changes(self._layout.matrices(state.x))
        bounds = StepBounds(radius * control.length_scale(loss), control.scale(loss), limits)
        sizes = step_sizes(inverses, gradients, whole_directions, bounds, replies[0].last_layer)
        for direction, size in zip(directions, sizes, strict=True):
            direction *= size
        return _Step(directions, sizes, inverses, _MOMENTUM * fresh_share)

    def _with_absent_sites(self, fresh: dict[str, KroneckerReply]) -> list[KroneckerReply]:
        """Return this round's replies, `fresh`, with the recent ones of sites that did not answer.

        The sites' data differ, so a step without some sites' gradients would go astray. The replies
        are therefore kept for later rounds, up to a limit on memory. This is the stochastic average
        gradient of Schmidt, Le Roux and Bach (2017).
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
        """Estimate the number of examples at all sites, which relates a mean loss to the sum.

        A site that has not answered yet is taken to be of average size.
        """
        rows = self.state.rows
        return sum(rows.values()) * max(self.state.expected_sites / len(rows), 1.0)

    def _take(self, step: _Step) -> None:
        """Update the model and its momentum in `state` with the planned change `step`.

        The change is subtracted first. Then comes the proximal step of the penalty, such as ℓ1, if
        there is one, and last Nesterov's momentum.
        """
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
