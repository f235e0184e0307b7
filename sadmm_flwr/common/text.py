"""Formats names, numbers and users' text for messages, terminals and spreadsheets.

Text that comes from a file or from another site must never act as a terminal's escape sequence or
as a spreadsheet's formula.
"""

import re
import shlex
import unicodedata
from collections.abc import Iterable

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_LINE_AND_PARAGRAPH_SEPARATORS = "\u2028\u2029"


def printable(text: str, limit: int = 2000) -> str:
    """Return `text` as one line that is safe to print, with its control characters spelled out.

    A text of more than `limit` characters loses its middle. It keeps its end, because a traceback
    names the cause last.
    """
    if not text.isprintable():
        text = "".join(map(_escape_if_control, text))
    if len(text) <= limit:
        return text
    return f"{text[: limit // 2]}…{text[-limit // 2 :]}"


def _escape_if_control(char: str) -> str:
    """Return a control character as Python would write it in a string, and any other as it is."""
    if unicodedata.category(char).startswith("C") or char in _LINE_AND_PARAGRAPH_SEPARATORS:
        return ascii(char)[1:-1]
    return char


def quoted(text: str) -> str:
    """Return `text` in single quotes for a message, safe to print and cut to 60 characters."""
    return f"'{printable(text, 60)}'"


def listed(names: list[str], most: int = 8) -> str:
    """Return the first `most` names in quotes, as in "'age', 'dose' and 3 more"."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def alphabetical(names: Iterable[str]) -> list[str]:
    """Sort names, comparing the numbers in them by value, so that "site 9" precedes "site 10"."""

    def with_padded_numbers(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)

    return sorted(names, key=lambda name: (with_padded_numbers(name), name))


def csv_cell(text: str) -> str:
    """Return `text` as a cell for a CSV file that a spreadsheet will not run as a formula.

    Text that starts like a formula, and is no number, gets an apostrophe in front. Control
    characters are spelled out, and a text of over 2,000 characters loses its middle.
    """
    text = printable(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def format_number(value: float | None, digits: int = 6) -> str:
    """Format a number for people to read, with `digits` significant digits. None gives a dash.

    An integer is written in full, with commas. So is a float, after rounding, whose whole part has
    one to three digits more than `digits`: 1234567.8 gives "1,234,568", and not "1.23457e+06".
    """
    if value is None:
        return "–"
    if isinstance(value, int) or 10**digits <= abs(value) + 0.5 < 10 ** (digits + 3):
        return f"{round(value):,}"
    return f"{value + 0.0:.{digits}g}"  # Adding zero turns -0.0 into 0.0.


def without_option(sites: list[str]) -> str:
    """Return the command-line option `--without a,b`, which leaves the named `sites` out of a run.

    Messages suggest it to the user, so it is quoted for a shell and safe to print.
    """
    return f"--without {printable(shlex.quote(','.join(sites)), 100)}"
