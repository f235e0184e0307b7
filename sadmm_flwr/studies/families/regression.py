"""Defines the family of least-squares regressions, for a target that is an amount."""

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
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.read.column_reader import AUTO_REQUIRED
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


class Regression(Family):
    """Models a numeric target by least squares, with an MLP or linearly as R's `lm` does.

    The target is standardised for the fit. Predictions and metrics are in its own units again.
    """

    task = "regression"
    title = "Linear regression"
    target = Target(AUTO_REQUIRED, classes=False)
    understands = ("offset",)
    hidden_layers = True
    least_squares = True
    random_intercept = True

    @property
    def subject(self) -> str:
        return f"the mean of {quoted(self.preparation.target)}"

    def prepare(self, pooled: PooledSummaries) -> None:
        """Store the target's pooled mean and standard deviation, by which it is standardised.

        Any offset's mean is taken off that mean, and a model without an intercept is not centred.
        Raises an `InputError` if the target holds text or is constant.
        """
        preparation = self.preparation
        name = preparation.target
        if not all(column.numeric for column in pooled.columns[name].values()):
            raise InputError(
                f"the target {quoted(name)} holds text, but a regression needs numbers"
            )
        mean, standard_deviation = pooled.moments(name)
        if not standard_deviation:
            raise InputError(f"the target {quoted(name)} is constant")
        mean_offset = pooled.moments(preparation.offset)[0] if preparation.offset else 0.0
        preparation.target_mean = mean - mean_offset if preparation.centered else 0.0
        preparation.target_scale = standard_deviation

    def targets(self, column: Column) -> Array:
        """Return the target's standardised values."""
        preparation = self.preparation
        return (super().targets(column) - preparation.target_mean) / preparation.target_scale

    def outcomes(self, table: Table) -> dict[str, Array]:
        """Return the weights and the standardised target, from which any offset is subtracted."""
        outcomes = super().outcomes(table)
        if "offset" in outcomes:
            outcomes["target"] -= outcomes.pop("offset") / self.preparation.target_scale
        return outcomes

    def problem(self, network: Network, rows: Rows) -> Problem:
        return network_problem(network, rows, weighted=bool(self.preparation.weights))

    def objective(self, network: Network, rows: Rows) -> Problem:
        """Return the loss that the training minimises on a site's rows: the sum of squared errors.

        With a random intercept it is that of generalised least squares, which allows for the
        correlation of the rows within a group.
        """
        if not self.preparation.group:
            return self.problem(network, rows)
        return GeneralizedLeastSquares(
            rows.features,
            rows["target"],
            rows["weights"],
            rows.clusters,
            self.preparation.variance_ratio,
            *network.biases,
        )

    def predict(self, outputs: Array, table: Table | None) -> Array:
        return outputs[:, 0] * self.preparation.target_scale + self.preparation.target_mean

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's sums for the mean squared error, R² and the log-likelihood."""
        targets, weights = rows["target"], rows["weights"]
        return super().score(problem, rows, x) | as_sums(
            total=weights @ targets,
            squares=weights @ targets**2,
            constant=np.log(weights).sum() / 2,
        )

    def log_likelihood(self, score: Sums) -> float | None:
        """Return the log-likelihood of normal errors as R's `logLik`, or None for a perfect fit.

        The errors' variance is taken at its maximum-likelihood estimate.
        """
        rows = float(score["rows"])
        squares = float(score["loss"]) * self.preparation.target_scale**2
        if squares <= 0:
            return None
        return float(score["constant"]) - rows / 2 * (math.log(2 * math.pi * squares / rows) + 1)

    def metrics(self, score: Sums) -> Metrics:
        """Return the mean squared error, and R² unless the target is constant in these rows."""
        total_squares = _total_sum_of_squares(score)
        varies = total_squares > 1e-12 * score["squares"]
        return {
            "mse": self._mean_square(float(score["loss"]), score),
            "r2": float(1 - score["loss"] / total_squares) if varies else None,
        }

    def baseline(self, score: Sums) -> Metrics:
        """Return the metrics of a model that predicts the mean for every row."""
        return {"mse": self._mean_square(_total_sum_of_squares(score), score), "r2": 0.0}

    def _mean_square(self, squares: float, score: Sums) -> float:
        """Turn the standardised target's sum of squares into a mean square in the data's units."""
        return float(squares / score["weight"] * self.preparation.target_scale**2)


def _total_sum_of_squares(score: Sums) -> float:
    """Return the weighted sum of the standardised target's squared differences from its mean."""
    return float(score["squares"] - score["total"] ** 2 / score["weight"])


def network_problem(network: Network, rows: Rows, weighted: bool) -> NetworkProblem:
    """Return the loss of a linear model or an MLP on `rows`, with their weights if `weighted`."""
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
