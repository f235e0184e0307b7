"""Reads a cell's text as a number, a missing value or a word."""

import datetime
import math
import re
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

# Format 1 of the model knew only these among texts.
FIRST_MISSING = frozenset(("", "?", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"))
_SAS_AND_STATA = {".", "._", *(f".{letter}" for letter in string.ascii_lowercase)}
_ERRORS = "#div/0! #value! #ref! #name? #num! #null! #spill! #calc! #nv #wert! #zahl! #bezug!"
MISSING = FIRST_MISSING | _SAS_AND_STATA | {*_ERRORS.split(), "sysmis", "$sysmis", "n.a."}
# These could be categories, so they count as missing only among numbers.
MISSING_NUMBER = MISSING | {"none", "-", "--", "–", "—"}
TRUTHS = dict.fromkeys(("0", "no", "n", "false", "f"), 0) | dict.fromkeys(
    ("1", "yes", "y", "true", "t"), 1
)


class Exact(str):
    """A number that the file stores as one, so that no decimal mark applies to it."""


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} \u00a0\u202f'’]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(group + " \u00a0\u202f'’"))
    for mark, group in ((".", ","), (",", "."))
}
_MONTH = "(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\\.?"
_DAYS = (
    r"\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}",
    r"-?\d+ days?,? \+?\d\d?:\d\d",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|\d\d?/(19|20)\d\d|\d{4}年\d\d?月.*",
    rf"(\d{{1,4}}(st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/., ]*\d{{1,4}}((st|nd|rd|th)?[-/, ]+\d{{2,4}})?",
)
_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?({'|'.join(_DAYS)})([ T:,].*)?|\d{{1,2}}:\d\d(:\d\d.*| ?[ap]m)?", re.I
)
_FIGURE = r"[-+−]?(\d[\d.,\s]*|[.,]\d+)"
_MONEY = r"[A-Z]{0,2}[$€£¥₹₩₽]|(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|kr|Rs)\.?"
_AMOUNT = re.compile(rf"[-+]?({_MONEY})\s*{_FIGURE}|{_FIGURE}(%|{_MONEY})|\(\d[\d.,]*\)")
_LIMIT = re.compile(rf"([<>]=?|[≤≥~])\s*{_FIGURE}\D*")
_MEASURE = re.compile(rf"{_FIGURE}(?!st$|nd$|rd$|th$)([^\W\d]|[°'\"])[\w°/²³^. ]{{0,15}}")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell, NaN if it is missing, or None if it is no finite number."""
    decimal, cell = "." if isinstance(cell, Exact) else decimal, cell.strip()
    if _PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_PLAIN[decimal]))
        return value if math.isfinite(value) else None
    return math.nan if cell.lower() in MISSING_NUMBER else None


def is_numeral(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_amount(cell: str) -> bool:
    """A number with a currency or percent sign, or in an accountant's parentheses."""
    return bool(_AMOUNT.fullmatch(cell))


def is_limit(cell: str) -> bool:
    """A bound in place of a value, such as a laboratory's <12.3."""
    return bool(_LIMIT.fullmatch(cell))


def is_measure(cell: str) -> bool:
    """A number with a unit."""
    return bool(_MEASURE.fullmatch(cell))


def are_choices(column: Iterable[str]) -> bool:
    """Whether cells such as 1,3 look like the ticked boxes of a multi-select question."""
    ticked = [cell.split(",") for cell in set(column) if cell.lower() not in MISSING_NUMBER]
    if not all(re.fullmatch(r" ?[1-9]\d?", part) for parts in ticked for part in parts):
        return False
    lists = [list(map(int, parts)) for parts in ticked]
    later = {choice for choices in lists for choice in choices[1:]}
    ascending = all(choices == sorted(set(choices)) for choices in lists)
    # Halves ascend too, up to 4,5.
    return ascending and bool(later) and later != {5} and max(later) <= 20


def decimal_evidence(cells: Iterable[str]) -> dict[str, int]:
    """For each decimal mark, the number of cells that are numbers under that mark alone."""
    counts = dict.fromkeys(_PATTERNS, 0)
    for cell in cells:
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            counts[fits[0]] += 1
    return counts


def text_of(value: Any) -> str:
    """A typed value as a cell's text, which is empty if the value is missing."""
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
        return Exact(spell(float(value)))
    except (TypeError, ValueError):
        return str(value)


def word(cell: str) -> str:
    """A category or label in one spelling: trimmed, composed, and 1.0 as 1."""
    cell = unicodedata.normalize("NFC", " ".join(cell.split()))
    whole = _WHOLE.fullmatch(cell)
    return whole[1] if whole else cell


def spell(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def name_key(name: str) -> str:
    """The form in which names are compared: without case and padding."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())
