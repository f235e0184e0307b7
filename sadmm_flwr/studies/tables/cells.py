"""This module reads the text of a table's cell as a number, a missing value or a category."""

import datetime
import math
import re
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

# The texts that mean "missing", in lower case. A model that was saved in version 1 of the file
# format knew only the first set, and its categories are still read that way.
MISSING_IN_FORMAT_1 = frozenset(("", "?", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"))
_SAS_AND_STATA_MISSING = {".", "._", *(f".{letter}" for letter in string.ascii_lowercase)}
_ENGLISH_EXCEL_ERRORS = {
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
    "#null!",
    "#spill!",
    "#calc!",
}
_GERMAN_EXCEL_ERRORS = {"#nv", "#wert!", "#zahl!", "#bezug!"}
MISSING = (
    MISSING_IN_FORMAT_1
    | _SAS_AND_STATA_MISSING
    | _ENGLISH_EXCEL_ERRORS
    | _GERMAN_EXCEL_ERRORS
    | {"sysmis", "$sysmis", "n.a."}
)
# "None" and a dash could be categories, so they count as missing only in a column of numbers.
MISSING_AMONG_NUMBERS = MISSING | {"none", "-", "--", "–", "—"}

# The spellings of no and yes, in lower case, each with its value.
YES_NO_VALUES = {
    **dict.fromkeys(("0", "no", "n", "false", "f"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "t"), 1),
}

# For each decimal mark, the characters that may separate the thousands.
_THOUSANDS_SEPARATORS = {".": ", \u00a0\u202f'’", ",": ". \u00a0\u202f'’"}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the regular expression for a number that is written with this decimal mark."""
    whole_part = rf"(\d+|[1-9]\d{{0,2}}([{_THOUSANDS_SEPARATORS[decimal]}]\d{{3}})+)"
    digits = rf"({whole_part}([{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−]?{digits}([eE][-+]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in _THOUSANDS_SEPARATORS}
# For each decimal mark, the translation of a number into the form that `float` accepts.
_TO_PYTHON_SYNTAX = {
    decimal: str.maketrans({decimal: ".", "−": "-"} | dict.fromkeys(separators))
    for decimal, separators in _THOUSANDS_SEPARATORS.items()
}

_MONTH = "(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\\.?"
_DAY_FORMS = (
    # 2024-01-05 or 5.1.24
    r"\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}",
    # 3 days 04:00
    r"-?\d+ days?,? \+?\d\d?:\d\d",
    # 2024-01, 1/2024 or 2024年1月
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|\d\d?/(19|20)\d\d|\d{4}年\d\d?月.*",
    # 5 Jan 2024 or January 5th, 2024
    rf"(\d{{1,4}}(st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/., ]*\d{{1,4}}((st|nd|rd|th)?[-/, ]+\d{{2,4}})?",
)
_WEEKDAY = r"[a-z]{3,9},? "
_TIME_OF_DAY = r"\d{1,2}:\d\d(:\d\d.*| ?[ap]m)?"
_DATE = re.compile(rf"({_WEEKDAY})?({'|'.join(_DAY_FORMS)})([ T:,].*)?|{_TIME_OF_DAY}", re.I)

_DIGITS = r"[-+−]?(\d[\d.,\s]*|[.,]\d+)"  # a number with any marks and spaces in it
_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|kr|Rs)\.?"
_AMOUNT = re.compile(rf"[-+]?({_CURRENCY})\s*{_DIGITS}|{_DIGITS}(%|{_CURRENCY})|\(\d[\d.,]*\)")
_LIMIT = re.compile(rf"([<>]=?|[≤≥~])\s*{_DIGITS}\D*")
_WITH_UNIT = re.compile(rf"{_DIGITS}(?!st$|nd$|rd$|th$)([^\W\d]|[°'\"])[\w°/²³^. ]{{0,15}}")
_WHOLE_WITH_ZEROS = re.compile(r"(-?\d+)[.,]0+")

_MOST_CHOICES = 20  # A multiple-choice question is taken to offer no more answers than this.


class StoredNumber(str):
    """The text of a value that the file stores as a number, as a workbook does.

    It always has a decimal point, whichever mark the table's other cells use.
    """


def parse_number(cell: str, decimal: str) -> float | None:
    """Parse a cell as a number with the decimal mark `decimal`, which is "." or ",".

    Return NaN if the cell stands for a missing value, and None if it is not a finite number.
    """
    if isinstance(cell, StoredNumber):
        decimal = "."
    cell = cell.strip()
    if _NUMBER_PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON_SYNTAX[decimal]))
        return value if math.isfinite(value) else None
    return math.nan if cell.lower() in MISSING_AMONG_NUMBERS else None


def is_numeral(cell: str) -> bool:
    """Return whether the cell is a number, with either a decimal point or a decimal comma."""
    return bool(_NUMBER_PATTERNS["."].fullmatch(cell) or _NUMBER_PATTERNS[","].fullmatch(cell))


def is_date(cell: str) -> bool:
    """Return whether the cell looks like a date, a time of day or a span of days."""
    return bool(_DATE.fullmatch(cell))


def is_amount(cell: str) -> bool:
    """Return whether the cell is a number with a currency or percent sign, or in parentheses."""
    return bool(_AMOUNT.fullmatch(cell))


def is_limit(cell: str) -> bool:
    """Return whether the cell gives a bound instead of a value, such as a laboratory's <12.3."""
    return bool(_LIMIT.fullmatch(cell))


def has_unit(cell: str) -> bool:
    """Return whether the cell is a number that is followed by a unit, such as 20 mg."""
    return bool(_WITH_UNIT.fullmatch(cell))


def are_choices(column: Iterable[str]) -> bool:
    """Return whether cells such as 1,3 list the boxes ticked in a multiple-choice question.

    Such cells could also be numbers with a decimal comma. They count as choices if every cell
    lists small whole numbers in ascending order.
    """
    answers = [cell.split(",") for cell in set(column) if cell.lower() not in MISSING_AMONG_NUMBERS]
    if not all(re.fullmatch(r" ?[1-9]\d?", part) for parts in answers for part in parts):
        return False
    ticked = [list(map(int, parts)) for parts in answers]
    ascending = all(choices == sorted(set(choices)) for choices in ticked)
    after_commas = {choice for choices in ticked for choice in choices[1:]}
    if not after_commas or after_commas == {5}:  # The halves from 1,5 to 4,5 ascend too.
        return False
    return ascending and max(after_commas) <= _MOST_CHOICES


def decimal_evidence(cells: Iterable[str]) -> dict[str, int]:
    """Count, for the decimal marks "." and ",", the cells that are numbers with that mark only.

    2,5 counts for the comma. 1,234 counts for neither, since its comma may separate thousands.
    """
    counts = dict.fromkeys(_NUMBER_PATTERNS, 0)
    for cell in cells:
        fitting = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            counts[fitting[0]] += 1
    return counts


def text_of(value: Any) -> str:
    """Return the text for a value from a workbook or a data frame, or "" if it is missing.

    A number's text is a `StoredNumber`, so that it is always parsed with a decimal point.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.date | datetime.time | np.datetime64):
        return str(value)
    try:
        return StoredNumber(number_as_text(float(value)))
    except (TypeError, ValueError):
        return str(value)


def category_name(cell: str) -> str:
    """Return a cell's text in the standard form that names a category.

    Outer spaces are removed, a run of spaces becomes one, accents are composed (Unicode's NFC), and
    1.0 becomes 1. Cells that differ only in those ways are thus one category.
    """
    cell = unicodedata.normalize("NFC", " ".join(cell.split()))
    whole = _WHOLE_WITH_ZEROS.fullmatch(cell)
    return whole[1] if whole else cell


def number_as_text(value: float) -> str:
    """Return a number as text with all its digits, and without ".0" after a whole number."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def name_key(name: str) -> str:
    """Return the form in which names of columns are compared, which ignores case and padding."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())
