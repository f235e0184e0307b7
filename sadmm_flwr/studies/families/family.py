"""Defines `Family`, the base class for all that differs between the models of `sadmm fit`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.likelihoods.linear_predictor import RowwiseProblem
from sadmm_flwr.studies.families.likelihoods.random_intercept import RandomInterceptProblem
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.design.summary import ColumnSummary
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column, Table

Metrics = dict[str, float | None]  # This maps each metric's name to its value, if it has one.

FAMILIES: dict[str, type["Family"]] = {}  # This maps each value of `--task` to its family.


@dataclass
class Rows:
    """Holds some of a site's rows as the arrays of numbers from which a model's loss is built.

    `features` has the inputs, and `outcomes` has the other columns, such as the target.
    `rows["target"]` is short for `rows.outcomes["target"]`, and `len(rows)` is the number of rows.
    """

    features: Array  # the standardised inputs, of shape (rows, inputs)
    outcomes: dict[str, Array]  # the other columns by their role, such as "target" and "weights"

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, role: str) -> Array:
        return self.outcomes[role]

    @property
    def offsets(self) -> Array:
        """Return each row's offset, a fixed addition to its linear predictor, or zeros if none."""
        return self.outcomes.get("offset", np.zeros(len(self)))

    @property
    def clusters(self) -> Array:
        """Return a number for each row that identifies its cluster, such as its patient.

        The clusters are those of the robust errors, or the groups of a random intercept. If no
        column names those, the whole site is one cluster, so every row gets 0.
        """
        return self.outcomes.get("cluster", np.zeros(len(self)))

    def take(self, chosen: Array | slice) -> "Rows":
        """Return the rows that a mask, an array of indices or a slice selects."""
        outcomes = {role: values[chosen] for role, values in self.outcomes.items()}
        # Indexing the transpose keeps each input's values next to each other in memory.
        return Rows(self.features.T[:, chosen].T, outcomes)


class Family(ABC):
    """The base class of a kind of model that `fit` can train, such as Poisson regression.

    To add a family, write a subclass that sets `task`, `target`, `title` and `subject`, and
    implements `problem` and `predict`. Everything else has a default. Once the class is defined, at
    the coordinator and at every site, `fit(..., task=...)` finds it. Standard errors, penalties,
    cross-validation, masking, the report and the model file then work for it. Robust errors also
    need the method `row_gradients` of the problem.

    A fit uses the family in this order. The coordinator calls `prepare`. Each site turns its table
    into arrays with `encode`, and builds its loss with `problem`. After the training, each site
    sends its `score`. From the sum of those, the coordinator gets `metrics`, `log_likelihood`,
    `figures` and `remarks`. Later, `predict` serves the fitted model.

    The model's parameters are those of its `network`, followed by any extra parameters, such as a
    dispersion. To have those, set `preparation.origins` to their starting values in `prepare`. The
    problem then gets them as differences from those values, and no penalty applies to them.

    Parameters
    ----------
    preparation : Preparation
        The names of the model's columns, and how its inputs and its target are standardised. It is
        sent to the sites and stored in the model file, and is kept as the attribute `preparation`.
    moves : array or float, default 0.0
        The fitted extra parameters, as differences from `preparation.origins`.

    Attributes
    ----------
    task : str
        The name by which `--task` selects the family.
    target : Target
        How the target column is read, and which values it may have.
    title : str
        The model's name in all output, such as "Logistic regression". It may be a property.
    subject : str
        What is modelled, such as "the mean waiting time". It follows the title and the word "of",
        and may be a property.
    needs : tuple of str, default ()
        The roles of the columns that the model requires besides the target, such as "event".
    takes : tuple of str, default ("weights",)
        The roles of the optional columns that options can name: "weights" and "exposure". The
        problem must apply them. If the user names no such column, it is 1 in every row.
    understands : tuple of str, default ()
        The optional roles that only a formula can give: "offset", "strata", "trials" from
        `cbind()`, and "start" from `Surv()`. The rows have them only if the formula does.
    ratio : str or None, default None
        What the exponential of a coefficient is called, such as "odds_ratio". The table of
        coefficients gets a column of that name. With None, it has no such column.
    hidden_layers : bool, default False
        Whether the model may be a multilayer perceptron, and not only linear.
    least_squares : bool, default False
        Whether the loss is a sum of squared errors, and not a negative log-likelihood. Standard
        errors then use the residual variance and Student's t.
    stratified : bool, default False
        Whether the loss compares rows only within a site, as a Cox model's does. Such a model has
        no intercept and no site effects, and one file is never split into simulated sites for it.
    random_intercept : bool, default False
        Whether a formula may have `(1 | group)`. `problem` must then return a `RowwiseProblem`
        without extra parameters.
    """

    task: ClassVar[str]
    target: ClassVar[Target]
    needs: ClassVar[tuple[str, ...]] = ()
    takes: ClassVar[tuple[str, ...]] = ("weights",)
    understands: ClassVar[tuple[str, ...]] = ()
    ratio: ClassVar[str | None] = None
    hidden_layers: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False
    stratified: ClassVar[bool] = False
    random_intercept: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """Register a new kind of model under the name in its `task`, so that `--task` finds it.

        A subclass that only inherits that name is not registered.
        """
        if "task" in vars(cls):
            FAMILIES[cls.task] = cls

    def __init__(self, preparation: Preparation, moves: Array | float = 0.0) -> None:
        self.preparation = preparation
        self._moves = moves

    # Every family must define these four.

    @property
    @abstractmethod
    def title(self) -> str:
        """Return the model's name as all output shows it, such as "Logistic regression"."""

    @property
    @abstractmethod
    def subject(self) -> str:
        """Return the words for what is modelled, such as "the odds of 'case' against 'control'"."""

    @abstractmethod
    def problem(self, network: Network, rows: Rows) -> Problem:
        """Return the loss of some rows of one site, summed over those rows.

        Unless the family is `least_squares`, the loss must be the negative log-likelihood up to a
        constant, since the standard errors are taken from its Hessian.

        Parameters
        ----------
        network : Network
            The model's layers. The problem's `shapes` must be `self.shapes(network)`. For a linear
            model those are the weights, of shape (1, inputs), and the intercept if there is one.
        rows : Rows
            The data. `rows.features` has the standardised inputs, in the shape (rows, inputs).
            `rows["target"]`, `rows["weights"]` and the family's other roles have a number for each
            row, and `rows.offsets` has the formula's offset or zeros.
        """

    @abstractmethod
    def predict(self, outputs: Array, table: Table | None) -> Array:
        """Return one prediction for each row, such as an expected count or a class label.

        Parameters
        ----------
        outputs : array of shape (rows, outputs)
            The network's outputs, including any offset. In a linear model, the first column is the
            linear predictor.
        table : Table or None
            The rows themselves, for a prediction that needs another column, such as an exposure.
        """

    # These methods set up the model's structure.

    def prepare(self, pooled: PooledSummaries) -> None:  # noqa: B027
        """Check the target over all sites before training, and store what the model needs of it.

        This runs once, at the coordinator, and by default does nothing. It may raise an
        `InputError`. It may set the class `labels`, `target_mean`, `target_scale` and the extra
        parameters' starting values `origins` in `self.preparation`, which is the description of the
        model's columns that the sites receive. Nothing else that it sets reaches the sites.

        Parameters
        ----------
        pooled : PooledSummaries
            The summary of all sites' columns. `pooled.moments(name)` gives a column's mean and
            standard deviation, and `pooled.counts(name)` the number of rows in each of its classes.
            The target's name is `self.preparation.target`.
        """

    @classmethod
    def has_intercept(cls) -> bool:
        """Return whether this kind of model can have an intercept, which a Cox model cannot."""
        return not cls.stratified

    def output_layer(self) -> tuple[int, str]:
        """Return how many numbers the model outputs for each row, and the name of their loss.

        The name, such as "squared" or "logistic", matters only if `problem` returns a
        `NetworkProblem`.
        """
        return 1, "squared"

    def network(self, hidden: list[int], activation: str) -> Network:
        """Return the layers that map the model's inputs to its outputs.

        Parameters
        ----------
        hidden : list of int
            The widths of the hidden layers. It is empty for a linear model.
        activation : str
            The name of the hidden layers' activation function.
        """
        output_count, loss = self.output_layer()
        widths = (len(self.preparation.inputs), *hidden, output_count)
        bias = self.has_intercept() and (self.preparation.centered or bool(hidden))
        return Network(widths, (activation,) * len(hidden), (bias,) * (len(hidden) + 1), loss)

    def shapes(self, network: Network) -> list[Shape]:
        """Return the shapes of the model's parameter arrays.

        The network's weights and biases come first. One more array follows if the model has further
        parameters, such as a dispersion or ordinal cut points.

        Parameters
        ----------
        network : Network
            The model's layers, as the method `network` returns them.
        """
        extra_count = len(self.preparation.origins)
        return [*network.shapes, (extra_count,)] if extra_count else network.shapes

    @property
    def extras(self) -> Array:
        """Return the parameters besides the weights and biases, such as ordinal cut points.

        These are the fitted values, or before a fit the starting values. Most models have none.
        """
        return np.array(self.preparation.origins) + self._moves

    @property
    def cut_points(self) -> list[str]:
        """Return the names of an ordinal model's cut points, the thresholds between its classes.

        The table of coefficients lists them in place of an intercept. The default is an empty list.
        """
        return []

    # These methods turn a site's table into its loss.

    def targets(self, column: Column) -> Array:
        """Return the target as the numbers that the loss takes, with NaN for an unusable value.

        Parameters
        ----------
        column : Column
            The target column of a table. By default, its numbers are used as they are.
        """
        numbers = column.as_numbers()
        return np.full(len(column.values), np.nan) if numbers is None else numbers

    def outcomes(self, table: Table) -> dict[str, Array]:
        """Return the columns that the loss needs besides the inputs, as arrays of numbers.

        The keys say what each is for, such as "target", "weights" or "exposure". Weights or an
        exposure for which the user named no column are 1 in every row, and so are weights that the
        table lacks. Any other value that is missing or unknown is NaN.

        Parameters
        ----------
        table : Table
            The rows, for training or for prediction.
        """
        preparation = self.preparation
        from_formula = [role for role in self.understands if getattr(preparation, role)]
        outcomes = {}
        for role in dict.fromkeys(("target", "weights", *self.needs, *self.takes, *from_formula)):
            name = getattr(preparation, role)
            column = preparation.column(table, name) if name else None
            if column:
                outcomes[role] = self.targets(column) if role == "target" else column.values
            elif name and role != "weights":
                outcomes[role] = np.full(table.rows, np.nan)
            else:
                outcomes[role] = np.ones(table.rows)
        return outcomes

    def encode(self, table: Table, site: str | None = None) -> Rows:
        """Convert a table to the arrays for the loss: standardised inputs, target and weights.

        Parameters
        ----------
        table : Table
            The rows. An `InputError` is raised unless each has a target that the model knows.
        site : str, optional
            The name of the site that the rows belong to, for a model with site effects.
        """
        outcomes = self.outcomes(table)
        if np.isnan(outcomes["target"]).any():
            raise InputError(
                f"{table.label}: the target {quoted(self.preparation.target)} has a value that "
                "no site had when the run began"
            )
        return Rows(self.preparation.encode_features(table, [], site), outcomes)

    def objective(self, network: Network, rows: Rows) -> Problem:
        """Return the loss on a site's rows that the training minimises.

        This is the loss that the method `problem` builds. If the model has a random intercept, it
        is instead the marginal loss, with that intercept integrated out.

        Parameters
        ----------
        network : Network
            The model's layers, as for `problem`.
        rows : Rows
            The site's rows, as for `problem`.
        """
        if not self.preparation.group:
            return self.problem(network, rows)

        def problem_on(indices: Array) -> RowwiseProblem:
            return cast(RowwiseProblem, self.problem(network, rows.take(indices)))

        return RandomInterceptProblem(problem_on, rows.clusters, *self.preparation.origins)

    def information(self, problem: Problem, x: Array) -> tuple[float, Array, Array]:
        """Return the loss, its gradient, and the information matrix, by default the Hessian.

        Standard errors and cross-validation use this matrix. Override the method to give them
        Fisher's expected information instead of the observed one.

        Parameters
        ----------
        problem : Problem
            A site's loss, as `objective` returns it.
        x : array of shape (size,)
            The parameters, as one vector.
        """
        return problem.hessian(x)

    def is_one_sided(self, target: ColumnSummary) -> bool:
        """Return whether a site's outcomes are all at one extreme, such as all without an event.

        Under `--site-effects`, such a site's own intercept is infinite. The default is False.

        Parameters
        ----------
        target : ColumnSummary
            The summary of the target column at that site.
        """
        return False

    @property
    def stratum_names(self) -> list[str]:
        """Return the names of the kinds of rows that cross-validation spreads evenly over folds.

        A survival model has "a censored time" and "an event", for example. The names appear in
        error messages. By default all rows are of one kind.
        """
        return ["rows"]

    def strata(self, outcomes: dict[str, Array]) -> Array:
        """Return each row's kind, such as its class, as an index into `stratum_names`.

        Cross-validation spreads the rows of each kind evenly over its folds.

        Parameters
        ----------
        outcomes : dict of str to array
            The rows' target and other columns, as the method `outcomes` returns them.
        """
        return np.zeros(len(outcomes["target"]), dtype=int)

    # These methods judge and describe a fitted model.

    def score(self, problem: Problem, rows: Rows, x: Array, least: int = 1) -> Sums:
        """Return a site's sums over rows, from which the fitted model's metrics are computed.

        The default has the number of "rows", the "loss", and the total "weight". A subclass adds
        its own sums to those. They are added up over the sites, so every site must return the same
        names and shapes. A sum named "constant" is added to the log-likelihood, and one named
        "events" is reported as the number of events.

        Parameters
        ----------
        problem : Problem
            The loss of `rows`, as the method `problem` returns it.
        rows : Rows
            The site's training rows, or its test rows.
        x : array of shape (size,)
            The fitted parameters, as one vector.
        least : int, default 1
            The smallest count of rows that the site's rules let it reveal. Smaller counts must be
            merged or left out.
        """
        return as_sums(rows=problem.rows, loss=problem.loss(x), weight=rows["weights"].sum())

    def metrics(self, score: Sums) -> Metrics:
        """Return the measures of how well the model fits, by name. The default is the mean loss.

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned, for one site or added up over several.
        """
        return {"loss": float(score["loss"] / score["weight"])}

    def baseline(self, score: Sums) -> Metrics:
        """Return the measures of fit that a model without inputs would have, for comparison.

        They have the same names as those of the method `metrics`. By default each is None.

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned, for one site or added up over several.
        """
        return dict.fromkeys(self.metrics(score))

    def log_likelihood(self, score: Sums) -> float | None:
        """Return the fitted model's log-likelihood, or None if it has none.

        The default is `score["constant"] - score["loss"]`. The constant is the part of the
        log-likelihood that the loss leaves out, and is 0 if `score` has no such entry.

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned for the training rows, added up over all sites.
        """
        return float(score.get("constant", 0.0) - score["loss"])

    def sample_size(self, score: Sums) -> float:
        """Return the sample size n in the BIC's penalty log(n). The default is the number of rows.

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned for the training rows, added up over all sites.
        """
        return float(score["rows"])

    @property
    def likelihood_of(self) -> tuple[object, ...]:
        """Return what two models must have in common for a likelihood-ratio test between them.

        That is the kind of model, the names of the columns of the outcome and the weights, and the
        variables in a Cox formula's `strata()`.
        """
        preparation = self.preparation
        columns = (
            preparation.target,
            preparation.event,
            preparation.start,
            preparation.trials,
            preparation.weights,
        )
        formula = preparation.formula
        strata = {variable.expression for variable in formula.strata} if formula else set()
        return self.task, [cells.name_key(name) for name in columns], strata

    def latent_variance(self, score: Sums) -> float:
        """Return the variance of rows within a group, on the scale of the linear predictor.

        A random intercept's intraclass correlation is σ² / (σ² + this variance). The default is
        π²/3, the variance of the logistic distribution.

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned for the training rows, added up over all sites.
        """
        return math.pi**2 / 3

    def figures(self, score: Sums, parameters: int) -> dict[str, float]:
        """Return further numbers for the fit's summary by name, such as the number of "events".

        Parameters
        ----------
        score : dict of str to array
            What the method `score` returned for the training rows, added up over all sites.
        parameters : int
            The number of estimated parameters, for the residual degrees of freedom.
        """
        return {"events": float(score["events"])} if "events" in score else {}

    def error_figures(self, errors: Array) -> dict[str, float]:
        """Return, by name, the standard errors that the fit's summary has besides its table.

        They follow from those of the extra parameters, which are the parameters other than the
        coefficients. A negative binomial model reports that of its θ. The default is none.

        Parameters
        ----------
        errors : array
            The standard error of each extra parameter.
        """
        return {}

    def remarks(self, figures: dict[str, float], errors: str | None) -> list[str]:
        """Return notes that warn the user about the fit, such as one on overdispersion.

        Parameters
        ----------
        figures : dict of str to float
            The numbers of the fit's summary, among them those of the method `figures`.
        errors : {"model", "robust"} or None
            The kind of standard errors that the fit has, if it has any.
        """
        return []

    @property
    def details(self) -> list[str]:
        """Return the phrases that follow the model's title in output, as in "weighted by 'w'"."""
        preparation = self.preparation
        columns = {
            "weighted by": preparation.weights,
            "exposure": preparation.exposure,
            "offset": preparation.offset,
            "a random intercept for": preparation.group,
        }
        return [f"{words} {quoted(name)}" for words, name in columns.items() if name]

    # These members serve predictions and classes.

    @property
    def predicted(self) -> str:
        """Return the heading of the column of predictions, by default the target's name."""
        return self.preparation.target

    def probabilities(self, outputs: Array) -> Array:
        """Return the probability of each of the `classes` in each row, for `predict_proba`.

        The default raises an `InputError`, as befits a model without classes.

        Parameters
        ----------
        outputs : array of shape (rows, outputs)
            The network's outputs, including any offset.
        """
        raise InputError("only a classification has class probabilities")

    @property
    def classes(self) -> list[str]:
        """Return the names of the classes, in the order of the columns of `probabilities`."""
        return self.preparation.labels or []

    @property
    def compared_classes(self) -> list[str]:
        """Return the classes if the coefficients are log odds of each one against the first.

        The first is thus the reference class. For any other kind of model, the list is empty.
        """
        return []
