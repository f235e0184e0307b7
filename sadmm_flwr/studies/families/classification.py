"""Defines the family of logistic regressions for two classes, and multinomial ones for more."""

import math
from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.problems.networks.layered import NetworkProblem
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.networks.targets import predicted_classes
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families import risk_bins
from sadmm_flwr.studies.families.family import Family, Metrics, Rows
from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.families.regression import network_problem
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table


class Classification(Family):
    """Models a target of unordered classes by logistic or multinomial regression, or by an MLP.

    With two classes the network has one output, the logit of the second class, and a linear model
    is that of R's `glm(family = binomial)`. With more classes it has an output for each.
    """

    task = "classification"
    target = Target(classes=True)
    understands = ("offset",)
    ratio = "odds_ratio"
    hidden_layers = True
    random_intercept = True

    @property
    def labels(self) -> list[str]:
        """Return the names of the target's classes, with the reference class first."""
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

    def prepare(self, pooled: PooledSummaries) -> None:
        """Store the classes that the target has at all sites together, before the training.

        Raises an `InputError` if there is only one, or if there are more than two and the model has
        an offset or a random intercept.
        """
        self._record_labels(pooled)
        if len(self.labels) == 2:
            return
        if self.preparation.offset:
            raise InputError("offset() has no meaning for more than two classes without an order")
        if pooled.formula and pooled.formula.group:
            raise InputError(
                f"a random intercept needs two classes, and {quoted(self.preparation.target)} has "
                f"{len(self.labels)}; --task regression or count takes them for numbers"
            )

    def _record_labels(self, pooled: PooledSummaries) -> dict[str, int]:
        """Store the target's classes as the model's labels, and return the rows in each class.

        The rows are counted over all sites. Raises an `InputError` if there is only one class.
        """
        counts = pooled.counts(self.preparation.target)
        if len(counts) < 2:
            raise InputError(f"the target {quoted(self.preparation.target)} has one class only")
        self.preparation.labels = list(counts)
        return counts

    def output_layer(self) -> tuple[int, str]:
        return (1, "logistic") if len(self.labels) == 2 else (len(self.labels), "softmax")

    def targets(self, column: Column) -> Array:
        """Return the index of each row's class, with NaN for a missing or an unknown one."""
        indices = column.positions(self.labels, self.preparation.unified)
        return np.where(indices < 0, np.nan, indices)

    def problem(self, network: Network, rows: Rows) -> Problem:
        if not (self.preparation.offset or self.preparation.group):
            return network_problem(network, rows, weighted=bool(self.preparation.weights))
        # A `NetworkProblem` can take neither an offset nor a random intercept.
        if network.activations:
            raise InputError("offset() in a classification needs a linear model")
        return BinomialProblem(
            rows.features, rows["target"], rows.offsets, rows["weights"], *network.biases
        )

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return the label of each row's most probable class."""
        return np.array(self.labels)[predicted_classes(outputs)]

    def probabilities(self, outputs: Array) -> Array:
        from scipy.special import softmax

        logits = np.hstack([0 * outputs, outputs]) if len(self.labels) == 2 else outputs
        return softmax(logits, axis=1)

    def is_one_sided(self, target: ColumnSummary) -> bool:
        """Return whether the model has two classes, and a site has rows of only one of them.

        `target` summarises that site's target column. Such a site's own intercept is infinite.
        """
        return len(self.labels) == 2 and np.count_nonzero([*target.levels().values()]) == 1

    @property
    def stratum_names(self) -> list[str]:
        return [f"the class {quoted(label)}" for label in self.labels]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        return outcomes["target"].astype(int)

    def logits(self, problem: Problem, x: Array) -> Array:
        """Return the logits of the rows of `problem` under the parameters `x`.

        With two classes there is one column, and with more there is a column for each class.
        """
        if isinstance(problem, BinomialProblem):
            return problem.linear_predictors(x)[:, None]
        return cast(NetworkProblem, problem).outputs(x)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's sums for the accuracy, the confusion matrix and, of two classes, the AUC.

        For privacy, no count of fewer than `least` rows is revealed. "right" is the weight of the
        rows that are classified correctly, and "classes" the weight of each class, or 0 if it has
        too few rows. "confusion" counts rows by actual and predicted class, and is all zeros if one
        of its counts is too small. "bins" has the histograms of the logits for the AUC.
        """
        class_count = len(self.labels)
        logits = self.logits(problem, x)
        actual = rows["target"].astype(int)
        predicted = predicted_classes(logits)
        weights = rows["weights"]
        confusion = np.bincount(actual * class_count + predicted, minlength=class_count**2)
        confusion = confusion.reshape(class_count, class_count)
        class_weights = np.bincount(actual, weights, class_count)
        has_small_count = ((confusion > 0) & (confusion < least)).any()
        sums = as_sums(
            right=weights @ (actual == predicted),
            classes=np.where(confusion.sum(axis=1) >= least, class_weights, 0.0),
            confusion=np.zeros_like(confusion) if has_small_count else confusion,
        )
        if class_count == 2:
            sums["bins"] = risk_bins.histograms(logits[:, 0], actual, weights, least)
        return super().score(problem, rows, x) | sums

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Return a two-class model's number of events (rows of the second class), for its summary.

        A site may withhold a class that has very few rows there, for privacy. The number is then
        unknown, and the result has instead the share of the rows that the AUC leaves out.
        """
        figures: dict[str, float] = {}
        if len(self.labels) != 2:
            return figures
        if _has_all_classes(score):
            figures["events"] = float(score["classes"][1])
        withheld_share = 1 - float(score["bins"].sum() / score["weight"])
        if withheld_share > 1e-9:
            figures["share_without_auc"] = withheld_share
        return figures

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        """Return a note if the AUC leaves out rows of a rare class, withheld for privacy."""
        if (share := figures.get("share_without_auc")) is None:
            return []
        percent = math.ceil(20 * share) * 5  # An exact share would give the withheld counts away.
        return [
            f"the AUC and the calibration leave out up to {percent}% of the training rows, whose "
            "class is too rare at their site for its rules"
        ]

    def metrics(self, score: Sums) -> Metrics:
        metrics: Metrics = {"accuracy": float(score["right"] / score["weight"])}
        if "bins" in score:
            metrics["auc"] = risk_bins.auc(score["bins"])
        return metrics

    def baseline(self, score: Sums) -> Metrics:
        """Return the metrics of a model that always predicts the most common class."""
        largest_share = float(score["classes"].max() / score["weight"])
        metrics: Metrics = {"accuracy": largest_share if _has_all_classes(score) else None}
        if "bins" in score:
            metrics["auc"] = 0.5
        return metrics


def _has_all_classes(score: Sums) -> bool:
    """Return whether the totals by class in `score` add up to the weight of all rows.

    They do not if a site has withheld, for privacy, a class of which it has very few rows.
    """
    return math.isclose(score["classes"].sum(), score["weight"], rel_tol=1e-9)
