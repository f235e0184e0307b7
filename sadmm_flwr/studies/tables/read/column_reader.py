"""This module turns the cells of one column into numbers or categories.

If a cell cannot be read, the error names its line and suggests a remedy.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.table import Column

# A column's "kind" says what it is to be read as. With these three, the cells decide between
# numbers and categories. Only for the first may an error suggest that the column be left out.
AUTO = "auto"
AUTO_REQUIRED = "auto, and needed"
AUTO_UNLIMITED = "auto, and needed, with any number of words"  # It has no limit on the categories.
# These two are read as numbers. The second also takes yes and no, as 1 and 0.
NUMBERS = "numbers"
NUMBERS_OR_YES_NO = "numbers, or yes and no"
# These three are read as categories, and only the first is limited to `MOST_CATEGORIES`. The last
# is for models in version 1 of the file format, which took fewer texts to mean "missing".
LIMITED_CATEGORIES = "words"
UNLIMITED_CATEGORIES = "any number of words"
FORMAT_1_CATEGORIES = "words, as format 1 read them"

DETECTED_KINDS = (AUTO, AUTO_REQUIRED, AUTO_UNLIMITED)
_CATEGORY_KINDS = (LIMITED_CATEGORIES, UNLIMITED_CATEGORIES, FORMAT_1_CATEGORIES)

LARGEST_NUMBER = 1e150  # Larger numbers are refused, so that every number's square is still finite.
_FEW_LEVELS = 12  # A column with no more distinct values than this may well hold categories.
_CELLS_TO_DETECT = 500  # A column's kind is detected from at most this many filled cells.

# Tests for cells that hold a quantity but are not plain numbers, each with its error message. A
# column of such cells is refused, since reading it as categories would give another model.
_QUANTITIES_AS_TEXT: dict[Callable[[str], bool], str] = {
    cells.is_date: "looks like a date or a time; save it as a number of days",
    cells.is_amount: "has a currency sign, a percent sign or brackets; save it as a plain number",
    cells.is_limit: "is a limit, not a value; put a number in its place",
    cells.has_unit: "is a number with a unit; save it as a plain number",
}

# Some consecutive cells of a column, and the line number of each.
_Block = tuple[Sequence[str], Sequence[int]]


class ColumnReader:
    """Converts the cells of one column, a block of rows at a time, into numbers or categories.

    Unless the caller has said which of the two it holds, the first block with a value decides.
    """

    def __init__(self, where: str, name: str, kind: str, built_in_missing: bool = True) -> None:
        """Prepare to read the column `name` as numbers, as categories, or as its cells show.

        `kind` says which, as in `NUMBERS` or `AUTO`. `where` is what a message puts before a line's
        number, such as "a.csv, line". With `built_in_missing`, texts such as NA are missing values
        and not categories.
        """
        self.name = name
        self.kind = kind
        self.words: dict[str, int] = {}  # the categories so far, each with its index
        self._where = where
        self._decimal = "."
        self._can_be_ignored = kind in (AUTO, LIMITED_CATEGORIES)
        self._missing_texts = (
            cells.MISSING_IN_FORMAT_1 if kind == FORMAT_1_CATEGORIES else cells.MISSING
        )
        if not built_in_missing:
            self.keep_every_word()
        self._converted: list[Array] = []  # the values of each block that has been converted
        self._waiting: list[_Block] = []  # blocks without a value, kept until the kind is known
        self._index_of_cell: dict[str, int] = {}  # each cell's category, by its untrimmed text

    @property
    def reads_categories(self) -> bool:
        """Return whether it is settled that the column holds categories and not numbers."""
        return self.kind in _CATEGORY_KINDS

    def is_missing(self, word: str) -> bool:
        """Return whether the text stands for a missing value if the column holds categories."""
        return word.lower() in self._missing_texts

    def keep_every_word(self) -> None:
        """Count only empty cells as missing, so that a text such as NA is read as a category."""
        self._missing_texts = frozenset([""])

    def settle_on_categories(self) -> None:
        """Decide to read the column as categories, where its type had been left to be detected."""
        self.kind = UNLIMITED_CATEGORIES if self.kind == AUTO_UNLIMITED else LIMITED_CATEGORIES

    def numbers(self) -> Array:
        """Return the values that have been read so far, for a column of numbers."""
        return np.concatenate([np.empty(0), *self._converted])

    def add(self, column: Sequence[str], lines: Sequence[int], decimal: str) -> None:
        """Append the column's next cells, given their line numbers and the decimal mark."""
        self._decimal = decimal
        if self.kind in DETECTED_KINDS:
            self._detect_kind(column, lines)
        if self.kind in DETECTED_KINDS:
            # Equal cells share one string, so that a long empty stretch takes little memory.
            shared: dict[str, str] = {}
            self._waiting.append(([shared.setdefault(cell, cell) for cell in column], lines))
        else:
            self._waiting.append((column, lines))
            self._convert_waiting()

    def finish(self) -> Column:
        """Return the finished column of numbers or categories, from all cells that were added."""
        if self._waiting:
            # No cell had a clear value. A text such as "none" is kept as a category, since only
            # the other sites' tables can show whether the column holds numbers.
            texts = {cell.strip().lower() for column, _ in self._waiting for cell in column}
            self.kind = LIMITED_CATEGORIES if texts - self._missing_texts else NUMBERS
            self._convert_waiting()
        values = np.concatenate(self._converted)
        self._converted = []
        return Column(values, list(self.words) if self.reads_categories else None)

    def _detect_kind(self, column: Sequence[str], lines: Sequence[int]) -> None:
        """Set the column's `kind` to numbers or categories, unless these cells are all missing.

        It holds numbers if at least half of its values are numbers, though a mix of 0 and 1 with
        yes and no counts as categories. Mostly dates, prices or the like raise an `InputError`.
        """
        trimmed = zip(lines, map(str.strip, column), strict=True)
        present = (pair for pair in trimmed if pair[1].lower() not in cells.MISSING_AMONG_NUMBERS)
        filled = list(islice(present, _CELLS_TO_DETECT))
        if not filled:
            return
        texts = [cell for _, cell in filled]
        numerals = sum(map(cells.is_numeral, texts))
        if numerals < len(texts) and all(
            cells.category_name(t).lower() in cells.YES_NO_VALUES for t in set(texts)
        ):
            self.settle_on_categories()
        elif 2 * numerals >= len(texts):
            self.kind = NUMBERS
        else:
            self._refuse_quantities_as_text(filled, numerals)
            self.settle_on_categories()

    def _refuse_quantities_as_text(self, filled: list[tuple[int, str]], numerals: int) -> None:
        """Raise an `InputError` if the cells are mostly quantities such as dates, $3, <5 or 20 mg.

        Reading those as categories would give a wrong model. `filled` holds cells with their line
        numbers, and `numerals` of them are plain numbers.
        """
        texts = [cell for _, cell in filled]
        for test, cause in _QUANTITIES_AS_TEXT.items():
            matching = [(line, cell) for line, cell in filled if test(cell)]
            mostly = matching and 2 * (len(matching) + numerals) >= len(filled)
            if mostly and not _are_names_of_groups(texts, test, numerals):
                raise self._error(*matching[0], cause, texts)

    def _convert_waiting(self) -> None:
        """Convert the cells that were put aside until the column's type (number or text) was known.

        The results are appended to the values read so far.
        """
        convert = self._to_category_indices if self.reads_categories else self._to_numbers
        self._converted += [convert(column, lines) for column, lines in self._waiting]
        self._waiting = []

    def _to_numbers(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        """Convert cells to numbers, with NaN for missing. Raise an `InputError` at any other."""
        if (plain := _parse_plain_numbers(column, self._decimal)) is not None:
            return plain
        values = np.empty(len(column))
        for index, cell in enumerate(column):
            value = cells.parse_number(cell, self._decimal)
            if value is None and self.kind == NUMBERS_OR_YES_NO:
                value = cells.YES_NO_VALUES.get(cell.strip().lower())
            if value is None or abs(value) > LARGEST_NUMBER:
                raise self._not_a_number_error(lines[index], cell.strip(), column)
            values[index] = value
        return values

    def _to_category_indices(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        """Convert cells to indices of categories, with −1 for missing, and note new categories."""
        for cell in dict.fromkeys(column):
            if cell in self._index_of_cell:
                continue
            word = cells.category_name(cell)
            if self.is_missing(word):
                self._index_of_cell[cell] = -1
            else:
                self._index_of_cell[cell] = self.words.setdefault(word, len(self.words))
            if len(self.words) > MOST_CATEGORIES and self.kind == LIMITED_CATEGORIES:
                raise self._error(
                    lines[column.index(cell)],
                    cell,
                    f"is one of more than {MOST_CATEGORIES} different texts, the limit; "
                    "if the column is an id or free text, leave it out with --ignore",
                )
        return np.fromiter(map(self._index_of_cell.__getitem__, column), np.int32, len(column))

    def _not_a_number_error(self, line: int, cell: str, column: Sequence[str]) -> InputError:
        """Build the error for a cell that should have been a number, with its likeliest cause."""
        if cells.are_choices(column):
            cause = "looks like a list of choices; save a column for each"
            return self._error(line, cell, cause, column)
        with_other_mark = cells.parse_number(cell, "," if self._decimal == "." else ".")
        if with_other_mark is not None and ("," in cell or "." in cell):
            cause = f"does not fit the decimal mark {self._decimal!r}; fix it, or pass --decimal"
            return self._error(line, cell, cause)
        if cells.is_numeral(cell) or cell.lower().lstrip("+-") in ("inf", "infinity"):
            return self._error(line, cell, "is too large a number; fix it, or name it in --na")
        if cells.is_amount(cell):
            cause = _QUANTITIES_AS_TEXT[cells.is_amount]
        elif cells.is_limit(cell):
            cause = _QUANTITIES_AS_TEXT[cells.is_limit]
        else:
            cause = "is not a number; fix it"
        return self._error(line, cell, f"{cause}, name it in --na or --recode", column)

    def _error(self, line: int, cell: str, cause: str, column: Sequence[str] = ()) -> InputError:
        """Build the error for a cell that cannot be read, with its line and its column's name.

        If the cells of the `column` are given, the message also suggests `--ignore` where the model
        can do without the column, and `--categorical` where it has few distinct values.
        """
        if column and self._can_be_ignored:
            few = len(set(column)) <= max(_FEW_LEVELS, min(len(column), MOST_CATEGORIES) / 2)
            remedies = "--categorical or --ignore" if few else "--ignore"
            cause += f", or name the column in {remedies}"
        where = f"{self._where} {line}, column {quoted(self.name)}"
        return InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a cell {cause}")


def _are_names_of_groups(texts: list[str], test: Callable[[str], bool], numerals: int) -> bool:
    """Return whether a column's cells name a few groups, although `test` sees quantities in them.

    Examples are the doses 10mg and 20mg, the ages <18 and >65, and the stages 3a and 3b.
    `numerals` is the number of cells that are plain numbers.
    """
    distinct = set(texts)
    if test not in (cells.is_limit, cells.has_unit) or len(distinct) > _FEW_LEVELS:
        return False
    each_recurs = not numerals and len(distinct) <= len(texts) / 3
    stages = test is cells.has_unit and all(len(text) <= 2 for text in distinct if test(text))
    return each_recurs or stages


def _parse_plain_numbers(column: Sequence[str], decimal: str) -> Array | None:
    """Parse cells quickly if all are plain numbers or empty. Return None if any needs more care."""
    joined = "\0".join(column)
    # `float` is far faster than a regular expression, but it also accepts 1_000, the digits of
    # other scripts, a point where the mark is a comma, and inf. These must not slip through.
    if not joined.isascii() or "_" in joined or (decimal != "." and "." in joined):
        return None
    texts = column if decimal == "." else joined.replace(",", ".").split("\0")
    if not all(texts):
        texts = [text or "nan" for text in texts]
    try:
        values = np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return None
    if len(values) != len(column) or (np.abs(values) > LARGEST_NUMBER).any():
        return None
    return values
