"""Turns a table's columns into a model's inputs and targets, the same way at every site."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.formula import design, frame, reading
from sadmm_flwr.studies.tables.formula.tree import Formula, columns_of
from sadmm_flwr.studies.tables.read.column_reader import (
    ANY_WORDS,
    FIRST_WORDS,
    NUMBERS,
    TARGET,
    TRUTHS,
    TYPED,
)
from sadmm_flwr.studies.tables.table import Column, Table

# The fields of a preparation that name a column. Those after the weights only a formula has.
ROLES = ("target", "event", "exposure", "weights", "start", "trials", "offset", "strata")
_SITE = "(site)"  # the column of a model frame that names the site of a row to predict


@dataclass
class Feature:
    """A numeric column is one input; a categorical one is an indicator for each of `indicated`."""

    name: str
    means: list[float]
    scales: list[float]
    categories: list[str] | None = None
    reference: bool = False  # the first category has no indicator
    binary: bool = False  # a column of 0 and 1, which may also be written no and yes
    site: bool = False  # its value is the site's name

    @classmethod
    def of_counts(cls, name: str, counts: dict[str, int], reference: bool) -> "Feature":
        feature, rows = cls(name, [], [], list(counts), reference), max(sum(counts.values()), 1)
        feature.means = [counts[word] / rows for word in feature.indicated]
        unbiased = rows / max(rows - 1, 1)
        feature.scales = [math.sqrt(share * (1 - share) * unbiased) for share in feature.means]
        return feature

    @property
    def indicated(self) -> list[str]:
        categories = self.categories or []
        return (
            categories[1:]
            if len(categories) == 2 or (self.reference and categories[1:])
            else categories
        )

    @property
    def inputs(self) -> list[str]:
        return [f"{self.name} = {word}" for word in self.indicated] or [self.name]


@dataclass
class Preparation:
    columns: list[str]  # all of the reference file's, in its order
    named: bool
    features: list[Feature]
    target: str
    labels: list[str] | None = None  # None for a regression
    target_mean: float = 0.0
    target_scale: float = 1.0
    task: str = "regression"
    event: str = ""
    exposure: str = ""
    weights: str = ""
    unified: bool = False  # other spellings of a category count; not so in format 1
    days: bool = False  # the unit of durations; up to format 2 it was the nanosecond
    na: str = ""
    recode: str = ""
    # With a formula, the features are its built columns, and the roles name its frame's.
    formula: Formula | None = None
    start: str = ""
    trials: str = ""
    offset: str = ""
    strata: str = ""
    origins: list[float] = field(default_factory=list)  # of the family's extra parameters
    group: str = ""  # of a random intercept
    variance_ratio: float = 0.0  # in a linear model, its variance over the rows'

    def __post_init__(self) -> None:
        self.task = "classification" if self.labels and self.task == "regression" else self.task

    @classmethod
    def parse(cls, values: dict[str, Any]) -> "Preparation":
        """Unchecked, since a site that starts afresh for every message has no time for it."""
        features: Any = [Feature(**item) for item in values["features"]]
        formula = values.get("formula") and validated(Formula, values["formula"])
        return cls(**{**values, "features": features, "formula": formula})

    @property
    def centered(self) -> bool:
        """Without an intercept to take it up, a shift of the inputs would change the model."""
        return self.formula is None or self.formula.intercept

    @property
    def inputs(self) -> list[str]:
        return [name for feature in self.features for name in feature.inputs]

    def locate(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """Where the inputs stand among `names`, and the other columns if they are there."""
        wanted = [feature.name for feature in self.features if not feature.site]
        others = [self.target, self.event, self.exposure, self.weights]
        if self.formula:
            wanted = columns_of(self.formula.variables)
            others = columns_of([*self.formula.roles.values(), *self.formula.strata])
        others = [*filter(None, others), *(f.name for f in self.features if f.site)]
        if named and self.named:
            places = {cells.name_key(name): place for place, name in enumerate(names)}
            keys = {name: cells.name_key(name) for name in (*wanted, *others)}
            if absent := [name for name in wanted if keys[name] not in places]:
                raise InputError(f"{label} lacks the column(s) {listed(absent)}")
            repeats = Counter(map(cells.name_key, names))
            if twice := [
                name for name in wanted if repeats[keys[name]] > 1 and self.columns.count(name) == 1
            ]:
                raise InputError(f"{label}: two columns have the same name, {quoted(twice[0])}")
            return {name: places[key] for name, key in keys.items() if key in places}
        without_target = [name for name in self.columns if name != self.target]
        for order in (self.columns, without_target, wanted):
            if len(order) == len(names):
                return {name: order.index(name) for name in (*wanted, *others) if name in order}
        raise InputError(
            f"{label} has {len(names)} columns. Without names to go by it needs the "
            f"{len(self.columns)} of the training file, or those without the target"
        )

    def kinds(self, names: list[str], named: bool, label: str) -> dict[int, str]:
        places = self.locate(names, named, label)
        if self.formula:
            texts = reading.trained_as_text(self.formula, self.labels)
            texts |= {cells.name_key(f.name) for f in self.features if f.site} - {
                cells.name_key(name) for name in self.formula.columns
            }
            return {
                p: ANY_WORDS if cells.name_key(n) in texts else TYPED for n, p in places.items()
            }
        words = ANY_WORDS if self.unified else FIRST_WORDS
        kinds = {
            f.name: words if f.categories else TRUTHS if f.binary else NUMBERS
            for f in self.features
        }
        kinds |= {self.event: TRUTHS, self.target: words if self.labels else TARGET}
        return {p: kinds.get(name, NUMBERS) for name, p in places.items()}

    def framed(self, table: Table) -> Table:
        """A table that was read with `kinds`, with the columns that the model takes."""
        if self.formula is None:
            return table
        places = self.locate(table.names, table.named, table.label)
        own = {place: table.columns[place] for place in places.values()}
        names = {place: name for name, place in places.items()}
        source = replace(
            table, names=[names.get(p, "") for p in range(len(table.names))], columns=own
        )
        columns = frame.columns_of(self.formula, source, amounts=self.labels is None)
        labels = [slot.name for slot in frame.slots(self.formula)]
        if (last := self.features[-1]).site and last.name in places:
            columns[len(labels)] = own[places[last.name]]
            labels.append(_SITE)
        return replace(table, names=labels, columns=columns or own)

    def column(self, table: Table, name: str) -> Column | None:
        place = self._places(table).get(name)
        return None if place is None else table.columns.get(place)

    def _places(self, table: Table) -> dict[str, int]:
        """A column that was not read may repeat the name of one that was."""
        if self.formula:
            return {table.names[place]: place for place in table.columns}
        names = [name if place in table.columns else "" for place, name in enumerate(table.names)]
        return self.locate(names, table.named, table.label)

    def encode_features(self, table: Table, notes: list[str], site: str | None = None) -> Array:
        """Standardised inputs of shape (rows, inputs). What is missing takes the pooled mean."""
        places, encoded = self._places(table), np.zeros((len(self.inputs), table.rows))
        built = self._build(self.formula, table, encoded, notes) if self.formula else 0
        rows = iter(encoded[built:])
        for feature in self.features[built:]:
            name = quoted(feature.name)
            column = table.columns.get(places.get(_SITE if self.formula else feature.name, -1))
            if feature.site and site is not None:
                column = Column(np.zeros(table.rows, dtype=int), [site])
            if column is None:
                notes.append(f"there is no column {name}, so every row gets the sites' mean effect")
                column = Column(np.full(table.rows, -1), [])
            elif missing := table.rows - int(column.present.sum()):
                notes.append(f"{missing} missing values in {name} took the pooled mean")
            if feature.categories is not None:
                column = _as_sites(column, feature.categories) if feature.site else column
                positions = column.positions(feature.categories, self.unified)
                known, skipped = positions >= 0, len(feature.categories) - len(feature.indicated)
                raw = [positions == skipped + k for k in range(len(feature.indicated))]
                if unknown := int((positions == -2).sum()):
                    notes.append(f"{unknown} unknown categories in {name} took the pooled mean")
            elif (numbers := column.as_numbers()) is None:
                raise InputError(f"{table.label}: column {name} holds text, not numbers")
            else:
                known, raw = ~np.isnan(numbers), [numbers]
            for values, mean, scale in zip(raw, feature.means, feature.scales, strict=True):
                np.divide(
                    values - mean, scale, out=next(rows), where=True if known.all() else known
                )
        return encoded.T

    def _build(self, formula: Formula, table: Table, encoded: Array, notes: list[str]) -> int:
        """Fill in the first inputs from a model frame, and return how many they are."""
        places, names = self._places(table), frame.input_names(formula)
        if absent := [name for name in names if name not in places]:
            raise InputError(f"the model frame of {table.label} lacks {listed(absent)}")
        columns = [table.columns[places[name]] for name in names]
        for variable, column in zip(formula.variables, columns, strict=True):
            name = quoted(variable.label)
            if missing := table.rows - int(column.present.sum()):
                notes.append(
                    f"{missing} missing or undefined values in {name} took the pooled mean"
                )
            if variable.levels and (
                unknown := (column.positions(variable.levels, True) == -2).sum()
            ):
                notes.append(f"{unknown} unknown categories in {name} took the pooled mean")
        means = [mean for feature in self.features for mean in feature.means]
        count = design.build(formula, columns, means, encoded)
        for values, feature in zip(encoded[:count], self.features, strict=False):
            values -= feature.means[0] * self.centered
            values /= feature.scales[0]
        return max(count, 1)


def _as_sites(column: Column, sites: list[str]) -> Column:
    """A table may call the site Denmark.csv just Denmark."""

    def site(word: str) -> str:
        found = [name for name in sites if codes.names_site(word, name)]
        return found[0] if len(found) == 1 else word

    column = column.as_words()
    return Column(column.values, [site(word) for word in column.words or ()])
