"""Finds a site that stands apart in a column, as one with other units or codes would."""

import math
from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.text import figure, quoted
from sadmm_flwr.studies.describe.cells import Cell, compare

_FEWEST_ROWS, _FEWEST_FOR_SPREAD = 5, 20
_DEVIATIONS, _ERRORS = 2.0, 4.0  # between its mean and the typical one; both must be passed
_SPREAD = 5.0  # the ratio of its deviation to the typical one
_SHARE, _P_VALUE = 0.5, 1e-4


def apart(column: str, by_site: dict[str, Cell]) -> Iterator[tuple[str, str]]:
    """Each such site, with a note. The typical figure is the median over the sites."""
    cells = {site: cell for site, cell in by_site.items() if cell.present >= _FEWEST_ROWS}
    for site, cell in cells.items() if len(cells) > 1 else ():
        # Of two sites neither is typical, so each is held against the other.
        peers = [own for name, own in cells.items() if len(cells) > 2 or name != site]
        why = _by_share(cell, peers) if cell.counts is not None else _by_moments(cell, peers)
        if why:
            note = f"site {quoted(site)} stands apart in {quoted(column)}: {why}"
            yield site, f"{note}; check its {'units' if cell.counts is None else 'codes'}"
    if empty := [site for site, cell in by_site.items() if cell.rows and not cell.present]:
        for site in empty if cells else ():
            yield site, f"site {quoted(site)} has no value of {quoted(column)}"


def _by_moments(cell: Cell, peers: list[Cell]) -> str | None:
    mean = float(np.median([own.mean or 0.0 for own in peers]))
    deviation = float(np.median([own.deviation or 0.0 for own in peers]))
    own_mean, own = cell.mean or 0.0, cell.deviation or 0.0
    gap, error = abs(own_mean - mean), max(own, deviation) / math.sqrt(cell.present)
    if gap > max(_DEVIATIONS * min(own or deviation, deviation), _ERRORS * error, 1e-9 * abs(mean)):
        return f"its mean is {figure(own_mean, 3)}, against {figure(mean, 3)}"
    if (
        cell.present >= _FEWEST_FOR_SPREAD
        and max(own, deviation) > _SPREAD * min(own, deviation) > 0
    ):
        return f"its deviation is {figure(own, 3)}, against {figure(deviation, 3)}"
    return None


def _by_share(cell: Cell, peers: list[Cell]) -> str | None:
    others = [own for own in peers if own is not cell]
    counts = {level: sum((own.counts or {})[level] for own in others) for level in cell.shares}
    test = compare([cell, Cell(0, sum(counts.values()), counts)])
    for level, share in cell.shares.items() if test and test.p_value < _P_VALUE else ():
        typical = float(np.median([own.shares[level] or 0.0 for own in peers]))
        if abs((share or 0.0) - typical) > _SHARE:
            return f"{share:.0%} are {quoted(level)}, against {typical:.0%}"
    return None
