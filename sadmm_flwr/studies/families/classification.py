"""Logistic regression for two classes, and multinomial regression for more."""

import math
from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.problems.networks.layered import NetworkProblem, decide
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families import risk_bins
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.families.regression import network_problem
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


class Classification(Family):
    task = "classification"
    target = Target(classes=True)
    understands = ("offset",)
    ratio = "odds_ratio"
    hidden_layers = random_intercept = True

    @property
    def labels(self) -> list[str]:
        return self.preparation.labels or []

    @property
    def title(self) -> str:
        return "Logistic regression" if len(self.labels) == 2 else "Multinomial regression"

    @property
    def subject(self) -> str:
        first, *others = self.labels
        name = quoted(self.preparation.target)
        return f"the odds of {listed(others)} against {quoted(first)} in {name}"

    @property
    def compared_classes(self) -> list[str]:
        return self.labels

    def prepare(self, pooled: Pooled) -> None:
        if len(self._take_labels(pooled)) > 2 and self.preparation.offset:
            raise InputError("offset() has no meaning for more than two classes without an order")
        if len(self.labels) > 2 and pooled.formula and pooled.formula.group:
            raise InputError(
                f"a random intercept needs two classes, and {quoted(self.preparation.target)} has "
                f"{len(self.labels)}; --task regression or count takes them for numbers"
            )

    def _take_labels(self, pooled: Pooled) -> dict[str, int]:
        """Returns their counts."""
        counts = pooled.counts(self.preparation.target)
        if len(counts) < 2:
            raise InputError(f"the target {quoted(self.preparation.target)} has one class only")
        self.preparation.labels = list(counts)
        return counts

    def output_layer(self) -> tuple[int, str]:
        return (1, "logistic") if len(self.labels) == 2 else (len(self.labels), "softmax")

    def targets(self, column: Column) -> Array:
        positions = column.positions(self.labels, self.preparation.unified)
        return np.where(positions < 0, np.nan, positions)

    def problem(self, network: Network, rows: Rows) -> Problem:
        if self.preparation.offset or self.preparation.group:
            if network.activations:
                raise InputError("offset() in a classification needs a linear model")
            events, weights = rows["target"], rows["weights"]
            return BinomialProblem(rows.features, events, rows.offsets, weights, *network.biases)
        return network_problem(network, rows, bool(self.preparation.weights))

    def predict(self, outputs: Array, table: Table | None) -> Array:
        return np.array(self.labels)[decide(outputs)]

    def probabilities(self, outputs: Array) -> Array:
        from scipy.special import softmax

        return softmax(np.hstack([0 * outputs, outputs]) if len(self.labels) == 2 else outputs, 1)

    def is_one_sided(self, target: ColumnSummary) -> bool:
        return len(self.labels) == 2 and np.count_nonzero([*target.levels().values()]) == 1

    @property
    def stratum_names(self) -> list[str]:
        return [f"the class {quoted(label)}" for label in self.labels]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return outcomes["target"].astype(int)

    def logits(self, problem: Problem, x: Array) -> Array:
        """Of a site's rows: one column for two classes, or else one for each."""
        if isinstance(problem, BinomialProblem):
            return problem.index(x)[:, None]
        return cast(NetworkProblem, problem).outputs(x)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """`confusion` counts rows, by actual and predicted class. The rest is weighted."""
        logits, size = self.logits(problem, x), len(self.labels)
        actual, weights, predicted = rows["target"].astype(int), rows["weights"], decide(logits)
        confusion = np.bincount(actual * size + predicted, None, size**2).reshape(size, size)
        own = as_sums(
            right=weights @ (actual == predicted),
            classes=np.bincount(actual, weights, size) * (confusion.sum(axis=1) >= least),
            confusion=confusion * ((confusion == 0) | (confusion >= least)).all(),
        )
        if size == 2:
            own["bins"] = risk_bins.count(logits[:, 0], actual, weights, least)
        return super().score(problem, rows, x) | own

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """The events are the second of two classes."""
        if len(self.labels) != 2:
            return {}
        found = {"events": float(score["classes"][1])} if _has_all_classes(score) else {}
        lacking = 1 - float(score["bins"].sum() / score["weight"])
        return found | ({"share_without_auc": lacking} if lacking > 1e-9 else {})

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        if (share := figures.get("share_without_auc")) is None:
            return []
        percent = math.ceil(20 * share) * 5  # coarse, or it would give the counts away
        return [
            f"the AUC and the calibration leave out up to {percent}% of the training rows, whose "
            "class is too rare at their site for its rules"
        ]

    def metrics(self, score: Sums) -> Metrics:
        accuracy: Metrics = {"accuracy": float(score["right"] / score["weight"])}
        return accuracy | ({"auc": risk_bins.auc(score["bins"])} if "bins" in score else {})

    def baseline(self, score: Sums) -> Metrics:
        commonest = float(score["classes"].max() / score["weight"])
        accuracy: Metrics = {"accuracy": commonest if _has_all_classes(score) else None}
        return accuracy | ({"auc": 0.5} if "bins" in score else {})


def _has_all_classes(score: Sums) -> bool:
    """Not so if a site has held back a small count."""
    return math.isclose(score["classes"].sum(), score["weight"], rel_tol=1e-9)
