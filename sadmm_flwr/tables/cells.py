"""What a cell's text means: a number, a missing value or a word."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(("", "?", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"))
# These could be categories, so they count as missing only among numbers.
MISSING_NUMBER = MISSING | {"none", "-", "--", "–", "—", ".", "n.a."}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} \u00a0\u202f'’]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(group + " \u00a0\u202f'’"))
    for mark, group in ((".", ","), (",", "."))
}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d.*)?")
_AMOUNT = re.compile(r"[-+]?([$€£¥]\s*[-+]?\d[\d.,\s]*|\d[\d.,\s]*[%$€£¥])|\(\d[\d.,]*\)")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


def number(cell: str, decimal: str) -> float | None:
    """The value of a stripped cell, NaN if it is missing, or None if it is no finite number."""
    if _PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_PLAIN[decimal]))
        return value if math.isfinite(value) else None
    return math.nan if cell.lower() in MISSING_NUMBER else None


def is_numeral(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_amount(cell: str) -> bool:
    """A number with a currency or percent sign, or in an accountant's parentheses."""
    return bool(_AMOUNT.fullmatch(cell))


def decimal_evidence(cells: Iterable[str]) -> tuple[dict[str, int], int | None]:
    """How many cells fit one mark alone, and the first that fits both with different values."""
    counts, ambiguous = dict.fromkeys(_PATTERNS, 0), None
    for index, cell in enumerate(cells):
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            counts[fits[0]] += 1
        elif fits and ambiguous is None and ("," in cell or "." in cell):
            ambiguous = index
    return counts, ambiguous


def word(cell: str) -> str:
    """A category or label in one spelling: trimmed, composed, and 1.0 as 1."""
    cell = unicodedata.normalize("NFC", " ".join(cell.split()))
    whole = _WHOLE.fullmatch(cell)
    return whole[1] if whole else cell


def spell(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def name_key(name: str) -> str:
    """Column names match whatever their case and padding."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())
