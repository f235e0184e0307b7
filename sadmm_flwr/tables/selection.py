"""Which columns of a table a model reads, and in which roles."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sadmm_flwr.arrays import Array
from sadmm_flwr.declarations import option
from sadmm_flwr.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.tables import cells, oddities
from sadmm_flwr.tables.codes import items
from sadmm_flwr.tables.column_reader import ANY_WORDS, AUTO, NUMBERS, TARGET, TRUTHS, WORDS
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.read import read_table
from sadmm_flwr.tables.table import Table, find_column

ERRORS = ("model", "robust")
# The columns that are neither the target nor inputs, and what each is read as.
ROLES = {"event": TRUTHS, "exposure": NUMBERS, "weights": NUMBERS, "site_column": ANY_WORDS}


@dataclass(frozen=True)
class Target:
    """What a family of models asks of the target column."""

    kind: str = TARGET  # what it is read as
    classes: bool | None = None  # whether its numbers are labels; None decides by their values
    # From its values to what they should have been, or None if they are sound.
    check: Callable[[Array], str | None] = lambda values: None


@dataclass(frozen=True)
class Selection:
    target: str = option("", "columns", "a name, or a position from 0; -1 is the last", "COLUMN")
    _: KW_ONLY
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
    holdout: float = option(0.0, "model", "the share of the rows kept for testing", "SHARE")
    seed: int = option(0, "solver", "for the start, the split and the holdout", "S")

    def __post_init__(self) -> None:
        for name in ("ignore", "categorical"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        require_number("holdout", self.holdout, at_most=0.9)
        require_count("seed", self.seed, least=0)
        if self.errors:
            require_choice("errors", self.errors, ERRORS)

    @property
    def complete(self) -> bool:
        """Whether a row with any missing value is left out. Means would understate the errors."""
        return bool(self.errors)

    def roles_in(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """The places of the columns that are no inputs."""
        given = {role: getattr(self, role) for role in ("target", *ROLES)}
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
            return self._kinds(names, named, label, target or Target(), allowed)

        table = read_table(data, options, kinds, [self.target, *self.ignore, *self.categorical])
        table.notes += oddities.suspicions(table)
        return table

    def _kinds(
        self,
        names: list[str],
        named: bool,
        label: str,
        target: Target,
        allowed: Collection[str] | None,
    ) -> dict[int, str]:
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
        if allowed is not None:
            visible = {cells.name_key(name) for name in allowed}
            hidden = {p for p, key in enumerate(keys) if not {key, str(p)} & visible}
            if hidden & {*roles.values(), *words}:
                raise InputError("the site's rules do not allow a column that the run names")
            ignored |= hidden
        kinds = {p: WORDS if p in words else AUTO for p in range(len(names)) if p not in ignored}
        if len(kinds) <= len(roles):
            raise InputError(f"{label} has no column besides the target")
        by_role = ROLES | {"target": WORDS if roles["target"] in words else target.kind}
        return kinds | {place: by_role[role] for role, place in roles.items()}


def as_names(value: Any) -> list[str]:
    """From a list, or from a text with commas."""
    return list(map(str, value)) if isinstance(value, list | tuple) else items(str(value))
