"""Least squares on a standardised target."""

import math

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.linear_mixed import GeneralizedLeastSquares
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.read.column_reader import TARGET
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


class Regression(Family):
    task = "regression"
    target = Target(TARGET, classes=False)
    understands = ("offset",)
    hidden_layers = least_squares = random_intercept = True

    title = "Linear regression"

    @property
    def subject(self) -> str:
        return f"the mean of {quoted(self.preparation.target)}"

    def prepare(self, pooled: Pooled) -> None:
        preparation, name = self.preparation, self.preparation.target
        if not all(column.numeric for column in pooled.columns[name].values()):
            raise InputError(f"the target {quoted(name)} holds text, so this is no regression")
        mean, preparation.target_scale = pooled.moments(name)
        offset = pooled.moments(preparation.offset)[0] if preparation.offset else 0.0
        preparation.target_mean = mean - offset if preparation.centered else 0.0
        if not preparation.target_scale:
            raise InputError(f"the target {quoted(name)} is constant")

    def targets(self, column: Column) -> Array:
        preparation = self.preparation
        return (super().targets(column) - preparation.target_mean) / preparation.target_scale

    def outcomes(self, table: Table) -> dict[str, Array]:
        found = super().outcomes(table)
        if "offset" in found:
            found["target"] -= found.pop("offset") / self.preparation.target_scale
        return found

    def problem(self, network: Network, rows: Rows) -> Problem:
        return network_problem(network, rows, bool(self.preparation.weights))

    def objective(self, network: Network, rows: Rows) -> Problem:
        if not self.preparation.group:
            return self.problem(network, rows)
        given = rows.features, rows["target"], rows["weights"], rows.clusters
        return GeneralizedLeastSquares(*given, self.preparation.variance_ratio, *network.biases)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        return outputs[:, 0] * self.preparation.target_scale + self.preparation.target_mean

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        targets, weights = rows["target"], rows["weights"]
        own = as_sums(total=weights @ targets, squares=weights @ targets**2)
        return super().score(problem, rows, x) | own | as_sums(constant=np.log(weights).sum() / 2)

    def log_likelihood(self, score: Sums) -> float | None:
        """Of normal errors, at the variance that is most likely."""
        rows, squares = (
            float(score["rows"]),
            float(score["loss"]) * self.preparation.target_scale**2,
        )
        if squares <= 0:
            return None
        return float(score["constant"]) - rows / 2 * (math.log(2 * math.pi * squares / rows) + 1)

    def metrics(self, score: Sums) -> Metrics:
        spread = _spread(score)
        r2 = float(1 - score["loss"] / spread) if spread > 1e-12 * score["squares"] else None
        return {"mse": self._mean_square(float(score["loss"]), score), "r2": r2}

    def baseline(self, score: Sums) -> Metrics:
        return {"mse": self._mean_square(_spread(score), score), "r2": 0.0}

    def _mean_square(self, squares: float, score: Sums) -> float:
        return float(squares / score["weight"] * self.preparation.target_scale**2)


def _spread(score: Sums) -> float:
    return float(score["squares"] - score["total"] ** 2 / score["weight"])


def network_problem(network: Network, rows: Rows, weighted: bool) -> NetworkProblem:
    return NetworkProblem(
        rows.features,
        rows["target"],
        loss=network.loss,
        classes=network.widths[-1],
        hidden=network.widths[1:-1],
        activation=network.activations,
        bias=network.biases,
        weights=rows["weights"] if weighted else None,
    )
