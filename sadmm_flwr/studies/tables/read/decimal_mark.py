"""This module decides whether a table's decimal mark is a point or a comma."""

from collections.abc import Mapping, Sequence

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells

# In fewer rows than this, decimals such as 1,3 may all look like lists of choices by chance.
_FEWEST_ROWS_OF_CHOICES = 20

# A cell that contains a point or a comma: its line, its column's name and its text. It is a plain
# tuple, because a wide table has a great many.
_MarkedCell = tuple[int, str, str]


class DecimalMark:
    """Detects a table's decimal mark while its rows are being read.

    It starts from the usual mark, which is a comma if semicolons separate the cells and a point
    otherwise. A number that fits only one mark, such as 2,5, settles the question; 1,234 does not.
    """

    def __init__(self, given: str, delimiter: str | None, where: str) -> None:
        """Use the decimal mark that the user has `given`, or if that is "", prepare to detect it.

        The first guess is a comma if the `delimiter` is a semicolon, and otherwise a point. `where`
        is what a message puts before a line's number, such as "a.csv, line".
        """
        self._usual, self._other = (",", ".") if delimiter == ";" else (".", ",")
        self._where = where
        # This becomes true once an ambiguous number has been read with the usual mark.
        self._relied_on_usual = False
        self.mark = given or self._usual
        self.settled = bool(given)

    def observe(self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> None:
        """Update the decimal mark from the next rows of the columns that may hold numbers.

        `columns` holds the cells by the columns' names, and `lines` their line numbers. A number
        that fits only one mark, such as 2,5, settles it for good. Raise an `InputError` if a cell
        such as 1,234 has two readings and neither is safe to assume.
        """
        if self.settled or not self._may_tell_more(columns):
            return
        texts = {name: _written_texts(column) for name, column in columns.items()}
        marked = _marked_cells(texts, lines)
        choice_columns = {name for name, column in texts.items() if cells.are_choices(column)}
        evidence = cells.decimal_evidence(
            text for _, name, text in marked if name not in choice_columns
        )
        if choice_columns:
            first = min((line, name, text) for line, name, text in marked if name in choice_columns)
            self._refuse_if_choices(first, evidence, len(lines))
        if not any(evidence.values()):
            self._assume_usual_mark(marked)
            return
        # Numbers that were read cannot be read again, so a later misfit has to give an error.
        if not self._relied_on_usual:
            self.mark = max(evidence, key=evidence.__getitem__)
        self.settled = True

    def _may_tell_more(self, columns: Mapping[str, Sequence[str]]) -> bool:
        """Check quickly whether any cell has a point or comma that may reveal the decimal mark."""
        watched = self._other if self._relied_on_usual else ".,"
        return any(mark in text for text in map("".join, columns.values()) for mark in watched)

    def _refuse_if_choices(self, cell: _MarkedCell, evidence: dict[str, int], rows: int) -> None:
        """Raise an `InputError` if a cell such as 1,3 may be a list of ticked boxes, not a decimal.

        `evidence` counts, for each mark, the numbers in other columns that fit only that mark.
        `rows` is the number of rows in which the cell's column looks like lists of choices.
        """
        if evidence[","] or (self._usual == "," and rows < _FEWEST_ROWS_OF_CHOICES):
            return
        cause = "could be a decimal or a list of choices; name the column in --categorical"
        if not evidence["."]:
            cause += ", or pass --decimal ,"
        raise self._error(cell, cause)

    def _assume_usual_mark(self, marked: list[_MarkedCell]) -> None:
        """Take the mark in an ambiguous number such as 1.234 for a decimal one, if it is expected.

        A comma is expected in a file with semicolons, and a point otherwise. After this the mark
        cannot change. Raise an `InputError` if a number among the `marked` cells has the other
        mark, which may or may not separate thousands.
        """
        ambiguous = [(line, name, text) for line, name, text in marked if cells.is_numeral(text)]
        doubtful = [(line, name, text) for line, name, text in ambiguous if self._other in text]
        if doubtful:
            raise self._error(
                min(doubtful),
                "could have a decimal mark or a thousands separator; "
                "pass --decimal . or --decimal ,",
            )
        if ambiguous:
            self._relied_on_usual = True

    def _error(self, cell: _MarkedCell, cause: str) -> InputError:
        """Build the error for an ambiguous number, with its line and its column's name."""
        line, name, text = cell
        where = f"{self._where} {line}, column {quoted(name)}"
        return InputError(f"{where}: {quoted(text)} {cause}", f"{where}: a number {cause}")


def _written_texts(column: Sequence[str]) -> list[str]:
    """Return the trimmed cells, with "" for each that the file stores as a number and not as text.

    A stored number says nothing about the decimal mark in the texts beside it.
    """
    return ["" if isinstance(cell, cells.StoredNumber) else cell.strip() for cell in column]


def _marked_cells(columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> list[_MarkedCell]:
    """Return the cells of these columns that contain a point or a comma."""
    return [
        (line, name, text)
        for name, column in columns.items()
        for line, text in zip(lines, column, strict=True)
        if "." in text or "," in text
    ]
