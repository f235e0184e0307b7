"""Which columns and rows of a table a model trains on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.tables import cells, oddities, spellings
from sadmm_flwr.tables.column_reader import ANY_WORDS, AUTO, NUMBERS, TARGET, TRUTHS, WORDS
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.read import read_table
from sadmm_flwr.tables.table import Table, find_column
from sadmm_flwr.text import quoted

SPLITS = ("order", "shuffle", "sorted")


TASKS = ("auto", "regression", "classification", "count", "survival")
ROLES = ("event", "exposure", "weights")


@dataclass(frozen=True)
class Selection:
    target: str
    task: str = "auto"
    ignore: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    holdout: float = 0.0
    seed: int = 0
    event: str = ""
    exposure: str = ""
    weights: str = ""
    site_column: str = ""
    complete: bool = False  # leave out the rows with any missing value
    visible: list[str] | None = None  # the only columns that the site lets be read

    def __post_init__(self) -> None:
        require_choice("task", self.task, TASKS)
        require_number("holdout", self.holdout, at_most=0.9)
        require_count("seed", self.seed, least=0)
        if (self.task == "survival") != bool(self.event):
            raise InputError("--task survival and --event COLUMN need each other")
        if self.exposure and self.task != "count":
            raise InputError("--exposure needs --task count")

    def target_in(self, table: Table) -> int:
        return find_column(self.target, table.names, table.named, table.label)

    def roles_in(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """The places of the columns that are no inputs."""
        given = {role: getattr(self, role) for role in ("target", *ROLES, "site_column")}
        places = {
            role: find_column(name, names, named, label) for role, name in given.items() if name
        }
        if len(set(places.values())) < len(places):
            raise InputError(f"one column cannot serve as two of {', '.join(places)}")
        return places

    def plan(self, names: list[str], named: bool, label: str) -> dict[int, str]:
        keys, roles = [cells.name_key(name) for name in names], self.roles_in(names, named, label)
        ignored = {
            place for place, key in enumerate(keys) if key in map(cells.name_key, self.ignore)
        }
        for name in self.ignore:  # a name may be another site's, which the server checks
            if cells.name_key(name) not in keys and (not named or name.lstrip("-").isdigit()):
                ignored.add(find_column(name, names, named, label))
        if clash := [role for role, place in roles.items() if place in ignored]:
            raise InputError(f"the {clash[0].replace('_', ' ')} cannot be left out")
        words = {find_column(name, names, named, label) for name in self.categorical}
        if self.visible is not None:
            allowed = {cells.name_key(name) for name in self.visible}
            hidden = {p for p, key in enumerate(keys) if not {key, str(p)} & allowed}
            if hidden & {*roles.values(), *words}:
                raise InputError("the site's rules do not allow a column that the run names")
            ignored |= hidden
        kinds = {p: WORDS if p in words else AUTO for p in range(len(names)) if p not in ignored}
        if len(kinds) <= len(roles):
            raise InputError(f"{label} has no column besides the target")
        amount = self.task in ("count", "survival")
        special = {
            "target": NUMBERS if amount else TARGET,
            "event": TRUTHS,
            "site_column": ANY_WORDS,
        }
        own = {place: special.get(role, NUMBERS) for role, place in roles.items()}
        return kinds | own | ({roles["target"]: WORDS} if roles["target"] in words else {})

    def read(self, data: Any, options: Format) -> Table:
        """A path or a data frame, without the rows that cannot be used."""
        expected = [self.target, *self.ignore, *self.categorical]
        table = read_table(data, options, self.plan, expected)
        table.notes += oddities.suspicions(table)
        usable, roles = (
            np.ones(table.rows, dtype=bool),
            self.roles_in(table.names, table.named, table.label),
        )
        needs = {
            role.replace("_", " "): self._usable(table, role, place)
            for role, place in roles.items()
        }
        if self.complete:
            needs["value in some input"] = np.all(
                [c.present for c in table.columns.values()], axis=0
            )
        for what, rows in needs.items():
            if not (usable & rows).any():
                raise InputError(f"{table.label}: every row has no {what}, so the table is empty")
            if dropped := int((usable & ~rows).sum()):
                table.notes.append(f"dropped {dropped} of {table.rows} rows, which have no {what}")
            usable &= rows
        return table if usable.all() else replace(table.take(usable), kept=usable)

    def _usable(self, table: Table, role: str, place: int) -> Array:
        column = table.columns[place]
        values, wanted = column.values[column.present], ""
        if role == "event" and not np.isin(values, (0, 1)).all():
            wanted = "1 for an event and 0 for a censored time; --recode changes other codes"
        elif role in ("exposure", "weights") and (values < 0).any():
            wanted = "no negative number"
        elif role == "target" and self.task in ("count", "survival") and (values < 0).any():
            wanted = "no negative number; --na names codes for missing"
        elif role == "target" and self.task == "count" and (values % 1).any():
            wanted = "whole numbers; for a rate, give the count and --exposure"
        if wanted:
            raise InputError(
                f"{table.label}: the {role} {quoted(table.names[place])} must hold {wanted}"
            )
        return column.values > 0 if role in ("exposure", "weights") else column.present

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
        return _as_parts(
            [table.take(slice(e - size, e)) for e, size in zip(ends, sizes, strict=True)]
        )

    def split_by_column(self, table: Table) -> dict[str, Table]:
        """A site for each value of the site column, which itself is left out."""
        place = self.roles_in(table.names, table.named, table.label)["site_column"]
        column = table.columns[place]
        rest = replace(table, columns={p: c for p, c in table.columns.items() if p != place})
        chosen = spellings.unify([column.words or []])
        names = spellings.ordered(set(chosen.values()))
        positions = column.positions(names, unified=True)
        order = np.argsort(positions, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(positions, minlength=len(names)))[:-1])
        used = {name: rows for name, rows in zip(names, groups, strict=True) if rows.size}
        return dict(zip(used, _as_parts([rest.take(rows) for rows in used.values()]), strict=True))


def _as_parts(tables: list[Table]) -> list[Table]:
    """The notes are about the file, so once is enough."""
    return [
        replace(t, part=True, notes=[] if k else t.notes, kept=None) for k, t in enumerate(tables)
    ]
