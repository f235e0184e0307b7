"""Hides counts of rows that are so small that they could point to a person."""

import re

FEWEST_SHOWN = 3  # A report shows a count only if it is zero or at least this large.

# This matches the "2 of 80" in "2 of 80 rows", and the "2" in "2 missing values".
_COUNT = re.compile(r"\b(\d+)(?: of \d+(?= rows)|(?= missing values))")
_ROWS_OR_LINE = re.compile(r"(?P<rows>\d+ of \d+ rows)|line \d+")


def is_small(count: float) -> bool:
    """Return whether a count of rows is above zero, but so small that it could identify people.

    A report hides such a count.
    """
    return 0 < count < FEWEST_SHOWN


def without_small_counts(note: str, least: int | None = FEWEST_SHOWN) -> str:
    """Return `note` with each count of rows or missing values below `least` made vague.

    Such a count could point to a person, so "2 of 80 rows" becomes "fewer than 3 rows". If `least`
    is None, any "n of m rows" becomes "some rows" instead, and any line number becomes "a line".
    """
    if least is None:
        return _ROWS_OR_LINE.sub(lambda match: "some rows" if match["rows"] else "a line", note)

    def hide_if_small(match: re.Match[str]) -> str:
        return f"fewer than {least}" if int(match[1]) < least else match[0]

    return _COUNT.sub(hide_if_small, note)
