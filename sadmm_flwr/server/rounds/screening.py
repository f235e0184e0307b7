"""Keeps replies that are malformed, or implausibly large, away from the model.

Size alone proves nothing, since a site's data may have any scale. So a reply whose numbers are far
larger than any seen before is rejected, but their size is remembered. If the site's next reply is
about as large, that one is accepted.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.text import quoted
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.quantities import Unit
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.server.rounds import reply_checks
from sadmm_flwr.server.rounds.reply_checks import FieldSize, largest_entry

logger = logging.getLogger(__name__)

_OUTLIER_RATIO = 1e6  # A figure is held back if it is this many times the largest plausible one.
_SIMILARITY = 1e3  # The next reply confirms it if their sizes differ by less than this factor.
# Even a confirmed figure is refused beyond these ratios, which no choice of units for the data
# could explain. Losses and their derivatives scale with the square of the data.
_LARGEST_RATIOS = {Unit.PARAMETER: 1e24, Unit.AVERAGED: 1e24, Unit.CONCAVITY: math.inf}
_LARGEST_SQUARED_RATIO = 1e48
_NEAR_ZERO = 1e-15  # A smaller figure may be the rounding error of a zero, and is then no scale.
_REQUESTS_WITH_RHO = (requests.SubproblemRequest, requests.ConstrainedCurvatureRequest)

Sizes = dict[str, float]  # It maps the name of a `Unit` to the largest absolute value in that unit.


@dataclass
class HeldReply:
    """Remembers the sizes in a site's reply that was rejected as implausibly large.

    If the site's next reply is about as large, its data just have that scale, and that one counts.
    """

    round: int
    sizes: Sizes  # its figures that were too large
    cause: str


@dataclass
class Screen:
    """Rejects replies that are malformed, or far larger than what the sites have sent before."""

    seen: dict[str, Sizes] = field(default_factory=dict)  # by site, its largest accepted figures
    held: dict[str, HeldReply] = field(default_factory=dict)  # by site

    def faults(self, exchanges: Sequence[tuple[str, Request, Reply]]) -> list[str | None]:
        """Check one round's replies, and return for each why it is rejected, or None if it counts.

        Each exchange is a site's name, the request that it was sent, and its reply. A reply is
        rejected if it is malformed, contradicts itself, or is far larger than earlier and other
        sites' replies. The sizes of accepted replies are remembered for later comparisons.
        """
        faults: list[str | None] = []
        well_formed: dict[int, list[FieldSize]] = {}
        for index, (_, request, reply) in enumerate(exchanges):
            sizes = reply_checks.field_sizes(request, reply)
            faults.append(reply_checks.malformation(request, reply, sizes))
            if not faults[index]:
                well_formed[index] = sizes
        by_unit = {index: _largest_by_unit(sizes) for index, sizes in well_formed.items()}
        medians = _lower_medians(list(by_unit.values()))
        seen_anywhere = _maximum(*self.seen.values())
        for index, sizes in well_formed.items():
            site, request, reply = exchanges[index]
            seen_here = self.seen.get(site, {})
            plausible = _maximum(seen_anywhere | seen_here, medians, _explained_by(request, reply))
            fault = self._outlier(site, request.round, sizes, plausible)
            faults[index] = fault or reply_checks.contradiction(request, reply)
            if not faults[index]:
                self.seen[site] = _maximum(seen_here, by_unit[index])
        return faults

    def is_holding(self, site: str, number: int) -> bool:
        """Return whether the site's reply in round `number` was rejected as implausibly large.

        That is provisional, since the site's next reply may show that such a size is normal for it.
        """
        return site in self.held and self.held[site].round == number

    def _outlier(
        self, site: str, number: int, sizes: list[FieldSize], plausible: Sizes
    ) -> str | None:
        """Return why a site's reply in round `number` is rejected as too large, or else None.

        It is rejected if one of its fields' `sizes` far exceeds the `plausible` size for that kind
        of quantity, and is then remembered. If the site's next reply is about as large, that one
        passes, unless no scale of data could explain it. If it is not, a warning about the first is
        logged.
        """
        by_unit = _largest_by_unit(sizes)
        # A plausible size of zero says nothing of the scale, so it counts as one.
        outliers = {
            unit: size
            for unit, size in by_unit.items()
            if size > _OUTLIER_RATIO * (plausible.get(unit, math.inf) or 1)
        }
        previous = self.held.pop(site, None)
        if previous is not None and _confirms(previous, by_unit, outliers):
            outliers = {
                unit: size
                for unit, size in outliers.items()
                if plausible[unit]
                and size > _largest_ratio(unit) * max(plausible[unit], _NEAR_ZERO)
            }
        elif previous is not None:
            message = "Round %d: set aside the reply of site %s: %s"
            logger.warning(message, previous.round, quoted(site), previous.cause)
        if not outliers:
            return None
        unit = next(iter(outliers))
        largest = max((size for size in sizes if size.unit == unit), key=lambda size: size.value)
        self.held[site] = HeldReply(number, outliers, largest.too_large())
        return largest.too_large()


def _confirms(previous: HeldReply, sizes: Sizes, outliers: Sizes) -> bool:
    """Return whether a site's new reply is about as large as its last, which was rejected for size.

    If so, the size is taken to be the scale of the site's data. `sizes` has the new reply's largest
    value for each kind of quantity, such as loss or gradient, and `outliers` has those that are
    implausibly large.
    """
    all_repeat = all(
        1 / _SIMILARITY < previous.sizes.get(unit, 0) / size < _SIMILARITY
        for unit, size in outliers.items()
    )
    return all_repeat and any(
        sizes.get(unit, 0.0) > size / _SIMILARITY for unit, size in previous.sizes.items()
    )


def _largest_ratio(unit: str) -> float:
    """Return the factor by which a value in a reply may at most exceed the size expected of it.

    A site's very large value is normally accepted once the site repeats it, since its data may just
    have that scale. Beyond this factor it never is. `unit` is the kind of value, such as loss or
    gradient.
    """
    return _LARGEST_RATIOS.get(Unit(unit), _LARGEST_SQUARED_RATIO)


def _largest_by_unit(sizes: list[FieldSize]) -> Sizes:
    """Return the largest absolute value in a reply for each kind of quantity, such as gradients.

    `sizes` has the largest value and the kind (`unit`) of each field. Fields of no kind are
    skipped.
    """
    return _maximum(*({size.unit.value: size.value} for size in sizes if size.unit is not None))


def _maximum(*all_sizes: Sizes) -> Sizes:
    """Merge dictionaries from kinds of quantity, such as "loss", to sizes, keeping the largest."""
    merged: Sizes = {}
    for sizes in all_sizes:
        for unit, size in sizes.items():
            merged[unit] = max(size, merged.get(unit, 0.0))
    return merged


def _lower_medians(by_reply: list[Sizes]) -> Sizes:
    """Return the typical size of each kind of quantity, such as the loss, in one round's replies.

    That is the lower median over the replies, against which outliers are judged. A kind that only
    one reply has is left out, since a reply cannot vouch for itself.
    """
    medians = {}
    for unit in map(str, Unit):
        values = sorted(sizes[unit] for sizes in by_reply if unit in sizes)
        if len(values) > 1:
            medians[unit] = values[(len(values) - 1) // 2]
    return medians


def _explained_by(request: Request, reply: Reply) -> Sizes:
    """Return how large a reply's values may be just because the server sent large parameters.

    The result has a size for each kind of quantity, such as parameter, gradient or loss. It keeps
    an honest reply to such a request from being rejected as implausibly large.
    """
    sizes: Sizes = {Unit.CONCAVITY.value: 1.0}
    point_size = largest_entry(request.with_fixed_parameters(request.point))
    if not point_size:
        return sizes
    sizes[Unit.PARAMETER.value] = point_size
    if isinstance(request, _REQUESTS_WITH_RHO) and request.rho is not None:
        sizes[Unit.GRADIENT.value] = largest_entry(request.rho * request.point)
        # Under constraints, a loss may go from rounding error to this in one step.
        if isinstance(request, requests.SensitivityRequest) or reply.sender.constrained:
            farthest = np.maximum(np.abs(request.point), np.abs(request.center))
            sizes[Unit.LOSS.value] = largest_entry(request.rho * farthest**2)
    return sizes
