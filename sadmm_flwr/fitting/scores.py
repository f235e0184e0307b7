"""How well a model does on a site's rows, as sums that add up over sites."""

import math
from dataclasses import dataclass, fields

import numpy as np

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.fitting.tasks import Rows
from sadmm_flwr.models.cox import CoxProblem
from sadmm_flwr.models.layered import NetworkProblem, decide
from sadmm_flwr.models.poisson import PoissonProblem
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.tables.preparation import Preparation

# For two classes, each one's logits leave a site as counts in these bins.
_REACH, _BINS = 10.0, 1000
_CALIBRATION_GROUPS, _FEWEST_IN_GROUP = 10, 10

Metrics = dict[str, float | None]


@dataclass
class Score:
    confusion: Array  # actual by predicted; all zeros if the site withholds it
    classes: Array  # the rows of each
    bins: Array  # by class and logit
    rows: float = 0
    loss: float = 0.0
    weight: float = 0.0
    total: float = 0.0  # of the weighted targets, or of the events
    squares: float = 0.0  # of the weighted targets, or of Pearson's residuals
    right: float = 0.0  # rows, or pairs of survival times
    pairs: float = 0.0
    null_loss: float = 0.0  # of counts at the overall rate
    null_total: float = 0.0

    @classmethod
    def empty(cls, classes: int) -> "Score":
        return cls(
            np.zeros((classes, classes)), np.zeros(classes), np.zeros((2, _BINS * (classes == 2)))
        )

    def to_vector(self) -> Array:
        return flatten([getattr(self, field.name) for field in fields(self)])

    @classmethod
    def from_vector(cls, vector: Array, classes: int) -> "Score":
        empty = cls.empty(classes)
        arrays = [empty.confusion, empty.classes, empty.bins]
        *parts, numbers = np.split(vector, np.cumsum([array.size for array in arrays]))
        confusion, counts, bins = (p.reshape(a.shape) for p, a in zip(parts, arrays, strict=True))
        return cls(confusion, counts, bins, *numbers.tolist())

    def metrics(self, preparation: Preparation, scale: float) -> Metrics:
        if preparation.task == "survival":
            return {"concordance": self.right / self.pairs if self.pairs else None}
        if preparation.task == "count":
            return {"deviance": 2 * self.loss}
        if preparation.labels:
            accuracy: Metrics = {"accuracy": self.right / self.rows}
            return accuracy | ({"auc": self._auc()} if self.bins.size else {})
        spread = self.squares - self.total**2 / self.weight
        r2 = 1 - self.loss / spread if spread > 1e-12 * self.squares else None
        return {"mse": self.loss / self.weight * scale**2, "r2": r2}

    def baseline(self, preparation: Preparation, scale: float) -> Metrics:
        """The same of a model without inputs."""
        if preparation.task == "survival":
            return {"concordance": 0.5}
        if preparation.task == "count":
            refit = self.total * math.log(self.total / self.null_total) if self.total else 0.0
            return {"deviance": 2 * (self.null_loss - self.null_total + self.total - refit)}
        if preparation.labels:
            accuracy: Metrics = {"accuracy": float(self.classes.max()) / self.rows}
            return accuracy | ({"auc": 0.5} if self.bins.size else {})
        spread = self.squares - self.total**2 / self.weight
        return {"mse": spread / self.weight * scale**2, "r2": 0.0}

    def _auc(self) -> float | None:
        without, cases = self.bins
        pairs = without.sum() * cases.sum()
        return float(cases @ (np.cumsum(without) - without / 2) / pairs) if pairs else None

    def calibration(self) -> Array:
        """For groups of about equal size: the mean probability, the observed share, the rows."""
        counts = self.bins.sum(axis=0)
        chances = 1 / (1 + np.exp(_REACH - (np.arange(_BINS) + 0.5) * 2 * _REACH / _BINS))
        groups = _runs(counts, max(counts.sum() / _CALIBRATION_GROUPS, _FEWEST_IN_GROUP))
        sums = np.array(
            [[counts[g] @ chances[g], self.bins[1, g].sum(), counts[g].sum()] for g in groups]
        )
        return np.c_[sums[:, :2] / sums[:, 2:], sums[:, 2]] if groups else np.zeros((0, 3))

    def coarsen(self, least: int) -> None:
        """Leave no cell with fewer than `least` rows behind it."""
        if ((self.confusion > 0) & (self.confusion < least)).any():
            self.confusion[:] = 0
        self.classes[self.classes < least] = 0
        self.total = 0 if self.pairs and self.total < least else self.total
        for counts in self.bins:
            own, counts[:] = counts.copy(), 0
            for run in _runs(own, least):
                counts[round(np.average(np.arange(_BINS)[run], weights=own[run]))] += own[run].sum()


def _runs(counts: Array, least: float) -> list[slice]:
    """Consecutive bins that hold `least` rows or more together; the last takes the rest."""
    ends, held = [0], 0.0
    for index, count in enumerate(counts.tolist(), 1):
        held += count
        if held >= least:
            ends, held = [*ends, index], 0.0
    stops = [*ends[1:-1], len(counts)] if len(ends) > 1 else []
    return [slice(start, stop) for start, stop in zip(ends, stops, strict=False)]


def score(problem: Problem, rows: Rows, x: Array, classes: int) -> Score:
    (targets, weights, third), found = rows.outcomes, Score.empty(classes)
    found.rows, found.loss, found.weight = problem.rows, problem.loss(x), float(weights.sum())
    if isinstance(problem, CoxProblem):
        found.total, (found.right, found.pairs) = float(third.sum()), problem.concordance(x)
    elif isinstance(problem, PoissonProblem):
        means = np.exp(x @ problem.inputs + problem.offsets)
        found.total, found.squares = weights @ targets, weights @ ((targets - means) ** 2 / means)
        found.null_loss, found.null_total = problem.loss(0 * x), weights @ np.exp(problem.offsets)
    elif isinstance(problem, NetworkProblem) and classes:
        logits, actual = problem.outputs(x), targets.astype(int)
        cells = np.bincount(actual * classes + decide(logits), minlength=classes**2)
        found.confusion = cells.reshape(classes, classes).astype(float)
        found.classes, found.right = found.confusion.sum(axis=1), float(np.trace(found.confusion))
        if classes == 2:
            places = np.clip((logits[:, 0] + _REACH) * _BINS / (2 * _REACH), 0, _BINS - 1).astype(
                int
            )
            found.bins = (
                np.bincount(actual * _BINS + places, minlength=2 * _BINS).reshape(2, -1) * 1.0
            )
    else:
        found.total, found.squares = weights @ targets, weights @ targets**2
    return found
