"""Which columns and rows of a table a model trains on."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.read import AUTO, WORDS, read_table
from sadmm_flwr.tables.table import Table, find_column
from sadmm_flwr.text import quoted

SPLITS = ("order", "shuffle", "sorted")


@dataclass(frozen=True)
class Selection:
    target: str
    task: str = "auto"
    ignore: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    holdout: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("task", self.task, ("auto", "regression", "classification"))
        require_number("holdout", self.holdout, at_most=0.9)
        require_count("seed", self.seed, least=0)

    def target_in(self, table: Table) -> int:
        return find_column(self.target, table.names, table.named, table.label)

    def plan(self, names: list[str], named: bool, label: str) -> dict[int, str]:
        def find(wanted: list[str]) -> set[int]:
            return {find_column(name, names, named, label) for name in wanted}

        target, ignored, words = find([self.target]), find(self.ignore), find(self.categorical)
        if target & ignored:
            raise InputError("the target cannot be left out")
        if len(names) - len(ignored) < 2:
            raise InputError(f"{label} has no column besides the target")
        return {i: WORDS if i in words else AUTO for i in range(len(names)) if i not in ignored}

    def read(self, path: Path, options: Format) -> Table:
        """The table without the rows that lack a target."""
        table = read_table(path, options, self.plan, [self.target, *self.ignore, *self.categorical])
        target = self.target_in(table)
        present = table.columns[target].present
        if not present.any():
            raise InputError(f"{table.label}: the target {quoted(table.names[target])} is empty")
        if not present.all():
            dropped = table.rows - int(present.sum())
            table.notes.append(f"dropped {dropped} of {table.rows} rows, which have no target")
            table = table.take(present)
        return table

    def held_out(self, rows: int) -> Array:
        """The mask of a site's test rows."""
        mask = np.zeros(rows, dtype=bool)
        if count := int(self.holdout * rows):
            mask[np.random.default_rng([self.seed, rows]).permutation(rows)[:count]] = True
        return mask

    def split(self, table: Table, count: int, how: str) -> list[Table]:
        """One table as `count` sites."""
        require_count("clients", count)
        require_choice("split", how, SPLITS)
        if count > table.rows:
            raise InputError(f"{table.label} has {table.rows} rows, too few for {count} clients")
        if how == "shuffle":
            table = table.take(np.random.default_rng(self.seed).permutation(table.rows))
        if how == "sorted":
            target = table.columns[self.target_in(table)]
            keys = target.values if target.words is None else target.positions(sorted(target.words))
            table = table.take(np.argsort(keys, kind="stable"))
        sizes = [len(part) for part in np.array_split(np.empty((table.rows, 0)), count)]
        ends = np.cumsum(sizes).tolist()
        parts = [table.take(slice(end - size, end)) for end, size in zip(ends, sizes, strict=True)]
        for part in parts[1:]:
            part.notes = []  # they are about the file, so once is enough
        return parts
