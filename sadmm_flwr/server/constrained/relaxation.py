"""A run begins as if there were no constraints, so that inactive ones cost nothing.

A minimum that breaks no constraint is a minimum under them. The sites report their violation at
every point, and the run is handed over once they keep doing so.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.method import Answer, Method, Record

# Rounds in a row outside the constraints. A descent that is settling may well come back inside.
_PATIENCE, _PATIENCE_WHILE_SETTLING = 4, 12


class Relaxed(Method):
    """Comes before a method without constraints among a class's bases.

    What it remembers is not in a checkpoint. Without it the run is only handed over sooner.
    """

    # From a start, and whether every site is a `SADMMClient`.
    constrained: Callable[[Array, bool], Method]
    _inside: Array | None = None  # the last model that met all constraints, or else the start
    _feasible = True  # the current model does
    _outside = 0
    _objectives: tuple[float, ...] = ()  # the last three that were lower than any before

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        limited = [answer.reply for answer in answers.values() if answer.reply.constrained]
        if not limited:
            return super().step(answers, complete)  # type: ignore[safe-super]
        before = self.current()
        if self._inside is None:
            self._inside, self._feasible = before, False
        native = all(answer.reply.native for answer in answers.values())
        if not native or any(reply.violation is None for reply in limited):
            self.successor = self.constrained(self._inside, native)
            return {"update": "restart"}
        violated = any(reply.violation for reply in limited)
        asked = next(iter(answers.values())).request.whole_center
        free = {
            site: Answer(answer.request, replace(answer.reply, constrained=False))
            for site, answer in answers.items()
        }
        record = super().step(free, complete)  # type: ignore[safe-super]
        if np.array_equal(self.current(), asked):
            self._feasible = not violated
            self._inside = self._inside if violated else asked
        elif not np.array_equal(self.current(), before):
            self._feasible = False  # for all that is known
        self._outside = self._outside + 1 if violated else 0
        if self.verdict is None and not self._is_hopeless(record):
            return record
        stands = self.verdict and self.verdict.status in ("converged", "settled", "ill_conditioned")
        if stands and self._feasible:
            return record
        self.verdict, self.successor = None, self.constrained(self._inside, True)
        return record | {"update": "restart"}

    def _is_hopeless(self, record: Record) -> bool:
        objective, known = record.get("objective"), self._objectives
        if objective is not None and objective < min(known, default=np.inf):
            known = self._objectives = (*known[-2:], objective)
        if self._outside and record["update"] == "inspecting":
            return True
        settling = len(known) == 3 and known[1] - known[2] < known[0] - known[1]
        return self._outside >= (_PATIENCE_WHILE_SETTLING if settling else _PATIENCE)

    def outcome(self) -> dict[str, Any]:
        if self._feasible:
            return super().outcome()  # type: ignore[safe-super]
        return {"parameters": self._inside, "objective": None}
