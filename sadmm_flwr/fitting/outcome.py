"""A finished job, and its summary."""

import math
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

from sadmm_flwr.arrays import flatten
from sadmm_flwr.fitting.model import Model
from sadmm_flwr.fitting.scores import Score
from sadmm_flwr.layout import Layout
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.result import Result


@dataclass
class Outcome:
    model: Model
    result: Result
    scores: dict[str, dict[str, Score]]  # by site, then "train" or "test"
    settings: dict[str, Any]
    notes: list[str]
    seconds: float
    standardized: bool = False  # report the squared error in standard deviations

    def pooled(self, part: str) -> Score | None:
        scores = [parts[part] for parts in self.scores.values() if part in parts]
        return reduce(operator.add, scores) if scores else None

    def _describe(self, train: Score | None, test: Score | None) -> dict[str, Any]:
        classes = len(self.model.labels or ())
        scale = 1.0 if self.standardized else self.model.preparation.target_scale
        found = {
            "rows": train.rows if train else 0,
            "metrics": train.metrics(classes, scale) if train else {},
        }
        if test:
            found |= {"test_rows": test.rows, "test_metrics": test.metrics(classes, scale)}
        return found

    def objective(self) -> float | None:
        train, settings = self.pooled("train"), self.settings
        if train is None or len(self.scores) < len(self.result.sites):
            return self.result.objective
        mask = Layout(self.model.parameters).penalized(None, settings["penalize_bias"])
        penalty = ElasticNet(settings["l1"] * mask, settings.get("l2", 0.0) * mask)
        return train.loss + penalty.value(flatten(self.model.parameters))

    def summary(self) -> dict[str, Any]:
        result, x = self.result, flatten(self.model.parameters)
        counters = ("exact_solves", "sensitivity_steps", "correctors", "fallbacks")
        return {
            "status": result.status,
            "message": result.message,
            "method": self.settings["method"],
            "task": "classification" if self.model.labels else "regression",
            "target": self.model.preparation.target,
            "rounds": result.rounds,
            "objective": self.objective(),
            **self._describe(self.pooled("train"), self.pooled("test")),
            "parameters": x.size,
            "nonzero_parameters": int((x != 0).sum()),
            **{name: sum(record[name] for record in result.history) for name in counters},
            "client_seconds": math.fsum(record["client_seconds"] for record in result.history),
            "seconds": self.seconds,
            "sites": {
                name: self._describe(*map(self.scores.get(name, {}).get, ("train", "test")))
                for name in result.sites
            },
            "retired_sites": result.retired,
            "missing_sites": result.missing,
            "notes": self.notes,
        }
