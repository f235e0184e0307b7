"""Keeps other people's text inert in terminals and spreadsheets."""

import re
import shlex
import unicodedata
from collections.abc import Iterable

FEWEST_SHOWN = 3  # rows behind a count in a report

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COUNT = re.compile(r"\b(\d+)(?: of \d+(?= rows)|(?= missing values))")


def printable(text: str, limit: int = 2000) -> str:
    """One line, with escape sequences and other control characters spelled out.

    A long text keeps both ends, since a traceback has its cause last.
    """
    if not text.isprintable():
        text = "".join(
            ascii(char)[1:-1]
            if unicodedata.category(char)[0] == "C" or char in "\u2028\u2029"
            else char
            for char in text
        )
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[-limit // 2 :]}"


def quoted(text: str) -> str:
    return f"'{printable(text, 60)}'"


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def alphabetical(names: Iterable[str]) -> list[str]:
    """With site 9 before site 10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))


def csv_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, so an apostrophe goes first."""
    text = printable(text)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text


def figure(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "–"
    if isinstance(value, int) or 10**digits <= abs(value) + 0.5 < 10 ** (digits + 3):
        return f"{round(value):,}"
    return f"{value + 0.0:.{digits}g}"


def is_small(count: float) -> bool:
    return 0 < count < FEWEST_SHOWN


def without_small_counts(note: str, least: int | None = 3) -> str:
    """For the notes that count rows or missing values. None takes out every count."""
    if least is None:
        return re.sub(
            r"\d+ of \d+ rows|line \d+", lambda m: "some rows" if "of" in m[0] else "a line", note
        )

    def replace(found: re.Match[str]) -> str:
        return f"fewer than {least}" if int(found[1]) < least else found[0]

    return _COUNT.sub(replace, note)


def without_option(sites: list[str]) -> str:
    """As it is typed in a shell."""
    return f"--without {printable(shlex.quote(','.join(sites)), 100)}"
