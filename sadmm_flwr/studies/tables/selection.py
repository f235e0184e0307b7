"""Which columns of a table a model reads, and in which roles."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import (
    InputError,
    UnknownColumnError,
    require_choice,
    require_count,
    require_number,
)
from sadmm_flwr.common.text import listed
from sadmm_flwr.common.validation import validated
from sadmm_flwr.studies.declarations import option
from sadmm_flwr.studies.tables import cells, oddities
from sadmm_flwr.studies.tables.codes import items
from sadmm_flwr.studies.tables.formula import reading
from sadmm_flwr.studies.tables.formula.tree import Formula, Parsed, columns_of
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import (
    ANY_WORDS,
    AUTO,
    NUMBERS,
    TARGET,
    TRUTHS,
    TYPED,
    WORDS,
)
from sadmm_flwr.studies.tables.read.reader import ChooseKinds, read_table
from sadmm_flwr.studies.tables.table import Table, find_column

ERRORS = ("model", "robust")
SITE = "site"  # as a cluster or a group, it needs no column
# The columns that are neither the target nor inputs, and what each is read as.
ROLES = {
    "event": TRUTHS,
    "exposure": NUMBERS,
    "weights": NUMBERS,
    "site_column": ANY_WORDS,
    "by": WORDS,
}


@dataclass(frozen=True)
class Target:
    """What a family of models asks of the target column."""

    kind: str = TARGET  # what it is read as
    classes: bool | None = None  # whether its numbers are labels; None decides by their values
    # From its values to what they should have been, or None if they are sound.
    check: Callable[[Array], str | None] = lambda values: None
    robust_check: Callable[[Array], str | None] | None = None  # if robust errors allow more


@dataclass(frozen=True)
class Selection:
    target: str = option("", "columns", "a name, or a position from 0; -1 is the last", "COLUMN")
    _: KW_ONLY
    formula: str = option(
        "", "columns", "the model as in R, such as 'y ~ age + sex', in place of --target", "TEXT"
    )
    where: str = option("", "columns", "the rows to keep, such as 'age >= 18'", "TEXT")
    event: str = option("", "columns", "for survival: 1 for an event, 0 if censored", "COLUMN")
    exposure: str = option("", "columns", "for counts: the time or size of each", "COLUMN")
    weights: str = option("", "columns", "a factor for each row's loss", "COLUMN")
    ignore: Sequence[str] = option(
        (), "columns", "columns to leave out, such as an id", "COLUMNS", separator=","
    )
    categorical: Sequence[str] = option(
        (), "columns", "columns whose values are categories", "COLUMNS", separator=","
    )
    site_column: str = option("", "sites", "split one file into the sites it names", "COLUMN")
    errors: str = option(
        "",
        "model",
        "standard errors, intervals and p-values; leaves out rows with missing values",
        choices=ERRORS,
    )
    cluster: str = option(
        "", "model", "robust errors for rows that belong together: a column, or site", "COLUMN"
    )
    holdout: float = option(0.0, "model", "the share of the rows kept for testing", "SHARE")
    seed: int = option(0, "solver", "for the start, the split and the holdout", "S")
    # Without a model there is no target, and these columns are read; all if the list is empty.
    described: list[str] | None = None
    by: str = ""  # the column of their groups
    parsed: Parsed | None = None  # a site goes by this, and only ever shows the two texts

    def __post_init__(self) -> None:
        if not isinstance(self.parsed, Parsed | None):
            object.__setattr__(self, "parsed", validated(Parsed, self.parsed))
        for name in ("ignore", "categorical"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        require_number("holdout", self.holdout, at_most=0.9)
        require_count("seed", self.seed, least=0)
        if self.errors:
            require_choice("errors", self.errors, ERRORS)

    @property
    def complete(self) -> bool:
        """Whether a row with any missing value is left out. Means would understate the errors."""
        return bool(self.errors or self.formula)

    @property
    def awaits_parsing(self) -> bool:
        """Then nothing is read but the header, whose names the parser needs."""
        return bool(self.formula or self.where) and self.parsed is None

    @property
    def resolved(self) -> Formula | None:
        """The formula's tree, with the statistics that are known so far."""
        return self.parsed.resolved if self.parsed else None

    @property
    def clustering(self) -> str:
        """What names the clusters, or the groups of a random intercept."""
        formula = self.parsed.formula if self.parsed else None
        return self.cluster or (formula.group if formula else "")

    @property
    def groups_are_sites(self) -> bool:
        names = SITE, cells.name_key(self.site_column)
        return bool(self.clustering) and cells.name_key(self.clustering) in names

    @property
    def cluster_column(self) -> str:
        """The `clustering`, if it is one within the sites."""
        return "" if self.groups_are_sites else self.clustering

    def target_columns(self, names: list[str], named: bool, label: str) -> list[str]:
        """The file's columns behind the response."""
        if not (self.parsed and self.parsed.formula):
            return [names[find_column(self.target, names, named, label)]]
        return columns_of([self.parsed.formula.roles["target"]])

    def roles_in(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """The places of the columns that are no inputs."""
        roles = ["site_column"] if self.formula else ["target", *ROLES]
        given = {role: getattr(self, role) for role in roles} | {"cluster": self.cluster_column}
        places = {
            role: find_column(name, names, named, label) for role, name in given.items() if name
        }
        if len(set(places.values())) < len(places):
            raise InputError(f"one column cannot serve as two of {', '.join(places)}")
        return places

    def roles(self, table: Table) -> dict[str, int]:
        places = self.roles_in(table.names, table.named, table.label)
        return {role: place for role, place in places.items() if place in table.columns}

    def read(
        self,
        data: Any,
        options: Format,
        target: Target | None = None,
        allowed: Collection[str] | None = None,
    ) -> Table:
        """All rows of a path or a data frame. Only the `allowed` columns are read, if given."""

        def kinds(names: list[str], named: bool, label: str) -> dict[int, str]:
            if self.awaits_parsing:
                raise _HeaderFound(Table(label, names, named, {}, rows=0))
            return self._kinds(names, named, label, target or Target(), allowed)

        # A filter or a formula that is still text has the names among its words.
        expected = [self.target, *self.ignore, *self.categorical, *self._words()]
        expected += [self.cluster] * bool(self.cluster and self.cluster_column)
        expected += [self.by, *(self.described or ())]
        try:
            table = read_table(data, options, kinds, expected)
        except _HeaderFound as found:
            return found.table
        except InputError:
            if not (mixed := self._with_mixed_categories(data, options, kinds, expected)):
                raise
            table = mixed
        table.notes += oddities.suspicions(table)
        return table

    def _words(self) -> list[str]:
        found = re.findall(r"`([^`]+)`|([\w.]+)", f"{self.formula} {self.where}")
        return [in_backticks or plain for in_backticks, plain in found]

    def _with_mixed_categories(
        self, data: Any, options: Format, kinds: ChooseKinds, expected: list[str]
    ) -> Table | None:
        """Another try at a formula's columns, which may be categories such as 0, 1, 2, 3+."""
        if not (self.parsed and self.parsed.formula):
            return None

        def read(as_text: Callable[[int], bool]) -> Table:
            def chosen(names: list[str], named: bool, label: str) -> dict[int, str]:
                own = kinds(names, named, label).items()
                return {place: ANY_WORDS if as_text(place) else kind for place, kind in own}

            return read_table(data, options, chosen, expected)

        if not (mixed := reading.mixed_categories(self.parsed, read(lambda place: True))):
            return None
        table = read(mixed.__contains__)
        names = listed([table.names[place] for place in mixed])
        table.notes.append(
            f"{names} holds both numbers and text, so its values are taken for categories; if the "
            "text stands for a missing value, name it in --na"
        )
        return table

    def ignored(self, names: list[str], named: bool, label: str) -> set[int]:
        keys = [cells.name_key(name) for name in names]
        ignored = {
            place for place, key in enumerate(keys) if key in map(cells.name_key, self.ignore)
        }
        if self.described:
            wanted = {find_column(name, names, named, label) for name in self.described}
            ignored |= set(range(len(names))) - {
                *wanted,
                *self.roles_in(names, named, label).values(),
            }
        for name in self.ignore:  # a name may be another site's, which the server checks
            if cells.name_key(name) not in keys and (not named or name.lstrip("-").isdigit()):
                ignored.add(find_column(name, names, named, label))
        if self.cluster_column:  # it is no input anyway
            ignored.discard(find_column(self.cluster_column, names, named, label))
        return ignored

    def _kinds(
        self,
        names: list[str],
        named: bool,
        label: str,
        target: Target,
        allowed: Collection[str] | None,
    ) -> dict[int, str]:
        roles, ignored = self.roles_in(names, named, label), self.ignored(names, named, label)
        if clash := [role for role, place in roles.items() if place in ignored]:
            raise InputError(f"the {clash[0].replace('_', ' ')} cannot be left out")
        words = {find_column(name, names, named, label) for name in self.categorical}
        used = _places_of(self.parsed.columns if self.parsed else [], names, label)
        if allowed is not None:
            visible = {cells.name_key(name) for name in allowed}
            keys = enumerate(map(cells.name_key, names))
            hidden = {place for place, key in keys if not {key, str(place)} & visible}
            asked = {find_column(name, names, named, label) for name in self.described or ()}
            if hidden & {*roles.values(), *words, *used, *asked}:
                raise UnknownColumnError(
                    "its rule columns does not allow a column that the run names"
                )
            ignored |= hidden
        in_trees = {place: WORDS if place in words else TYPED for place in used}
        if self.formula:
            return dict.fromkeys(roles.values(), ANY_WORDS) | in_trees
        kinds = {p: WORDS if p in words else AUTO for p in range(len(names)) if p not in ignored}
        if len(kinds) <= len(roles):
            wanted = "to describe" if self.described is not None else "besides the target"
            raise InputError(f"{label} has no column {wanted}")
        by_role = ROLES | {"target": WORDS if roles.get("target") in words else target.kind}
        by_role["cluster"] = in_trees.get(roles.get("cluster", -1), ANY_WORDS)
        return in_trees | kinds | {place: by_role[role] for role, place in roles.items()}


class _HeaderFound(Exception):
    """Ends the reading before the rows."""

    def __init__(self, table: Table) -> None:
        self.table = table


def _places_of(columns: list[str], names: list[str], label: str) -> list[int]:
    keys = set(map(cells.name_key, names))
    if absent := [name for name in columns if cells.name_key(name) not in keys]:
        raise UnknownColumnError(f"{label} lacks the column(s) {listed(absent)}")
    return [find_column(name, names, True, label) for name in columns]


def as_names(value: Any) -> list[str]:
    """From a list, or from a text with commas."""
    return list(map(str, value)) if isinstance(value, list | tuple) else items(str(value))
