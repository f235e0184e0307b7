"""Decides whether a table's decimal mark is a point or a comma."""

from collections.abc import Mapping, Sequence

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells


class DecimalMark:
    """Assumes the delimiter's usual mark, and watches the cells until one of them settles it."""

    def __init__(self, given: str, delimiter: str | None, where: str) -> None:
        """`given` is the user's choice, if any. `where` goes before a line's number."""
        self._usual, self._other = (",", ".") if delimiter == ";" else (".", ",")
        self._where, self._relied_on = where, False
        self.mark, self.settled = given or self._usual, bool(given)

    def observe(self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> None:
        """Look at the next rows of the columns that may hold numbers, which are given by name."""
        watched = self._other if self._relied_on else ".,"
        if self.settled or not any(m in "".join(c) for c in columns.values() for m in watched):
            return
        texts = {
            name: ["" if isinstance(cell, cells.Exact) else cell.strip() for cell in column]
            for name, column in columns.items()
        }
        choices = [name for name, column in texts.items() if cells.are_choices(column)]
        marked = [
            (line, name, cell)
            for name, column in texts.items()
            for line, cell in zip(lines, column, strict=True)
            if "." in cell or "," in cell
        ]
        counts = cells.decimal_evidence(cell for _, name, cell in marked if name not in choices)
        # In a few rows, decimals may ascend by chance; in many, they do not.
        if choices and not counts[","] and (self._usual == "." or len(lines) >= 20):
            cause = "could be a decimal or a list of choices; name the column in --categorical"
            cause += "" if counts["."] else ", or pass --decimal ,"
            raise self._refuse(*min(item for item in marked if item[1] in choices), cause)
        if any(counts.values()):
            # Once numbers were read with the usual mark, one that does not fit it is an error.
            self.mark = self.mark if self._relied_on else max(counts, key=counts.__getitem__)
            self.settled = True
            return
        numerals = [item for item in marked if cells.is_numeral(item[2])]
        if doubtful := [item for item in numerals if self._other in item[2]]:
            raise self._refuse(
                *min(doubtful),
                "could have a decimal mark or a thousands separator; "
                "pass --decimal . or --decimal ,",
            )
        self._relied_on |= bool(numerals)

    def _refuse(self, line: int, name: str, cell: str, cause: str) -> InputError:
        where = f"{self._where} {line}, column {quoted(name)}"
        return InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a number {cause}")
