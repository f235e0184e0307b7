"""A finished job, and its summary."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.fitting import wording
from sadmm_flwr.fitting.coefficients import Coefficients
from sadmm_flwr.fitting.model import Model
from sadmm_flwr.fitting.path import Path
from sadmm_flwr.fitting.scores import Score
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.result import Result
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import alphabetical, counted, printable


@dataclass(repr=False)
class Outcome:
    """What `fit` returns. It prints as the status and the table of coefficients."""

    model: Model
    result: Result
    scores: dict[str, dict[str, Score]]  # by site, then "train" or "test"
    settings: dict[str, Any]
    notes: list[str]
    seconds: float = 0.0
    standardized: bool = False  # report the squared error in standard deviations
    penalized: Array | float = 1.0  # 1 where the penalty applies
    coefficients: Coefficients | None = None
    path: Path | None = None
    summaries: dict[str, Summary] = field(default_factory=dict)
    exchanges: int = 0
    command: str = ""

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def message(self) -> str:
        return self.result.message

    def predict(self, data: Any) -> Array:
        return self.model.predict(data)

    def table(self) -> list[dict[str, Any]]:
        """The rows of coefficients.csv, ready for `pandas.DataFrame`."""
        return self.coefficients.rows() if self.coefficients else []

    def pooled(self, part: str) -> Score | None:
        vectors = [parts[part].to_vector() for parts in self.scores.values() if part in parts]
        classes = len(self.model.labels or ())
        return Score.from_vector(np.sum(vectors, axis=0), classes) if vectors else None

    def dispersion(self) -> float | None:
        """Of counts: Pearson's χ² for each degree of freedom."""
        train, size = self.pooled("train"), np.count_nonzero(flatten(self.model.parameters))
        if self.model.preparation.task != "count" or train is None or train.rows <= size:
            return None
        return float(train.squares / (train.rows - size) * train.rows / train.weight)

    def _describe(self, train: Score | None, test: Score | None) -> dict[str, Any]:
        preparation = self.model.preparation
        scale = 1.0 if self.standardized else preparation.target_scale
        found: dict[str, Any] = {"rows": 0, "metrics": {}}
        for prefix, score in (("", train), ("test_", test)):
            if score:
                found[f"{prefix}rows"] = round(score.rows)
                found[f"{prefix}metrics"] = score.metrics(preparation, scale)
                found[f"{prefix}baseline"] = score.baseline(preparation, scale)
        return found

    def objective(self) -> float | None:
        train, settings, x = self.pooled("train"), self.settings, flatten(self.model.parameters)
        if train is None or len(self.scores) < len(self.result.sites):
            return self.result.objective
        mask = np.broadcast_to(self.penalized, x.shape)
        penalty = ElasticNet(settings["l1"] * mask, settings.get("l2", 0.0) * mask)
        return train.loss + penalty.value(x)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        result, x = self.result, flatten(self.model.parameters)
        counters = ("exact_solves", "sensitivity_steps", "correctors", "fallbacks")
        summary = {
            "status": result.status,
            "message": result.message,
            "method": self.settings["method"],
            "task": self.model.preparation.task,
            "target": self.model.preparation.target,
            "l1": self.settings["l1"],
            "rounds": result.rounds,
            "exchanges": self.exchanges or result.rounds,
            "objective": self.objective(),
            **self._describe(self.pooled("train"), self.pooled("test")),
            "parameters": x.size,
            "nonzero_parameters": int((x != 0).sum()),
            **{name: sum(record[name] for record in result.history) for name in counters},
            "client_seconds": math.fsum(record["client_seconds"] for record in result.history),
            "seconds": self.seconds,
            "sites": {
                name: self._describe(*map(self.scores.get(name, {}).get, ("train", "test")))
                | ({"dropped_rows": self.summaries[name].dropped} if name in self.summaries else {})
                for name in alphabetical(result.sites)
            },
            "retired_sites": result.retired,
            "missing_sites": result.missing,
            "notes": self.notes,
        }
        if members := [name for own in self.summaries.values() for name in own.members]:
            summary["masked_sites"] = alphabetical(members)
        if self.coefficients:
            summary |= {"errors": self.coefficients.errors, "coefficients": self.table()}
        if (dispersion := self.dispersion()) is not None:
            summary["dispersion"] = dispersion
        if self.path:
            summary["path"] = {
                "l1": self.path.penalties.tolist(),
                "error": self.path.errors.tolist(),
            }
        return summary

    def headline(self) -> str:
        rounds = counted(self.result.rounds, "round")
        return f"{self.status} after {rounds}: {printable(self.message)}"

    def __repr__(self) -> str:
        lines = [self.headline()]
        if self.coefficients:
            cells = wording.cells(self.coefficients)
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            for first, *rest in cells:
                others = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
                lines.append("  ".join([first.ljust(widths[0]), *others]))
            lines += wording.captions(self.coefficients)
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        page = tagged("p", [self.headline()])
        if self.coefficients:
            header, *rows = wording.cells(self.coefficients)
            body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
            page += f"<table><thead><tr>{tagged('th', header)}</tr></thead>"
            page += f"<tbody>{body}</tbody></table>"
            page += tagged("p", wording.captions(self.coefficients))
        return page + tagged("p", [f"Note: {note}" for note in self.notes])
