"""Says which columns of a table a run reads, and in which roles."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sadmm_flwr.common.arguments import plain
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
from sadmm_flwr.studies.declarations import convert_fields, option
from sadmm_flwr.studies.tables import cells, dot, oddities
from sadmm_flwr.studies.tables.codes import split_list
from sadmm_flwr.studies.tables.formula import reading
from sadmm_flwr.studies.tables.formula.tree import Formula, ParsedTrees, columns_of
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import (
    AUTO_REQUIRED,
    AUTO_UNLIMITED,
    LIMITED_CATEGORIES,
    UNLIMITED_CATEGORIES,
)
from sadmm_flwr.studies.tables.read.layout import ChooseKinds
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.table import Table, find_column

ERRORS = ("model", "robust")
SITE = "site"  # As a cluster or a group, this name means the site itself, and needs no column.


@dataclass(frozen=True)
class Target:
    """Says what a kind of model, such as Poisson regression, requires of the column it predicts.

    Parameters
    ----------
    kind : str
        How the column is read. By default it holds numbers or text, as its cells show.
    classes : bool or None
        True if numbers in the column are class labels, and False if they are amounts. With None,
        a few whole values are taken for labels.
    check : callable
        Takes the column's values, and returns None if they are valid. Otherwise it returns what
        they should have been, such as "positive numbers", which completes the error message.
    robust_check : callable or None
        Takes the place of `check` under robust errors, if those allow more values.
    """

    kind: str = AUTO_REQUIRED
    classes: bool | None = None
    check: Callable[[Array], str | None] = lambda values: None
    robust_check: Callable[[Array], str | None] | None = None

    def __post_init__(self) -> None:
        convert_fields(self, Target)


@dataclass(frozen=True)
class Selection:
    """Says which rows and columns of each site's table a run uses, and in which roles.

    A column is given by its name, or by its position from 0, with -1 for the last.

    Parameters
    ----------
    target : str
        The column to model. All columns without another role are the inputs.
    formula : str
        The model in R's notation, in place of `target`.
    where : str
        The condition that a row must meet to be kept, such as "age >= 18".
    event : str
        In a survival model, the column that is 1 for an event and 0 for a censored time.
    exposure : str
        In a model of counts, the column with the time or size over which each row was counted.
    weights : str
        The column with the factor of each row's loss.
    ignore : list of str, or str with commas
        The columns to leave out.
    categorical : list of str, or str with commas
        The columns whose values are categories, even if they are numbers.
    site_column : str
        The column that names each row's site, if one table holds all sites.
    errors : str
        The kind of standard errors, "model" or "robust". Either leaves out incomplete rows.
    cluster : str
        The column whose equal values mark the rows that belong together, or "site".
    holdout : float
        The share of the rows that is kept for testing.
    seed : int
        The seed of the draw of the test rows, and of the split of one table into sites.
    described : list of str, or None
        For a run without a target, the columns to read. An empty list means all of them.
    by : str
        For a run without a target, the column whose levels are the groups to compare.
    parsed : ParsedTrees or None
        The trees of `formula` and `where`, which the coordinator fills in. A site evaluates only
        these trees, and never the texts.
    """

    target: str = option(
        "",
        "columns",
        "the column to model from all others: a name, or a position from 0, with -1 for the last; "
        "or a formula",
        "COLUMN",
    )
    _: KW_ONLY
    formula: str = option(
        "", "columns", "the model as in R, such as 'y ~ age + sex', in place of --target", "TEXT"
    )
    where: str = option("", "columns", "the rows to keep, such as 'age >= 18'", "TEXT")
    event: str = option(
        "", "columns", "for survival, the column that is 1 for an event and 0 if censored", "COLUMN"
    )
    exposure: str = option(
        "", "columns", "for counts, the column with the time or size that each covers", "COLUMN"
    )
    weights: str = option("", "columns", "the column with a factor for each row's loss", "COLUMN")
    ignore: Sequence[str] = option(
        (), "columns", "columns to leave out, such as an id", "COLUMNS", separator=","
    )
    categorical: Sequence[str] = option(
        (), "columns", "columns whose values are categories", "COLUMNS", separator=","
    )
    site_column: str = option(
        "", "sites", "split one file into the sites that this column names", "COLUMN"
    )
    errors: str = option(
        "",
        "model",
        "give standard errors, intervals and p-values, and leave out rows with missing values",
        choices=ERRORS,
    )
    cluster: str = option(
        "", "model", "robust errors for rows that belong together: a column, or site", "COLUMN"
    )
    holdout: float = option(0.0, "model", "the share of the rows kept for testing", "SHARE")
    seed: int = option(0, "solver", "the seed of the start, the split and the holdout", "S")
    described: list[str] | None = None
    by: str = ""
    parsed: ParsedTrees | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parsed, ParsedTrees | None):
            object.__setattr__(self, "parsed", validated(ParsedTrees, self.parsed))
        convert_fields(self, Selection)
        for name in ("ignore", "categorical"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        if self.described is not None:
            object.__setattr__(self, "described", as_names(self.described))
        require_number("holdout", self.holdout, at_most=0.9)
        require_count("seed", self.seed, least=0)
        if self.errors:
            require_choice("errors", self.errors, ERRORS)

    @property
    def complete(self) -> bool:
        """Return whether rows with a missing predictor are left out, and not filled in with means.

        They are left out if the user gave a formula, as in R, or asked for standard errors, which
        filling in would make too small.
        """
        return bool(self.errors or self.formula)

    @property
    def awaits_parsing(self) -> bool:
        """Return whether the user's model formula or row filter has yet to be parsed.

        The coordinator parses them, and needs the columns' names for that. Until then a site reads
        nothing but its file's header.
        """
        return bool(self.formula or self.where) and self.parsed is None

    @property
    def resolved(self) -> Formula | None:
        """Return the parsed model formula, or None if there is none.

        Statistics over all sites, such as the `mean(x)` in `x - mean(x)`, are replaced by their
        values as far as those are known.
        """
        return self.parsed.resolved if self.parsed else None

    @property
    def clustering(self) -> str:
        """Return the name of the column that marks related rows, such as a patient's id.

        It comes from the option `cluster` or from a formula's random intercept `(1 | group)`. It is
        "site" if each site's rows form one group, and empty if the rows are independent.
        """
        formula = self.parsed.formula if self.parsed else None
        return self.cluster or (formula.group if formula else "")

    @property
    def groups_are_sites(self) -> bool:
        """Return whether the user treats each site's rows as one group of related rows.

        Such groups are the clusters of robust standard errors, or those of a random intercept.
        """
        names = SITE, cells.name_key(self.site_column)
        return bool(self.clustering) and cells.name_key(self.clustering) in names

    @property
    def cluster_column(self) -> str:
        """Return the name of the column that marks related rows within a site, such as a patient's.

        It is "" if the rows are independent, or if each site as a whole is one group.
        """
        return "" if self.groups_are_sites else self.clustering

    def target_columns(self, names: list[str], named: bool, label: str) -> list[str]:
        """Return the names of the file's columns from which the target is computed.

        Parameters
        ----------
        names : list of str
            The names of the file's columns.
        named : bool
            Whether the file has a header.
        label : str
            What an error message calls the file.
        """
        if not (self.parsed and self.parsed.formula):
            return [names[find_column(self.target, names, named, label)]]
        return columns_of([self.parsed.formula.roles["target"]])

    def roles_in(self, names: list[str], named: bool, label: str) -> dict[str, int]:
        """Return where a file has the columns with a special role, as in {"target": 3}.

        The roles are those that the user's options assign, such as the target, the weights and the
        cluster ids. The outcome and offset that a formula names are not included.

        Parameters
        ----------
        names : list of str
            The names of the file's columns.
        named : bool
            Whether the file has a header.
        label : str
            What an error message calls the file.
        """
        # A typed formula's tree holds its own roles.
        roles = ["site_column"] if self.formula else ["target", *dot.KINDS_BY_ROLE]
        given = {role: getattr(self, role) for role in roles} | {"cluster": self.cluster_column}
        positions = {
            role: find_column(name, names, named, label) for role, name in given.items() if name
        }
        if len(set(positions.values())) < len(positions):
            raise InputError(f"one column cannot serve as two of {', '.join(positions)}")
        return positions

    def roles(self, table: Table) -> dict[str, int]:
        """Return where a table has the columns with a special role, as in {"target": 3}.

        The roles are those that the user's options assign, such as the target or the weights. A
        column that has been removed from the table is omitted.

        Parameters
        ----------
        table : Table
            A table as `read` returns it, from which columns may have been removed.
        """
        positions = self.roles_in(table.names, table.named, table.label)
        return {role: k for role, k in positions.items() if k in table.columns}

    def ignored(self, names: list[str], named: bool, label: str) -> set[int]:
        """Return the positions of a file's columns that the user leaves out.

        These are the columns in `ignore` and, if `described` lists the columns to summarise, all
        others that have no special role. The column of cluster ids is never left out.

        Parameters
        ----------
        names : list of str
            The names of the file's columns.
        named : bool
            Whether the file has a header.
        label : str
            What an error message calls the file.
        """
        keys = [cells.name_key(name) for name in names]
        ignored_keys = {cells.name_key(name) for name in self.ignore}
        ignored = {position for position, key in enumerate(keys) if key in ignored_keys}
        if self.described:
            wanted = {find_column(name, names, named, label) for name in self.described}
            wanted.update(self.roles_in(names, named, label).values())
            ignored |= set(range(len(names))) - wanted
        # A name that this file lacks may be another site's, which the coordinator checks.
        for name in self.ignore:
            if cells.name_key(name) not in keys and (not named or name.lstrip("-").isdigit()):
                ignored.add(find_column(name, names, named, label))
        if self.cluster_column:  # It has to be read, and it is not an input anyway.
            ignored.discard(find_column(self.cluster_column, names, named, label))
        return ignored

    def read(
        self,
        data: Any,
        options: Format,
        target: Target | None = None,
        allowed: Collection[str] | None = None,
    ) -> Table:
        """Read all rows of the columns that the run needs, from a site's file or data frame.

        If the user's formula or row filter has not been parsed yet, the result has only the
        columns' names, which the parser needs.

        Parameters
        ----------
        data : path, data frame, dict of columns or array
            The site's table.
        options : Format
            How to read the file, and the user's codes for missing and replaced values.
        target : Target, optional
            What the model's family requires of the target column.
        allowed : collection of str, optional
            The only columns that the site's rules let a run read. By default it may read all.
        """

        def kinds(names: list[str], named: bool, label: str) -> dict[int, str]:
            if self.awaits_parsing:
                raise _HeaderFound(Table(label, names, named, {}, rows=0))
            return self._kinds(names, named, label, target or Target(), allowed)

        expected = self._expected_names()
        try:
            table = read_table(data, options, kinds, expected)
        except _HeaderFound as header:
            return header.table
        except InputError:
            if not (mixed := self._with_mixed_categories(data, options, kinds, expected)):
                raise
            table = mixed
        table.notes += oddities.missing_code_warnings(table)
        return table

    def _expected_names(self) -> list[str]:
        """Return words that are likely to be column names, which help to find a file's header."""
        words = re.findall(r"`([^`]+)`|([\w.]+)", f"{self.formula} {self.where}")
        expected = [self.target, *self.ignore, *self.categorical]
        expected += [in_backticks or bare for in_backticks, bare in words]
        if self.cluster and self.cluster_column:
            expected.append(self.cluster)
        return [*expected, self.by, *(self.described or ())]

    def _with_mixed_categories(
        self, data: Any, options: Format, kinds: ChooseKinds, expected: list[str]
    ) -> Table | None:
        """Retry a failed reading, taking columns such as 0, 1, 2, 3+ for categories as R does.

        Returns the table with a note that names those columns, or None if the model has no formula
        or uses no such mix of numbers and text.
        """
        if not (self.parsed and self.parsed.formula):
            return None

        def read(is_text: Callable[[int], bool]) -> Table:
            def new_kinds(names: list[str], named: bool, label: str) -> dict[int, str]:
                usual = kinds(names, named, label)
                return {
                    k: UNLIMITED_CATEGORIES if is_text(k) else kind for k, kind in usual.items()
                }

            return read_table(data, options, new_kinds, expected)

        mixed = reading.mixed_categories(self.parsed, read(lambda position: True))
        if not mixed:
            return None
        table = read(lambda position: position in mixed)
        names = listed([table.names[position] for position in mixed])
        table.notes.append(
            f"{names} holds both numbers and text, so its values are taken for categories; if the "
            "text stands for a missing value, name it in --na"
        )
        return table

    def _kinds(
        self,
        names: list[str],
        named: bool,
        label: str,
        target: Target,
        allowed: Collection[str] | None,
    ) -> dict[int, str]:
        """Return the positions of the file's columns to read, each with the type to read it as.

        The type is numbers, categories, or whichever the cells show. `allowed` names the only
        columns that the site permits a run to read, or is None if it permits all.
        """
        roles = self.roles_in(names, named, label)
        ignored = self.ignored(names, named, label)
        if clash := [role for role, position in roles.items() if position in ignored]:
            raise InputError(f"the {clash[0].replace('_', ' ')} cannot be left out")
        categorical = {find_column(name, names, named, label) for name in self.categorical}
        in_trees = _positions_of(self.parsed.columns if self.parsed else [], names, label)
        if allowed is not None:
            described = {find_column(name, names, named, label) for name in self.described or ()}
            needed = {*roles.values(), *categorical, *in_trees, *described}
            ignored |= _hidden_columns(names, allowed, needed)
        tree_kinds = {
            k: LIMITED_CATEGORIES if k in categorical else AUTO_UNLIMITED for k in in_trees
        }
        if self.formula:
            return dict.fromkeys(roles.values(), UNLIMITED_CATEGORIES) | tree_kinds
        positions = [position for position in range(len(names)) if position not in ignored]
        if len(positions) <= len(roles):
            wanted = "to describe" if self.described is not None else "besides the target"
            raise InputError(f"{label} has no column {wanted}")
        cluster_kind = tree_kinds.get(roles.get("cluster", -1), UNLIMITED_CATEGORIES)
        dot_kinds = dot.kinds_for_training(positions, roles, categorical, target.kind, cluster_kind)
        return tree_kinds | dot_kinds


class _HeaderFound(Exception):
    """Stops the reading of a file when only its columns' names are wanted; `table` has those."""

    def __init__(self, table: Table) -> None:
        self.table = table


def _hidden_columns(names: list[str], allowed: Collection[str], needed: set[int]) -> set[int]:
    """Return the positions of the columns that the site keeps private: those not in `allowed`.

    `allowed` holds names or positions. Raises an `UnknownColumnError` if a private column is among
    the positions `needed`.
    """
    visible = {cells.name_key(name) for name in allowed}
    hidden = {k for k, name in enumerate(names) if not {cells.name_key(name), str(k)} & visible}
    if hidden & needed:
        raise UnknownColumnError("its rule columns does not allow a column that the run names")
    return hidden


def _positions_of(columns: list[str], names: list[str], label: str) -> list[int]:
    """Return the position of each of `columns` among `names`, which must have them all."""
    keys = set(map(cells.name_key, names))
    if absent := [name for name in columns if cells.name_key(name) not in keys]:
        raise UnknownColumnError(f"{label} lacks the column(s) {listed(absent)}")
    return [find_column(name, names, True, label) for name in columns]


def as_names(value: Any) -> list[str]:
    """Return a list of names, from any collection of them or from one text with commas."""
    value = plain(value)
    return [str(name) for name in value] if isinstance(value, list) else split_list(str(value))
