"""All that differs between the models of `sadmm fit`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import figure, quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.likelihoods.index import RowwiseProblem
from sadmm_flwr.studies.families.likelihoods.random_intercept import RandomInterceptProblem
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table

Metrics = dict[str, float | None]

_OVERDISPERSED = 1.5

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

    @property
    def offsets(self) -> Array:
        return self.outcomes.get("offset", np.zeros(len(self)))

    @property
    def clusters(self) -> Array:
        """A number for each row's cluster or group. Unless a column names them, the site is one."""
        return self.outcomes.get("cluster", np.zeros(len(self)))

    def take(self, rows: Array | slice) -> "Rows":
        outcomes = {role: values[rows] for role, values in self.outcomes.items()}
        return Rows(self.features.T[:, rows].T, outcomes)


class Family(ABC):
    """A subclass that has a `task` is offered under that name."""

    task: ClassVar[str]
    target: ClassVar[Target]
    needs: ClassVar[tuple[str, ...]] = ()  # roles of columns, besides the target
    takes: ClassVar[tuple[str, ...]] = ("weights",)  # those that it can do without
    understands: ClassVar[tuple[str, ...]] = ()  # those that only a formula gives, such as "offset"
    ratio: ClassVar[str | None] = None  # what the exponential of a coefficient is
    hidden_layers: ClassVar[bool] = False  # it may be an MLP
    least_squares: ClassVar[bool] = False  # the loss is a sum of squares of unknown variance
    # It compares rows within a site, so it has no intercept, and the sites are part of the model.
    stratified: ClassVar[bool] = False
    random_intercept: ClassVar[bool] = False  # it may have one; its problem is then rowwise

    def __init_subclass__(cls) -> None:
        if "task" in vars(cls):
            FAMILIES[cls.task] = cls

    def __init__(self, preparation: Preparation, moves: Array | float = 0.0) -> None:
        """Extra parameters follow the network's, as `moves` from the preparation's `origins`."""
        self.preparation, self._moves = preparation, moves

    @property
    def extras(self) -> Array:
        return np.array(self.preparation.origins) + self._moves

    @property
    def cut_points(self) -> list[str]:
        """The names of the extra parameters, if they stand where an intercept would."""
        return []

    @classmethod
    def has_intercept(cls) -> bool:
        return not cls.stratified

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

    def objective(self, network: Network, rows: Rows) -> Problem:
        """What is minimised: the `problem`, with a random intercept integrated out."""
        if not self.preparation.group:
            return self.problem(network, rows)
        return RandomInterceptProblem(
            lambda places: cast(RowwiseProblem, self.problem(network, rows.take(places))),
            rows.clusters,
            *self.preparation.origins,
        )

    def latent_variance(self, score: Sums) -> float:
        """Of a row about its group on the scale of the index; by default, the logistic law's."""
        return math.pi**2 / 3

    def information(self, problem: Problem, x: Array) -> tuple[float, Array, Array]:
        """The loss, its gradient, and the curvature that errors and cross-validation go by."""
        return problem.hessian(x)

    def prepare(self, pooled: Pooled) -> None:  # noqa: B027
        """Put into the preparation what it needs to know of the pooled target."""

    def network(self, hidden: list[int], activation: str) -> Network:
        """The map from the inputs to the outputs. Only `NetworkProblem` reads its loss."""
        outputs, loss = self.output_layer()
        widths = (len(self.preparation.inputs), *hidden, outputs)
        bias = self.has_intercept() and (self.preparation.centered or bool(hidden))
        return Network(widths, (activation,) * len(hidden), (bias,) * (len(hidden) + 1), loss)

    def shapes(self, network: Network) -> list[Shape]:
        """Of all parameters."""
        extras = len(self.preparation.origins)
        return [*network.shapes, (extras,)] if extras else network.shapes

    @property
    def classes(self) -> list[str]:
        """What `probabilities` has a column for."""
        return self.preparation.labels or []

    @property
    def compared_classes(self) -> list[str]:
        """Those whose odds the coefficients compare with the first one's."""
        return []

    def probabilities(self, outputs: Array) -> Array:
        raise InputError("only a classification has class probabilities")

    def output_layer(self) -> tuple[int, str]:
        return 1, "squared"

    def targets(self, column: Column) -> Array:
        """As the problem takes them; NaN where it cannot."""
        numbers = column.as_numbers()
        return np.full(len(column.values), np.nan) if numbers is None else numbers

    def outcomes(self, table: Table) -> dict[str, Array]:
        """NaN where a needed value is missing or unknown. An option that is not given is ones."""
        preparation, found = self.preparation, {}
        given = [role for role in self.understands if getattr(preparation, role)]
        for role in dict.fromkeys(("target", "weights", *self.needs, *self.takes, *given)):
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

    def is_one_sided(self, target: ColumnSummary) -> bool:
        """Whether a site with this target would have an infinite effect of its own."""
        return False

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

    def log_likelihood(self, score: Sums) -> float | None:
        """A score's "constant" is the part of it that the loss leaves out."""
        return float(score.get("constant", 0.0) - score["loss"])

    def sample_size(self, score: Sums) -> float:
        """For the BIC."""
        return float(score["rows"])

    @property
    def likelihood_of(self) -> tuple[object, ...]:
        """What two models must share for their likelihoods to be compared."""
        own, formula = self.preparation, self.preparation.formula
        roles = own.target, own.event, own.start, own.trials, own.weights
        strata = {variable.expression for variable in formula.strata} if formula else set()
        return self.task, [cells.name_key(name) for name in roles], strata

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Further entries of the summary, from the training rows' score."""
        return {"events": float(score["events"])} if "events" in score else {}

    def error_figures(self, errors: Array) -> dict[str, float]:
        """More of them, from the standard errors of the extra parameters."""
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
        own = self.preparation
        roles = {"weighted by": own.weights, "exposure": own.exposure, "offset": own.offset}
        roles["a random intercept for"] = own.group
        return [f"{words} {quoted(name)}" for words, name in roles.items() if name]


def require_events(pooled: Pooled, name: str) -> float:
    """The mean of a column of counts or events, which must not be 0."""
    if not (mean := pooled.moments(name)[0]):
        raise InputError(f"{quoted(name)} is 0 in every row")
    return mean


def dispersion(pearson: float, rows: float, parameters: int) -> dict[str, float]:
    """Pearson's χ² for each degree of freedom."""
    return {"dispersion": pearson / (rows - parameters)} if rows > parameters else {}


def overdispersion(
    figures: dict[str, float], errors: str | None, what: str, expected: str, other: str = ""
) -> list[str]:
    """The remark on a large dispersion. `other` offers another cure."""
    if (times := figures.get("dispersion", 0.0)) <= _OVERDISPERSED:
        return []
    cure = (
        "the robust errors allow for that"
        if errors == "robust"
        else f"use --errors robust{other}, since the model's own are too small"
    )
    return [f"{what} vary {figure(times, 2)} times as much as {expected} (overdispersion); {cure}"]


def no_negatives(values: Array) -> str | None:
    return "no negative number; --na names codes for missing" if (values < 0).any() else None
