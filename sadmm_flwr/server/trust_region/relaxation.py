"""A run begins as if there were no constraints, so that inactive ones cost nothing.

A minimum that breaks no constraint is also a minimum under them. The sites report at every point
whether it breaks theirs, and another method takes over once the points keep doing so.
"""

from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.method import Answer, Record, Situation
from sadmm_flwr.server.trust_region.descent import Descent

# The rounds in a row that may be spent outside the constraints. A descent whose gains are shrinking
# gets more, because it may well end inside.
_PATIENCE, _PATIENCE_WHILE_SETTLING = 4, 12


class TrustRegion(Descent):
    """The trust-region method on the whole model, which watches the sites' constraints.

    What it remembers of them is not in a checkpoint. A resumed run only hands over sooner.
    """

    _inside: Array | None = None  # the last model that met all constraints, or else the start
    _feasible = True  # the current model meets them
    _rounds_outside = 0
    _objectives: tuple[float, ...] = ()  # the last three that were lower than any before

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        replies = [answer.reply for answer in answers.values()]
        violations = [reply.violation for reply in replies if reply.sender.constrained]
        if not violations:
            return super().step(answers, complete)
        before = self.current()
        if self._inside is None:
            self._inside, self._feasible = before, False
        if None in violations:  # a site cannot leave its constraints aside
            self.handover = Situation.CONSTRAINTS_MATTER
            return {"update": "restart"}
        violated, asked = any(violations), next(iter(answers.values())).request.center
        record = super().step(answers, complete)
        if np.array_equal(self.current(), asked):
            self._feasible = not violated
            self._inside = self._inside if violated else asked
        elif not np.array_equal(self.current(), before):
            self._feasible = False  # no site has seen this model yet
        self._rounds_outside = self._rounds_outside + 1 if violated else 0
        if self.verdict is None and not self._is_hopeless(record):
            return record
        stands = self.verdict and self.verdict.status in ("converged", "settled", "ill_conditioned")
        if stands and self._feasible:
            return record
        self.verdict, self.handover = None, Situation.CONSTRAINTS_MATTER
        return record | {"update": "restart"}

    def _is_hopeless(self, record: Record) -> bool:
        """Return whether the descent is unlikely to come back within the constraints."""
        objective, known = record.get("objective"), self._objectives
        if objective is not None and objective < min(known, default=np.inf):
            known = self._objectives = (*known[-2:], objective)
        if self._rounds_outside and record["update"] == "inspecting":
            return True
        settling = len(known) == 3 and known[1] - known[2] < known[0] - known[1]
        return self._rounds_outside >= (_PATIENCE_WHILE_SETTLING if settling else _PATIENCE)

    def handover_point(self) -> Array:
        return self.current() if self._inside is None else self._inside

    def outcome(self) -> dict[str, Any]:
        if self._feasible:
            return super().outcome()
        return {"parameters": self._inside, "objective": None}
