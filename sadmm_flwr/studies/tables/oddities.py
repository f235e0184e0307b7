"""This module warns of numbers that look like codes for missing values, such as −999."""

import re
from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.table import Table

# This matches codes such as 9, 97, 999.9, 88, 77 and 666 with either sign, and -1, -111 or -1000.
_USUAL_CODE = re.compile(r"-?(9+\d|9|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-8]|-1{3,}|-10{3,}")
_MOST_CODES = 4  # At each end of a column's range, at most this many values are taken for codes.


def is_usual_code(text: str) -> bool:
    """Return whether the text is a number that often stands for a missing value, such as 999."""
    return bool(_USUAL_CODE.fullmatch(text))


def missing_code_warnings(table: Table) -> Iterator[str]:
    """Yield a warning for each numeric column that seems to use a code such as −999 for missing.

    The warning may be sent to the study's coordinator, so it quotes no data other than the codes.
    """
    for index, column in table.columns.items():
        if column.words is None and (codes := _suspected_codes(column.values)):
            yield (
                f"column {quoted(table.names[index])} repeats {' and '.join(codes)}, far from its "
                f"other values; if that stands for missing, pass --na={','.join(codes)}"
            )


def _suspected_codes(values: Array) -> list[str]:
    """Return, as texts, the numbers in a column that seem to stand for missing, such as −999.

    They are customary codes that recur far below or above the column's other values.
    """
    smallest, largest = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not (_looks_like_code(smallest) or _looks_like_code(largest)):
        return []
    if smallest == largest:
        return [cells.number_as_text(smallest)] if smallest <= -99 or smallest >= 999 else []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    low_codes = _leading_codes(distinct, counts, least_gap=2)
    high_codes = _leading_codes(distinct[::-1], counts[::-1], least_gap=1)
    return low_codes + high_codes


def _leading_codes(distinct: Array, counts: Array, least_gap: float) -> list[str]:
    """Return, as texts, the values at one end of a column's range that seem to mean missing.

    `distinct` holds the column's values, sorted from that end, and `counts` says how often each
    occurs. The values must be customary codes for missing, such as −999 or 99, must recur, and must
    lie at least `least_gap` times the range of the other values away from those. A code of −7 or
    less among values that are never negative needs no such gap.
    """
    for size in range(1, min(_MOST_CODES + 1, len(distinct))):
        code = distinct[size - 1]
        if not _looks_like_code(code):
            break
        others = _without_trailing_codes(distinct[size:])
        only_negative = code <= -7 and others.min() >= 0
        # A single digit is easily a true value, so it has to occur more often.
        fewest_rows = max(3, 0.02 * counts.sum()) if abs(code) < 10 and not only_negative else 2
        stands_out = only_negative or _is_far(code, others, least_gap)
        if stands_out and counts[:size].sum() >= fewest_rows:
            return [cells.number_as_text(value) for value in distinct[:size].tolist()]
    return []


def _without_trailing_codes(distinct: Array) -> Array:
    """Drop codes for missing, such as 999, from the end of sorted values, but keep at least two.

    They would inflate the range against which a suspected code at the other end is judged.
    """
    while len(distinct) > 2 and abs(distinct[-1]) >= 77 and _looks_like_code(distinct[-1]):
        distinct = distinct[:-1]
    return distinct


def _is_far(value: float, others: Array, least_gap: float) -> bool:
    """Return whether `value` is at least `least_gap` times the range of `others` away from them.

    Such a value may be a code for missing. `others` is sorted with the nearest first. If it holds
    just one number, and so has no range, `value` must have two digits or more and be over ten times
    as large.
    """
    if len(others) == 1:
        return bool(abs(value) >= 10 and abs(value) > 10 * abs(others[0]) > 0)
    return bool(abs(others[0] - value) >= least_gap * np.ptp(others))


def _looks_like_code(value: float) -> bool:
    """Return whether the number is one that often stands for a missing value, such as 999."""
    return is_usual_code(cells.number_as_text(float(value)))
