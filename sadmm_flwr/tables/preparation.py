"""Turns a table's columns into a model's inputs and targets, the same way at every site."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.read import ANY_WORDS, AUTO, NUMBERS
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import listed, quoted
from sadmm_flwr.validation import validated


@dataclass
class Feature:
    """A numeric column is one input; a categorical one is an indicator for each of `indicated`."""

    name: str
    means: list[float]
    scales: list[float]
    categories: list[str] | None = None

    @property
    def indicated(self) -> list[str]:
        categories = self.categories or []
        return categories[1:] if len(categories) == 2 else categories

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

    @classmethod
    def parse(cls, values: dict[str, Any]) -> "Preparation":
        return validated(cls, values)

    @property
    def inputs(self) -> list[str]:
        return [name for feature in self.features for name in feature.inputs]

    def locate(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """Where the features, and the target if it is there, stand among `names`."""
        wanted = [feature.name for feature in self.features]
        if named and self.named:
            places = {cells.name_key(name): place for place, name in enumerate(names)}
            keys = {name: cells.name_key(name) for name in (*wanted, self.target)}
            if absent := [name for name in wanted if keys[name] not in places]:
                raise InputError(f"{label} lacks the column(s) {listed(absent)}")
            return {name: places[key] for name, key in keys.items() if key in places}
        without_target = [name for name in self.columns if name != self.target]
        for order in (self.columns, without_target):
            if len(order) == len(names):
                return {name: order.index(name) for name in (*wanted, self.target) if name in order}
        raise InputError(
            f"{label} has {len(names)} columns. Without names to go by it needs the "
            f"{len(self.columns)} of the training file, or those without the target"
        )

    def plan(self, names: list[str], named: bool, label: str) -> dict[int, str]:
        places = self.locate(names, named, label)
        kinds = {f.name: NUMBERS if f.categories is None else ANY_WORDS for f in self.features}
        return {place: kinds.get(name, AUTO) for name, place in places.items()}

    def encode_features(self, table: Table, notes: list[str]) -> Array:
        """Standardised inputs of shape (rows, inputs). What is missing takes the pooled mean."""
        places = self.locate(table.names, table.named, table.label)
        encoded = np.zeros((len(self.inputs), table.rows))
        rows = iter(encoded)
        for feature in self.features:
            column, name = table.columns[places[feature.name]], quoted(feature.name)
            known, raw = column.present, [column.values]
            if feature.categories is not None:
                positions = column.positions(feature.categories)
                known = positions >= 0
                raw = [positions == feature.categories.index(word) for word in feature.indicated]
                if unknown := int((positions == -2).sum()):
                    notes.append(f"{unknown} unknown categories in {name} took the pooled mean")
            elif column.words is not None:
                raise InputError(f"{table.label}: column {name} holds text, not numbers")
            if missing := table.rows - int(column.present.sum()):
                notes.append(f"{missing} missing values in {name} took the pooled mean")
            for values, mean, scale in zip(raw, feature.means, feature.scales, strict=True):
                np.divide(values - mean, scale, out=next(rows), where=known)
        return encoded.T

    def target_column(self, table: Table) -> Column | None:
        place = self.locate(table.names, table.named, table.label).get(self.target)
        return None if place is None else table.columns[place]

    def encode_targets(self, table: Table) -> Array:
        """Standardised numbers, or class indices."""
        column = self.target_column(table)
        if column is None or (self.labels is None and column.words is not None):
            raise InputError(f"{table.label} has no usable target column {quoted(self.target)}")
        if self.labels is None:
            return (column.values - self.target_mean) / self.target_scale
        positions = column.positions(self.labels)
        if (positions < 0).any():
            raise InputError(f"{table.label} has a label that no site had when the run began")
        return positions.astype(float)
