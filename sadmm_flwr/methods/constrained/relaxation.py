"""A run begins as if there were no constraints, so that inactive ones cost nothing.

A minimum that breaks no constraint is a minimum under them. The sites report their violation at
every point, and the run is handed over once they keep doing so.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.methods.method import Answer, Method, Record

_PATIENCE = 4  # rounds in a row outside the constraints, which a long step may well come back from


class Relaxed(Method):
    """Comes before a method without constraints among a class's bases.

    What it remembers is not in a checkpoint. Without it the run is only handed over sooner.
    """

    # From a start, and whether every site is a `SADMMClient`.
    constrained: Callable[[Array, bool], Method]
    _inside: Array | None = None  # the last model that met all constraints, or else the start
    _feasible = True  # the current model does
    _outside = 0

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
        if self.verdict is None and self._outside < _PATIENCE:
            return record
        if (
            self.verdict
            and self._feasible
            and self.verdict.status in ("converged", "ill_conditioned")
        ):
            return record
        self.verdict, self.successor = None, self.constrained(self._inside, True)
        return record | {"update": "restart"}

    def outcome(self) -> dict[str, Any]:
        if self._feasible:
            return super().outcome()  # type: ignore[safe-super]
        return {"parameters": self._inside, "objective": None}
