"""What stands among the data and is none: totals, and codes such as −999."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import quoted

_SUMMARIES = "total|totals|totale|totaal|sum|summe|gesamt|insgesamt|mean|average|итого|合计|合計"
_SUMMARY = re.compile(rf"((grand|sub|overall)[ -]?)?({_SUMMARIES})( .{{0,20}})?:?", re.I)
_CODE = re.compile(r"-?(9+\d|9|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-8]|-1{3,}|-10{3,}")


def is_summary_label(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell.strip()))


def is_usual_code(text: str) -> bool:
    return bool(_CODE.fullmatch(text))


def without_sums(table: Table) -> Table:
    """Drop a row that is the sum of the others, whatever it is called and wherever it stands."""
    numeric = [column.values for column in table.columns.values() if column.words is None]
    found = [row for values in numeric if (row := _sum_among(values)) is not None]
    row = max(found, key=found.count, default=None)
    if row is None or found.count(row) < min(2, len(numeric)):
        return table
    notes = [*table.notes, "skipped a row that holds the totals of the others"]
    return replace(table.take(np.arange(table.rows) != row), notes=notes)


def _sum_among(values: Array) -> int | None:
    half = np.nansum(values) / 2
    if not half or not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= 0.999 * abs(half):
        return None
    close = np.flatnonzero(np.abs(values - half) <= 1e-4 * abs(half))
    enough = np.count_nonzero(np.nan_to_num(values)) > 5 and abs(half) > 0.1 * np.nansum(
        np.abs(values)
    )
    return int(close[0]) if len(close) == 1 and enough else None


def suspicions(table: Table) -> Iterator[str]:
    """Warnings, which hold no cell other than a usual code."""
    for column, name in ((c, table.names[place]) for place, c in table.columns.items()):
        if column.words is not None:
            counts = np.bincount(column.values[column.present], minlength=len(column.words))
            labels = [
                w for w, n in zip(column.words, counts, strict=True) if 0 < n <= table.rows / 10
            ]
            if any(
                "total" in word.lower().replace("-", " ").replace("sub", "").split()
                for word in labels
            ):
                yield f"column {quoted(name)} has rows labelled as totals; remove them if they are"
        elif found := _far_codes(column.values):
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
