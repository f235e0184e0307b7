"""All that differs between the models of `sadmm fit`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sadmm_flwr.arrays import Array, Sums, as_sums
from sadmm_flwr.errors import InputError
from sadmm_flwr.models.network import Network
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.tables.pooling import Pooled
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.selection import Target
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import quoted

Metrics = dict[str, float | None]

FAMILIES: dict[str, type["Family"]] = {}


@dataclass
class Rows:
    """A site's rows as numbers."""

    features: Array  # standardised, of shape (rows, inputs)
    outcomes: dict[str, Array]  # "target", "weights", and the family's other roles

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, role: str) -> Array:
        return self.outcomes[role]

    def take(self, rows: Array | slice) -> "Rows":
        outcomes = {role: values[rows] for role, values in self.outcomes.items()}
        return Rows(self.features.T[:, rows].T, outcomes)


class Family(ABC):
    """A subclass that has a `task` is offered under that name."""

    task: ClassVar[str]
    target: ClassVar[Target]
    needs: ClassVar[tuple[str, ...]] = ()  # roles of columns, besides the target
    takes: ClassVar[tuple[str, ...]] = ("weights",)  # those that it can do without
    ratio: ClassVar[str | None] = None  # what the exponential of a coefficient is
    hidden_layers: ClassVar[bool] = False  # it may be an MLP
    least_squares: ClassVar[bool] = False  # the loss is a sum of squares of unknown variance
    # It compares rows within a site, so it has no intercept, and the sites are part of the model.
    stratified: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "task" in vars(cls):
            FAMILIES[cls.task] = cls

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation

    @property
    @abstractmethod
    def title(self) -> str:
        """Such as "Logistic regression"."""

    @property
    @abstractmethod
    def subject(self) -> str:
        """What is modelled, such as "the odds of 'control' against 'case'"."""

    @abstractmethod
    def problem(self, network: Network, rows: Rows) -> Problem:
        """A site's loss. Unless it is `least_squares`, it is minus a log-likelihood."""

    @abstractmethod
    def predict(self, outputs: Array, table: Table | None) -> Array:
        """From the network's outputs, of shape (rows, outputs), and the table that gave them."""

    def prepare(self, pooled: Pooled) -> None:  # noqa: B027
        """Put into the preparation what it needs to know of the pooled target."""

    def network(self, hidden: list[int], activation: str) -> Network:
        """The map from the inputs to the outputs. Only `NetworkProblem` reads its loss."""
        outputs, loss = self.output_layer()
        widths = (len(self.preparation.inputs), *hidden, outputs)
        biases = (not self.stratified,) * (len(hidden) + 1)
        return Network(widths, (activation,) * len(hidden), biases, loss)

    def output_layer(self) -> tuple[int, str]:
        return 1, "squared"

    def targets(self, column: Column) -> Array:
        """As the problem takes them; NaN where it cannot."""
        numbers = column.as_numbers()
        return np.full(len(column.values), np.nan) if numbers is None else numbers

    def outcomes(self, table: Table) -> dict[str, Array]:
        """NaN where a needed value is missing or unknown. A role that is not given is all ones."""
        preparation, found = self.preparation, {}
        for role in dict.fromkeys(("target", "weights", *self.needs, *self.takes)):
            name = getattr(preparation, role)
            if column := name and preparation.column(table, name):
                found[role] = self.targets(column) if role == "target" else column.values
            else:
                found[role] = np.full(table.rows, np.nan if name and role != "weights" else 1.0)
        return found

    def encode(self, table: Table, site: str | None = None) -> Rows:
        outcomes = self.outcomes(table)
        if np.isnan(outcomes["target"]).any():
            raise InputError(
                f"{table.label}: the target {quoted(self.preparation.target)} has a value that "
                "no site had when the run began"
            )
        return Rows(self.preparation.encode_features(table, [], site), outcomes)

    @property
    def stratum_names(self) -> list[str]:
        """Of the groups that each fold should have its share of."""
        return ["rows"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        """Each row's place among those."""
        return np.zeros(len(outcomes["target"]), dtype=int)

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """What `metrics` needs, as sums over the rows. No count in it may be below `least`."""
        return as_sums(rows=problem.rows, loss=problem.loss(x), weight=rows["weights"].sum())

    def metrics(self, score: Sums) -> Metrics:
        return {"loss": float(score["loss"] / score["weight"])}

    def baseline(self, score: Sums) -> Metrics:
        """The metrics of a model without inputs."""
        return dict.fromkeys(self.metrics(score))

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Further entries of the summary, from the training rows' score."""
        return {}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        """Notes on those figures."""
        return []

    @property
    def predicted(self) -> str:
        """The heading of a column of predictions."""
        return self.preparation.target

    @property
    def details(self) -> list[str]:
        """What a reader must know of the model besides its title."""
        roles = {"weighted by": self.preparation.weights, "exposure": self.preparation.exposure}
        return [f"{words} {quoted(name)}" for words, name in roles.items() if name]


def require_events(pooled: Pooled, name: str) -> float:
    """The mean of a column of counts or events, which must not be 0."""
    if not (mean := pooled.moments(name)[0]):
        raise InputError(f"{quoted(name)} is 0 in every row")
    return mean


def no_negatives(values: Array) -> str | None:
    return "no negative number; --na names codes for missing" if (values < 0).any() else None
