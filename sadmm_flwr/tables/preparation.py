"""Turns a table's columns into a model's inputs and targets, the same way at every site."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells, codes
from sadmm_flwr.tables.column_reader import ANY_WORDS, FIRST_WORDS, NUMBERS, TARGET, TRUTHS
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import listed, quoted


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

    def __post_init__(self) -> None:
        self.task = "classification" if self.labels else self.task

    @classmethod
    def parse(cls, values: dict[str, Any]) -> "Preparation":
        """Unchecked, since a site that starts afresh for every message has no time for it."""
        features: Any = [Feature(**item) for item in values["features"]]
        return cls(**{**values, "features": features})

    @property
    def inputs(self) -> list[str]:
        return [name for feature in self.features for name in feature.inputs]

    def locate(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """Where the inputs stand among `names`, and the other columns if they are there."""
        wanted = [feature.name for feature in self.features if not feature.site]
        others = [self.target, self.event, self.exposure, self.weights]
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
        words = ANY_WORDS if self.unified else FIRST_WORDS
        kinds = {
            f.name: words if f.categories else TRUTHS if f.binary else NUMBERS
            for f in self.features
        }
        kinds |= {self.event: TRUTHS, self.target: words if self.labels else TARGET}
        return {p: kinds.get(name, NUMBERS) for name, p in self.locate(names, named, label).items()}

    def column(self, table: Table, name: str) -> Column | None:
        place = self._places(table).get(name)
        return None if place is None else table.columns.get(place)

    def _places(self, table: Table) -> dict[str, int]:
        """A column that was not read may repeat the name of one that was."""
        names = [name if place in table.columns else "" for place, name in enumerate(table.names)]
        return self.locate(names, table.named, table.label)

    def encode_features(self, table: Table, notes: list[str], site: str | None = None) -> Array:
        """Standardised inputs of shape (rows, inputs). What is missing takes the pooled mean."""
        places, encoded = self._places(table), np.zeros((len(self.inputs), table.rows))
        rows = iter(encoded)
        for feature in self.features:
            name = quoted(feature.name)
            column = table.columns.get(places.get(feature.name, -1))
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


def _as_sites(column: Column, sites: list[str]) -> Column:
    """A table may call the site Denmark.csv just Denmark."""

    def site(word: str) -> str:
        found = [name for name in sites if codes.names_site(word, name)]
        return found[0] if len(found) == 1 else word

    column = column.as_words()
    return Column(column.values, [site(word) for word in column.words or ()])
