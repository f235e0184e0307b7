"""From a preparation to the model's shape, and to a site's problem."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.models.cox import CoxProblem
from sadmm_flwr.models.layered import NetworkProblem
from sadmm_flwr.models.network import Network
from sadmm_flwr.models.poisson import PoissonProblem
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.table import Table


@dataclass
class Rows:
    features: Array
    outcomes: Array  # three rows: the targets, the weights, and the exposures or events

    @classmethod
    def encode(cls, preparation: Preparation, table: Table, site: str | None = None) -> "Rows":
        outcomes = np.ones((3, table.rows))
        outcomes[0] = preparation.encode_targets(table)
        for row, name in ((1, preparation.weights), (2, preparation.exposure or preparation.event)):
            if name and (column := preparation.column(table, name)) is not None:
                outcomes[row] = column.values
        return cls(preparation.encode_features(table, [], site), outcomes)

    def __len__(self) -> int:
        return len(self.features)

    def take(self, rows: Array) -> "Rows":
        return Rows(self.features.T[:, rows].T, self.outcomes[:, rows])


def network_for(preparation: Preparation, hidden: list[int], activation: str) -> Network:
    """For counts and survival it only gives the linear index, so its loss is not used."""
    classes = len(preparation.labels or ())
    loss = {0: "squared", 2: "logistic"}.get(classes, "softmax")
    widths = (len(preparation.inputs), *hidden, classes if loss == "softmax" else 1)
    biases = (preparation.task != "survival",) * (len(hidden) + 1)
    return Network(widths, (activation,) * len(hidden), biases, loss)


def problem_for(preparation: Preparation, network: Network, rows: Rows) -> Problem:
    targets, weights, third = rows.outcomes
    if preparation.task == "count":
        offsets = preparation.target_mean + np.log(third)
        return PoissonProblem(rows.features, targets, offsets, weights)
    if preparation.task == "survival":
        return CoxProblem(rows.features, targets, third, weights)
    return NetworkProblem(
        rows.features,
        targets,
        loss=network.loss,
        classes=network.widths[-1],
        hidden=network.widths[1:-1],
        activation=network.activations,
        weights=weights if preparation.weights else None,
    )
