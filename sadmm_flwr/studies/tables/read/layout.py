"""This module settles from a table's header which columns to read, and how to read each."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.codes import ColumnRecoder, Replacement
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import AUTO, ColumnReader
from sadmm_flwr.studies.tables.table import Column, Table, find_column

# A function that chooses the columns to read. It takes the names of all columns, whether they come
# from a header, and the table's label for messages. It returns, for the index of each column to
# read, one of the kinds that `column_reader` defines.
ChooseKinds = Callable[[list[str], bool, str], dict[int, str]]

SAMPLE_ROWS = 300  # The header and any row names are detected from this many rows.
# A first column of row names has no name in a file. pandas and readr then give it these.
ROW_NAMES = ("", "unnamed: 0", "...1")


@dataclass(frozen=True)
class TrainingFormat:
    """The `--na` and `--recode` that a model was trained with, to be applied to new rows too.

    It also holds the training table's column names, to which those options refer, a function that
    finds these columns in a new table, and whether durations were read in nanoseconds.
    """

    na: str  # the text of `--na` in training
    recode: str  # the text of `--recode` in training
    columns: list[str]  # the training table's column names, to which `na` and `recode` refer
    # This finds the index of each training column in the new table. It takes the new table's
    # column names, whether they come from a header, and its label.
    locate: Callable[[list[str], bool, str], dict[str, int]]
    # Models in versions 1 and 2 of the file format read durations in nanoseconds, not in days.
    nanoseconds: bool = False


@dataclass
class ColumnLayout:
    """The names of a table's columns, which of them to read, and how.

    Each chosen column has a type, such as numbers or categories, and the replacements of values
    that the user's `--na` and `--recode` ask for.
    """

    names: list[str]
    kinds: dict[int, str]  # what each chosen column is read as, by its index in `names`
    recoders: dict[int, ColumnRecoder]  # these apply `--na` and `--recode`, by the same index
    # The index of the column that names each row's site, if some rule is for one site only.
    site_column: int | None
    site_recoder: ColumnRecoder  # This recodes the sites' names before such a rule looks at them.

    def reader(self, index: int, where: str) -> ColumnReader:
        """Create the object that converts the cells of column `index` to numbers or categories.

        `where` is what a message puts before a line's number, such as "a.csv, line".
        """
        built_in_missing = self.recoders[index].built_in_missing
        return ColumnReader(where, self.names[index], self.kinds[index], built_in_missing)

    def table(self, label: str, named: bool, columns: dict[int, Column], rows: int) -> Table:
        """Assemble the columns that were read into a table.

        It also records which of the values that the user named in `--na` and `--recode` occurred,
        and in how many rows.
        """
        for index, column in columns.items():
            column.coded = dict(self.recoders[index].rows_replaced)
        matched = {text for recoder in self.recoders.values() for text in recoder.matched}
        return Table(label, self.names, named, columns, rows, matched=matched)


@dataclass
class ReadRequest:
    """The caller's instructions for reading a table: the user's options and the columns to read."""

    options: Format
    choose_kinds: ChooseKinds
    training: TrainingFormat | None  # given if the table holds new rows for a trained model

    def layout(
        self,
        header: list[str],
        named: bool,
        where: str,
        first_column: Sequence[str],
        notes: list[str],
    ) -> ColumnLayout:
        """Decide which columns of a table to read and how, now that its header is known.

        `header` holds the columns' names, with "" for none, and `named` says whether the table has
        a header at all. `where` locates it for messages, as in "a.csv, line 1". `first_column`
        holds some cells of the first column. If those are row names, the column is left out, and
        `notes` gets a message.
        """
        names = [name or f"column {index}" for index, name in enumerate(header)]
        label = where.partition(", line ")[0]
        kinds = self.choose_kinds(names, named, label)
        if named and header[0].lower() in ROW_NAMES:
            _leave_out_row_names(kinds, first_column, notes)
        _require_distinct_names([names[index] for index in kinds], where)

        replacements = self._replacements(names, named, label)
        recoders = {index: ColumnRecoder(replacements[index]) for index in kinds}
        some_for_one_site = any(each.site for column in replacements for each in column)
        if not (self.options.site_column and some_for_one_site):
            return ColumnLayout(names, kinds, recoders, None, ColumnRecoder([]))
        site_column = find_column(self.options.site_column, names, named, label)
        for_all_sites = [each for each in replacements[site_column] if not each.site]
        return ColumnLayout(names, kinds, recoders, site_column, ColumnRecoder(for_all_sites))

    def _replacements(self, names: list[str], named: bool, label: str) -> list[list[Replacement]]:
        """List the replacements of `--na` and `--recode` for each of the table's columns.

        Those that a model was trained with come first, so that the current options override them.
        """
        requested = codes.replacements(self.options.na, self.options.recode)
        by_column = codes.by_column(requested, names)
        if training := self.training:
            stored = codes.replacements(training.na, training.recode)
            stored_by_column = codes.by_column(stored, training.columns)
            indices = training.locate(names, named, label)
            for name, from_training in zip(training.columns, stored_by_column, strict=True):
                if name in indices:
                    by_column[indices[name]] = from_training + by_column[indices[name]]
        return by_column


def _leave_out_row_names(
    kinds: dict[int, str], first_column: Sequence[str], notes: list[str]
) -> None:
    """Remove a nameless first column from the columns to read, `kinds`, if it holds row names.

    Row names are texts or whole numbers that all differ. The column stays if the user gave it a
    role, or if fewer than two columns would remain. `notes` gets a message for the user.
    """
    if kinds.get(0) != AUTO or len(kinds) <= 2:
        return
    trimmed = [cell.strip() for cell in first_column]
    if any(cells.is_numeral(cell) and not cell.isdigit() for cell in trimmed):
        return
    if len(set(first_column)) == len(first_column):
        del kinds[0]
        notes.append("left out the first column, which holds row names")
    else:
        notes.append("the first column has no name; if it holds row names, pass --ignore 0")


def _require_distinct_names(names: list[str], where: str) -> None:
    """Raise an `InputError` if two columns have the same name, apart from case and padding."""
    for key, count in Counter(map(cells.name_key, names)).items():
        if count > 1:
            cause = f"{where}: two columns have the same name"
            raise InputError(f"{cause}, {quoted(key)}; rename one, or --ignore it", cause)
