"""Defines the family of proportional odds regressions, for ordered classes."""

from itertools import pairwise
from typing import cast

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, printable, quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.classification import Classification
from sadmm_flwr.studies.families.family import Rows
from sadmm_flwr.studies.families.likelihoods.ordinal import OrdinalProblem
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.table import Table


class Ordinal(Classification):
    """Models ordered classes by logit P(Y ≤ j) = c_j − xᵀβ, as R's `MASS::polr` does.

    The cut points c_j are fitted along with the coefficients, and take the place of an intercept.
    """

    task = "ordinal"
    title = "Proportional odds regression"
    hidden_layers = False
    random_intercept = False

    @classmethod
    def has_intercept(cls) -> bool:
        return False

    @property
    def subject(self) -> str:
        order = printable(" < ".join(self.labels), 200)
        return f"the odds of a higher level of {quoted(self.preparation.target)} ({order})"

    @property
    def compared_classes(self) -> list[str]:
        return []

    @property
    def cut_points(self) -> list[str]:
        """Return each cut point's name, which joins the classes on its two sides as "low|high"."""
        return [f"{lower}|{upper}" for lower, upper in pairwise(self.labels)]

    def prepare(self, pooled: PooledSummaries) -> None:
        """Record the classes, and start the cut points at the logits of their cumulative shares.

        Raises an `InputError` if the order of the classes is not known.
        """
        name = self.preparation.target
        counts = self._record_labels(pooled)
        if not (pooled.is_ordered(name) or len(counts) == 2 or all(map(cells.is_numeral, counts))):
            raise InputError(
                f"the order of {listed(self.labels)} in {quoted(name)} is not known; give it from "
                "the lowest up, as in --formula \"factor(y, levels = c('low', 'high')) ~ ...\""
            )
        cumulative = np.cumsum(np.add(list(counts.values()), 0.5))
        at_or_below, total = cumulative[:-1], cumulative[-1]
        self.preparation.origins = np.log(at_or_below / (total - at_or_below)).tolist()

    def output_layer(self) -> tuple[int, str]:
        return 1, "squared"

    def problem(self, network: Network, rows: Rows) -> Problem:
        origins = np.array(self.preparation.origins)
        return OrdinalProblem(rows.features, rows["target"], rows.offsets, rows["weights"], origins)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return the label of each row's most probable class."""
        return np.array(self.labels)[self.probabilities(outputs).argmax(axis=1)]

    def probabilities(self, outputs: Array) -> Array:
        return _class_probabilities(outputs, self.extras)

    def logits(self, problem: Problem, x: Array) -> Array:
        """Return each row's log probability of each class, for the accuracy and other metrics.

        With just two classes there is one column instead, with the log odds of the higher class.
        """
        origins = self.preparation.origins
        cut_points = origins + x[-len(origins) :]
        predictors = cast(OrdinalProblem, problem).linear_predictors(x)
        probabilities = _class_probabilities(predictors[:, None], cut_points)
        logarithms = np.log(np.maximum(probabilities, 1e-300))
        return logarithms if len(origins) > 1 else np.diff(logarithms)


def _class_probabilities(predictors: Array, cut_points: Array) -> Array:
    """Return each row's probability of each ordered class, from a column of linear predictors."""
    from scipy.special import expit

    return np.diff(expit(cut_points - predictors), prepend=0.0, append=1.0)
