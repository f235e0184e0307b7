"""Turns a table's columns into a model's inputs and targets, in the same way at every site."""

import math
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.studies.tables import cells, codes, dot
from sadmm_flwr.studies.tables.formula import frame, reading
from sadmm_flwr.studies.tables.formula.design import BuiltColumn, Design, Imputed, lay_out
from sadmm_flwr.studies.tables.formula.tree import Formula, FormulaVariable, columns_of
from sadmm_flwr.studies.tables.new_rows import renamed_in_named_tuple
from sadmm_flwr.studies.tables.read.column_reader import (
    AUTO_REQUIRED,
    AUTO_UNLIMITED,
    FORMAT_1_CATEGORIES,
    NUMBERS,
    NUMBERS_OR_YES_NO,
    UNLIMITED_CATEGORIES,
)
from sadmm_flwr.studies.tables.table import Column, Table

# The fields of a preparation that name a column. Only a typed formula has those after the weights.
ROLES = ("target", "event", "exposure", "weights", "start", "trials", "offset", "strata")
_SITE = "(site)"  # the column of a model frame that names the site of a row to predict


@dataclass
class Feature:
    """Describes one predictor of a model, with the means and scales that standardise it.

    A number gives one column of the design matrix, and a category a dummy (0/1) column for each
    level but any baseline. Each column has its mean and scale over all sites. Under a formula,
    every column that the formula builds counts as a numeric predictor.
    """

    name: str
    means: list[float]
    scales: list[float]  # standard deviations; infinity makes a constant input exactly 0
    categories: list[str] | None = None
    reference: bool = False  # whether the first category is the reference, without an input
    binary: bool = False  # whether it is a column of 0 and 1, which may be written no and yes
    site: bool = False  # whether its value is the name of the row's site

    @classmethod
    def of_counts(cls, name: str, counts: dict[str, int], reference: bool) -> "Feature":
        """Return the means and standard deviations of a categorical column's dummy (0/1) inputs.

        `counts` has each level's number of rows. With `reference`, the first level gets no dummy.
        """
        rows = max(sum(counts.values()), 1)
        shares = [counts[level] / rows for level in dot.levels_with_inputs(list(counts), reference)]
        bessel_correction = rows / max(rows - 1, 1)
        scales = [math.sqrt(share * (1 - share) * bessel_correction) for share in shares]
        return cls(name, shares, scales, list(counts), reference)

    @classmethod
    def blank(cls) -> "Feature":
        """Return a placeholder predictor that is always 0, for a model with only an intercept."""
        return cls("", [0.0], [math.inf])

    @property
    def indicated(self) -> list[str]:
        """Return this column's categories that get a dummy (0/1) input: all but any baseline."""
        return dot.levels_with_inputs(self.categories or [], self.reference)

    @property
    def inputs(self) -> list[str]:
        """Return the names of the design matrix's columns that this predictor gives.

        A number gives its own name, and a category a name such as "arm = low" for each dummy.
        """
        if not self.categories:
            return [self.name]
        return [dot.level_name(self.name, level) for level in self.indicated]


@dataclass
class Preparation:
    """Holds all that is needed to turn a table into a model's standardised inputs and outcomes.

    That includes the columns to use, their categories, and their means and scales over all sites.
    The coordinator works it out and sends it to every site. Model files, checkpoints and the sites'
    records store its fields by name. To change the `features` or the `formula`, make a new
    instance, since the layout of the design matrix (`design`) is cached.
    """

    columns: list[str]  # the names of all columns of the training file, in its order
    named: bool  # whether that file has a header
    features: list[Feature]
    target: str
    labels: list[str] | None = None  # the target's classes; None if it holds amounts
    target_mean: float = 0.0
    target_scale: float = 1.0
    task: str = "regression"
    event: str = ""
    exposure: str = ""
    weights: str = ""
    unified: bool = False  # whether other spellings of a category match it; not in model format 1
    days: bool = False  # whether durations are in days; up to format 2 they are in nanoseconds
    na: str = ""
    recode: str = ""
    # The typed formula, if there is one. The first features are then the columns that it builds,
    # and the roles name columns of its model frame.
    formula: Formula | None = None
    start: str = ""
    trials: str = ""
    offset: str = ""
    strata: str = ""
    origins: list[float] = field(default_factory=list)  # where the family's extra parameters start
    group: str = ""  # the column of a random intercept's groups
    variance_ratio: float = 0.0  # in a linear model, that intercept's variance over the residual's

    def __post_init__(self) -> None:
        if self.labels and self.task == "regression":  # Model format 1 has no task.
            self.task = "classification"

    @classmethod
    def parse(cls, values: dict[str, Any]) -> "Preparation":
        """Rebuild these instructions for encoding a table from the coordinator's JSON object.

        Only the formula in it is validated. A site may have to parse the object anew for every
        message, and checking every field would take too long.
        """
        features: Any = [Feature(**item) for item in values["features"]]
        formula = values.get("formula") and validated(Formula, values["formula"])
        return cls(**{**values, "features": features, "formula": formula})

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, which is how model files and checkpoints store them."""
        # `asdict` copies each number singly, which is slow for the features of a wide table.
        features = [dict(vars(feature)) for feature in self.features]
        return asdict(replace(self, features=[])) | {"features": features}

    @property
    def centered(self) -> bool:
        """Return whether the inputs' means are subtracted when they are standardised.

        They are not under a formula without an intercept, since nothing would absorb the shift and
        the model would change.
        """
        return self.formula is None or self.formula.intercept

    @property
    def inputs(self) -> list[str]:
        """Return the names of the model's inputs, which are the columns of the design matrix."""
        return [name for feature in self.features for name in feature.inputs]

    @property
    def means(self) -> Array:
        """Return each input's mean over all sites' training rows, before it is standardised."""
        return np.array([mean for feature in self.features for mean in feature.means], dtype=float)

    @property
    def scales(self) -> Array:
        """Return the number by which each input is divided to standardise it."""
        return np.array([s for feature in self.features for s in feature.scales], dtype=float)

    @property
    def site_feature(self) -> Feature | None:
        """Return the categorical predictor that gives each site its own intercept, or else None."""
        return self.features[-1] if self.features[-1].site else None

    @cached_property
    def design(self) -> Design:
        """Return the model's variables, and the columns of the design matrix that they give.

        Those of the user's formula, if there is one, come first. Predictors that enter as they are
        follow: the table's columns if there is no formula, and the site if it has an effect.
        """
        variables: list[FormulaVariable] = []
        columns: list[BuiltColumn] = []
        if self.formula:
            variables += self.formula.variables
            columns += lay_out(self.formula) or [BuiltColumn("", (), ())]
        for feature in self.features[len(columns) :]:
            term = (len(variables),)
            variables.append(FormulaVariable.of_column(feature.name, feature.categories))
            first = len(feature.categories) - len(feature.means) if feature.categories else 0
            for piece, name in enumerate(feature.inputs, first):
                columns.append(BuiltColumn(name, term, (piece,)))
        return Design(variables, columns)

    @cached_property
    def _input_columns(self) -> dict[str, str]:
        """Map the names of the file's columns that the predictors need to their caseless forms.

        A new file's header is matched against those forms.
        """
        variables = self.design.variables
        names = columns_of(variables[:-1] if self.site_feature else variables)
        return {name: cells.name_key(name) for name in names}

    @property
    def _optional_columns(self) -> list[str]:
        """Return the columns of a file that a prediction can do without, such as the target."""
        if self.formula:
            names = columns_of([*self.formula.roles.values(), *self.formula.strata])
        else:
            names = [name for role in ROLES if (name := getattr(self, role))]
        return [*names, self.site_feature.name] if self.site_feature else names

    def locate(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """Return the position of each of the model's columns in a file with the columns `names`.

        `named` says whether the file has a header. If it or the training file has none, the
        training file's order is assumed. Raises an `InputError`, which calls the file `label`, if a
        column that the predictors need is absent.
        """
        if named and self.named:
            return self._locate_by_name(names, label)
        inputs = list(self._input_columns)
        without_target = [name for name in self.columns if name != self.target]
        for order in (self.columns, without_target, inputs):
            if len(order) == len(names):
                positions = {name: position for position, name in reversed(list(enumerate(order)))}
                wanted = [*inputs, *self._optional_columns]
                return {name: positions[name] for name in wanted if name in positions}
        raise InputError(
            f"{label} has {len(names)} columns. Without names to go by it needs the "
            f"{len(self.columns)} of the training file, or those without the target"
        )

    def _locate_by_name(self, names: list[str], label: str) -> dict[str, int]:
        file_keys = [cells.name_key(name) for name in names]
        positions = {key: position for position, key in enumerate(file_keys)}
        if absent := [name for name, key in self._input_columns.items() if key not in positions]:
            message = f"{label} lacks the column(s) {listed(absent)}"
            if renamed_in_named_tuple(absent, names):
                message += (
                    "; a named tuple, as from itertuples(), loses each name that is not a plain "
                    "Python identifier, so pass the data frame or frame.iloc[row] instead"
                )
            raise InputError(message)
        repeats = Counter(file_keys)
        for name, key in self._input_columns.items():
            if repeats[key] > 1 and self.columns.count(name) == 1:
                raise InputError(f"{label}: two columns have the same name, {quoted(name)}")
        keys = self._input_columns | {name: cells.name_key(name) for name in self._optional_columns}
        return {name: positions[key] for name, key in keys.items() if key in positions}

    def kinds(self, names: list[str], named: bool, label: str) -> dict[int, str]:
        """Return, by position, whether to read a new file's columns as numbers or as categories.

        A column that was text in training must be read as text, even if it holds only digits here.
        `names` are the file's columns, `named` says whether it has a header, and `label` is what
        messages call it.
        """
        positions = self.locate(names, named, label)
        kinds = self._formula_kinds(self.formula) if self.formula else self._dot_kinds()
        return {position: kinds.get(name, NUMBERS) for name, position in positions.items()}

    def _formula_kinds(self, formula: Formula) -> dict[str, str]:
        texts = reading.trained_as_text(formula, self.labels)
        kinds = (
            {cells.name_key(self.site_feature.name): UNLIMITED_CATEGORIES}
            if self.site_feature
            else {}
        )
        for key in map(cells.name_key, formula.columns):
            kinds[key] = UNLIMITED_CATEGORIES if key in texts else AUTO_UNLIMITED
        names = [*self._input_columns, *self._optional_columns]
        return {name: kinds[cells.name_key(name)] for name in names}

    def _dot_kinds(self) -> dict[str, str]:
        words = UNLIMITED_CATEGORIES if self.unified else FORMAT_1_CATEGORIES
        kinds = {feature.name: NUMBERS_OR_YES_NO for feature in self.features if feature.binary}
        kinds |= {feature.name: words for feature in self.features if feature.categories}
        return kinds | {
            self.event: NUMBERS_OR_YES_NO,
            self.target: words if self.labels else AUTO_REQUIRED,
        }

    def framed(self, table: Table) -> Table:
        """Compute the formula's variables, such as `log(age)`, from a table of new rows.

        The result, R's "model frame", has a column for each variable, and for each outcome that the
        table provides. If the model has no formula, the table is returned as it is.
        """
        if self.formula is None:
            return table
        positions = self.locate(table.names, table.named, table.label)
        read = {position: table.columns[position] for position in positions.values()}
        training_names = [""] * len(table.names)
        for name, position in positions.items():
            training_names[position] = name
        source = replace(table, names=training_names, columns=read)
        columns = frame.columns_of(self.formula, source, amounts=self.labels is None)
        names = [slot.name for slot in frame.slots(self.formula)]
        if self.site_feature and self.site_feature.name in positions:
            columns[len(names)] = read[positions[self.site_feature.name]]
            names.append(_SITE)
        return replace(table, names=names, columns=columns or read)

    def column(self, table: Table, name: str) -> Column | None:
        """Return the column that was called `name` in training, or None if `table` lacks it.

        `table` holds the model's variables; any that a formula defines are computed already.
        """
        return self._by_name(table).get(name)

    def _by_name(self, table: Table) -> dict[str, Column]:
        """Return the columns of a table of the model's variables, by their names in training."""
        if self.formula:
            return {table.names[position]: column for position, column in table.columns.items()}
        # A column that was not read may repeat the name of one that was.
        names = [name if k in table.columns else "" for k, name in enumerate(table.names)]
        positions = self.locate(names, table.named, table.label)
        return {name: table.columns[k] for name, k in positions.items() if k in table.columns}

    def encode_features(self, table: Table, notes: list[str], site: str | None = None) -> Array:
        """Return the standardised design matrix for a table of the model's variables.

        Its shape is (rows, inputs). A value that is missing or of an unknown category takes the
        training mean over all sites, and a sentence in `notes` says so. If each site has an
        intercept of its own, `site` can name the site that all rows belong to.
        """
        columns = self._by_name(table)
        names = frame.input_names(self.formula) if self.formula else list(self._input_columns)
        if absent := [name for name in names if name not in columns]:
            raise InputError(f"the model frame of {table.label} lacks {listed(absent)}")
        values = [columns[name] for name in names]
        if (feature := self.site_feature) is None:
            return self._encode(table, values, notes)
        sites = columns.get(_SITE if self.formula else feature.name)
        if site is not None:
            sites = Column(np.zeros(table.rows, dtype=int), [site])
        if sites is not None:
            sites = _with_full_site_names(sites, feature.categories or [])
            return self._encode(table, [*values, sites], notes)
        # Any site serves in place of the absent column, since its inputs are then set to the mean.
        any_site = Column(np.zeros(table.rows, dtype=int), feature.categories)
        inputs = self._encode(table, [*values, any_site], notes)
        inputs[:, -len(feature.means) :] = 0
        notes.append(
            f"there is no column {quoted(feature.name)}, so every row gets the sites' mean effect"
        )
        return inputs

    def _encode(self, table: Table, values: list[Column], notes: list[str]) -> Array:
        """Return the standardised design matrix, given a column of `values` for each variable.

        Its shape is (rows, inputs). Missing values and unknown categories take the training mean,
        and `notes` gets a sentence about each variable that had any.
        """
        means = self.means
        inputs = np.empty((len(means), table.rows))
        try:
            imputed = self.design.build(values, means, inputs, self.unified)
        except InputError as error:
            raise InputError(f"{table.label}: {error}") from None
        notes += self._notes_on(imputed)
        if self.centered:
            inputs -= means[:, None]
        inputs /= self.scales[:, None]
        return inputs.T

    def _notes_on(self, imputed: dict[int, Imputed]) -> list[str]:
        notes = []
        computed_count = len(self.formula.variables) if self.formula else 0
        for index, (missing, unknown_level) in imputed.items():
            name = quoted(self.design.variables[index].label)
            if missing:
                cause = "missing or undefined" if index < computed_count else "missing"
                notes.append(f"{missing} {cause} values in {name} took the pooled mean")
            if unknown_level:
                notes.append(f"{unknown_level} unknown categories in {name} took the pooled mean")
        return notes


def _with_full_site_names(column: Column, sites: list[str]) -> Column:
    """Return a column of site names with each short name replaced by its full form in `sites`.

    For example, "Denmark" becomes "Denmark.csv". A name that fits none or several stays as it is.
    """

    def full_name(word: str) -> str:
        matches = [name for name in sites if codes.refers_to_site(word, name)]
        return matches[0] if len(matches) == 1 else word

    column = column.as_words()
    return Column(column.values, [full_name(word) for word in column.words or ()])
