"""Settles from a table's header which columns to read, as what, and with which of the codes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.codes import Codes, Replacement
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import AUTO, ColumnReader
from sadmm_flwr.studies.tables.table import Column, Table, find_column

# From the column names, whether the file gave them, and its label, to the kind of each column.
ChooseKinds = Callable[[list[str], bool, str], dict[int, str]]

SAMPLE_ROWS = 300
ROW_NAMES = ("", "unnamed: 0", "...1")  # as they are written, and as pandas and readr read them


@dataclass(frozen=True)
class Training:
    """How a model's training table was read, so that new rows are read alike."""

    na: str
    recode: str
    columns: list[str]  # to which the names and positions in `na` and `recode` refer
    locate: Callable[[list[str], bool, str], dict[str, int]]  # those columns in the new table
    nanoseconds: bool = False  # the unit of durations in the model's formats 1 and 2


@dataclass
class Layout:
    """A table's column names, and how to read its columns, by position."""

    names: list[str]
    kinds: dict[int, str]
    codes: dict[int, Codes]
    site: int | None  # the column that says where a site's own recodings hold
    site_codes: Codes  # the recodings of that column for all sites

    def reader(self, place: int, where: str) -> ColumnReader:
        return ColumnReader(where, self.names[place], self.kinds[place], self.codes[place].built_in)

    def table(self, label: str, named: bool, columns: dict[int, Column], rows: int) -> Table:
        for place, column in columns.items():
            column.coded = dict(self.codes[place].uses)
        matched = {text for own in self.codes.values() for text in own.matched}
        return Table(label, self.names, named, columns, rows, matched=matched)


@dataclass
class ReadRequest:
    """What the caller of `read_table` asks for."""

    options: Format
    plan: ChooseKinds
    training: Training | None

    def layout(
        self, given: list[str], named: bool, where: str, first: Sequence[str], notes: list[str]
    ) -> Layout:
        """`given` has the header's names, and `first` some cells of the first column."""
        names = [name or f"column {index}" for index, name in enumerate(given)]
        label = where.partition(", line ")[0]
        kinds = self.plan(names, named, label)
        if named and given[0].lower() in ROW_NAMES and kinds.get(0) == AUTO and len(kinds) > 2:
            whole = all(c.strip().isdigit() or not cells.is_numeral(c.strip()) for c in first)
            if whole and len(set(first)) == len(first):
                del kinds[0]
                notes.append("left out the first column, which holds row names")
            elif whole:
                notes.append("the first column has no name; if it holds row names, pass --ignore 0")
        keys = Counter(cells.name_key(names[place]) for place in kinds)
        if repeated := [key for key, count in keys.items() if count > 1]:
            cause = f"{where}: two columns have the same name"
            raise InputError(f"{cause}, {quoted(repeated[0])}; rename one, or --ignore it", cause)
        own, site = self._replacements(names, named, label), None
        if self.options.site_column and any(r.site for column in own for r in column):
            site = find_column(self.options.site_column, names, named, label)
        site_codes = Codes([] if site is None else [r for r in own[site] if not r.site])
        return Layout(names, kinds, {p: Codes(own[p]) for p in kinds}, site, site_codes)

    def _replacements(self, names: list[str], named: bool, label: str) -> list[list[Replacement]]:
        """Each column's: first those from training, then those of the options."""
        own = codes.by_column(codes.replacements(self.options.na, self.options.recode), names)
        if training := self.training:
            stored = codes.replacements(training.na, training.recode)
            places = training.locate(names, named, label)
            by_column = codes.by_column(stored, training.columns)
            for name, found in zip(training.columns, by_column, strict=True):
                if name in places:
                    own[places[name]][:0] = found
        return own
