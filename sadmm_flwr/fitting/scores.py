"""How well a model does on a site's rows, as sums that add up over sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.models.layered import NetworkProblem, decide

# Predicted against actual leaves a site as counts on this grid, in standard deviations.
REACH, BINS = 4.0, 48


@dataclass
class Score:
    rows: int
    loss: float
    grid: Array  # actual by predicted: a confusion matrix, or a histogram
    total: float = 0.0  # of the standardised target
    squares: float = 0.0

    def __add__(self, other: "Score") -> "Score":
        return Score(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"grid": self.grid.tolist()}

    @classmethod
    def parse(cls, values: dict[str, Any], classes: int) -> "Score":
        score = cls(**values | {"grid": np.array(values["grid"], dtype=np.int64)})
        finite = np.isfinite([score.loss, score.total, score.squares]).all()
        if (
            not finite
            or score.grid.shape != (classes or BINS,) * 2
            or not 0 < score.rows == score.grid.sum()
        ):
            raise ValueError("its scores are not sound")
        return score

    def metrics(self, classes: int, scale: float) -> dict[str, float | None]:
        if classes:
            return {"accuracy": float(np.trace(self.grid) / self.rows)}
        spread = self.squares - self.total**2 / self.rows
        r2 = 1 - self.loss / spread if spread > 1e-12 * self.squares else None
        return {"mse": self.loss / self.rows * scale**2, "r2": r2}


def score(problem: NetworkProblem, targets: Array, x: Array) -> Score:
    outputs = problem.outputs(x)
    result = Score(problem.rows, problem.loss(x), np.zeros(0))
    if problem.network.loss == "squared":
        size, pair = BINS, np.array([targets, outputs[:, 0]])
        actual, predicted = np.clip((pair + REACH) * BINS / (2 * REACH), 0, BINS - 1).astype(int)
        result.total, result.squares = float(targets.sum()), float(targets @ targets)
    else:
        size, actual, predicted = max(outputs.shape[1], 2), targets.astype(int), decide(outputs)
    result.grid = np.bincount(actual * size + predicted, minlength=size**2).reshape(size, size)
    return result
