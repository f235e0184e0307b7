"""Begins a run as if the sites had no constraints, so that inactive ones cost no rounds.

A minimum that breaks no constraint is also a minimum under them. The sites report at every point
whether it breaks theirs, and another method takes over once the points keep doing so.
"""

from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.requests import ClosingRequest
from sadmm_flwr.server.method import Answer, Record, Situation
from sadmm_flwr.server.trust_region.descent import Descent, Feasibility

# The descent may spend this many rounds in a row outside the constraints. It gets more while its
# decreases are shrinking, because it may then well end inside.
_MOST_ROUNDS_OUTSIDE = 4
_MOST_ROUNDS_OUTSIDE_WHILE_SETTLING = 12
_VALID_IF_FEASIBLE = ("converged", "settled", "ill_conditioned")  # statuses


class TrustRegion(Descent):
    """Runs the trust-region method as if the sites had no constraints, for as long as that works.

    If its points keep breaking a constraint, it passes the run on to a method that respects them.
    """

    @property
    def _known(self) -> Feasibility:
        return self.state.feasibility

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        replies = [answer.reply for answer in answers.values()]
        violations = [reply.violation for reply in replies if reply.sender.constrained]
        if not violations:  # No site has constraints, or those that had some have left.
            self.state.feasibility = Feasibility()
            return super().step(answers, complete)
        before = self.current()
        if self._known.last_feasible is None:
            self._known.last_feasible = before
            self._known.is_feasible = False
        if None in violations:  # A site's loss means nothing without its constraints.
            self.handover = Situation.CONSTRAINTS_MATTER
            return {"update": "restart"}
        asked = next(iter(answers.values())).request.center
        record = super().step(answers, complete)
        self._track_feasibility(before, asked, violated=any(violations))
        if self.verdict is None:
            if not self._is_unlikely_to_return(record):
                return record
        elif self._known.is_feasible and self.verdict.status in _VALID_IF_FEASIBLE:
            return record
        self.verdict = None
        self.handover = Situation.CONSTRAINTS_MATTER
        return record | {"update": "restart"}

    def _track_feasibility(self, before: Array, asked: Array, violated: bool) -> None:
        """Note whether the current model meets the sites' constraints, and keep the last that did.

        `before` is the model before this round. The sites were asked about the point `asked`, and
        `violated` says that it broke a constraint. Such rounds in a row are counted.
        """
        if np.array_equal(self.current(), asked):
            self._known.is_feasible = not violated
            if not violated:
                self._known.last_feasible = asked
        elif not np.array_equal(self.current(), before):
            self._known.is_feasible = False  # No site has seen this model yet.
        self._known.rounds_outside = self._known.rounds_outside + 1 if violated else 0

    def _is_unlikely_to_return(self, record: Record) -> bool:
        """Return whether steps that ignore the sites' constraints are unlikely to end within them.

        That is so after too many rounds in a row outside them, or at once if a point outside is
        already being checked for a minimum. A method that respects the constraints should then take
        over. The objective in the round's `record` is remembered, because a run whose decreases are
        shrinking gets more rounds.
        """
        objective, lowest = record.get("objective"), self._known.lowest_objectives
        if objective is not None and objective < min(lowest, default=np.inf):
            lowest = self._known.lowest_objectives = [*lowest[-2:], objective]
        if self._known.rounds_outside and record["update"] == "inspecting":
            return True
        is_settling = len(lowest) == 3 and lowest[1] - lowest[2] < lowest[0] - lowest[1]
        limit = _MOST_ROUNDS_OUTSIDE_WHILE_SETTLING if is_settling else _MOST_ROUNDS_OUTSIDE
        return self._known.rounds_outside >= limit

    def handover_point(self) -> Array:
        last_feasible = self._known.last_feasible
        return self.current() if last_feasible is None else last_feasible

    def closing_request(self, site: str) -> ClosingRequest:
        return ClosingRequest(self.outcome()["parameters"])

    def outcome(self) -> dict[str, Any]:
        if self._known.is_feasible:
            return super().outcome()
        return {"parameters": self._known.last_feasible, "objective": None}
