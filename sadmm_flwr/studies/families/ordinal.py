"""Proportional odds regression for ordered classes: logit P(Y ≤ j) = c_j − xᵀβ, as R's polr."""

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
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.table import Table


class Ordinal(Classification):
    """The extra parameters are the cut points."""

    task = "ordinal"
    random_intercept = False
    hidden_layers = False
    title = "Proportional odds regression"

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
        return [f"{lower}|{upper}" for lower, upper in pairwise(self.labels)]

    def prepare(self, pooled: Pooled) -> None:
        """The cut points start where a model without inputs has them."""
        name, counts = self.preparation.target, self._take_labels(pooled)
        if not (pooled.is_ordered(name) or len(counts) == 2 or all(map(cells.is_numeral, counts))):
            raise InputError(
                f"the order of {listed(self.labels)} in {quoted(name)} is not known; give it from "
                "the lowest up, as in --formula \"factor(y, levels = c('low', 'high')) ~ ...\""
            )
        shares = np.cumsum(np.add(list(counts.values()), 0.5))
        self.preparation.origins = np.log(shares[:-1] / (shares[-1] - shares[:-1])).tolist()

    def output_layer(self) -> tuple[int, str]:
        return 1, "squared"

    def problem(self, network: Network, rows: Rows) -> Problem:
        origins = np.array(self.preparation.origins)
        return OrdinalProblem(rows.features, rows["target"], rows.offsets, rows["weights"], origins)

    def predict(self, outputs: Array, table: Table | None) -> Array:
        """The most likely level."""
        return np.array(self.labels)[self.probabilities(outputs).argmax(axis=1)]

    def probabilities(self, outputs: Array) -> Array:
        return _chances(outputs, self.extras)

    def logits(self, problem: Problem, x: Array) -> Array:
        origins = self.preparation.origins
        index = cast(OrdinalProblem, problem).index(x)
        chances = _chances(index[:, None], origins + x[-len(origins) :])
        logarithms = np.log(np.maximum(chances, 1e-300))
        return logarithms if len(origins) > 1 else np.diff(logarithms)


def _chances(outputs: Array, cuts: Array) -> Array:
    from scipy.special import expit

    return np.diff(expit(cuts - outputs), prepend=0.0, append=1.0)
