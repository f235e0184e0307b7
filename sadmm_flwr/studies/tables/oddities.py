"""Warns of numbers that look like codes for missing values, such as −999."""

import re
from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.table import Table

_CODE = re.compile(r"-?(9+\d|9|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-8]|-1{3,}|-10{3,}")


def is_usual_code(text: str) -> bool:
    return bool(_CODE.fullmatch(text))


def suspicions(table: Table) -> Iterator[str]:
    """A warning for each column with such codes. It quotes no cell but the code."""
    for column, name in ((c, table.names[place]) for place, c in table.columns.items()):
        if column.words is None and (found := _far_codes(column.values)):
            yield (
                f"column {quoted(name)} repeats {' and '.join(found)}, far from its other values; "
                f"if that stands for missing, pass --na={','.join(found)}"
            )


def _far_codes(values: Array) -> list[str]:
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not any(is_usual_code(cells.spell(end)) for end in ends):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) == 1:
        return [cells.spell(ends[0])] if ends[0] <= -99 or ends[0] >= 999 else []
    found = []
    for side in (1, -1):
        order, repeats = distinct[::side], counts[::side]
        for size in range(1, min(5, len(order))):
            codes, rest = order[:size], order[size:]
            if not is_usual_code(cells.spell(float(codes[-1]))):
                break
            # The other end may hold codes too.
            while (
                len(rest) > 2
                and abs(rest[-1]) >= 77
                and is_usual_code(cells.spell(float(rest[-1])))
            ):
                rest = rest[:-1]
            gap, small = abs(rest[0] - codes[-1]), abs(codes[-1]) < 10
            negative = codes[-1] <= -7 and rest.min() >= 0
            varied = len(rest) > 1 or not small and abs(codes[-1]) > 10 * abs(rest[0]) > 0
            far = negative or (varied and gap >= (1 if side < 0 else 2) * np.ptp(rest))
            often = repeats[:size].sum() >= (
                max(3, 0.02 * counts.sum()) if small and not negative else 2
            )
            if far and often:
                found += [cells.spell(code) for code in codes.tolist()]
                break
    return found
