"""One column's figures in one set of rows, and how such cells compare."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array

_FEW_EXPECTED = 5


@dataclass
class Cell:
    rows: int
    present: int
    counts: dict[str, int] | None = None  # None for a number
    mean: float | None = None
    deviation: float | None = None
    quartiles: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, rows: float, sums: Array, levels: list[str], center: float) -> "Cell":
        """From one row of a column's `GroupMoments`."""
        if levels:
            counts = dict(zip(levels, map(round, sums.tolist()), strict=True))
            return cls(round(rows), sum(counts.values()), counts)
        (present, total, squares), cell = sums.tolist(), cls(round(rows), round(sums[0]))
        if present:
            cell.mean = center + total / present
        if present > 1:
            cell.deviation = math.sqrt(max(squares - total**2 / present, 0.0) / (present - 1))
        return cell

    @property
    def shares(self) -> dict[str, float | None]:
        """Of the rows that have a value."""
        return {
            k: n / self.present if self.present else None for k, n in (self.counts or {}).items()
        }

    def figures(self) -> dict[str, Any]:
        found: dict[str, Any] = {"n": self.present, "missing": self.rows - self.present}
        if self.counts is not None:
            return found | {"counts": self.counts, "shares": self.shares}
        quartiles = itertools.zip_longest(("q1", "median", "q3"), self.quartiles)
        return found | {"mean": self.mean, "sd": self.deviation} | dict(quartiles)


@dataclass
class Comparison:
    test: str
    statistic: float
    df: list[float]
    p_value: float
    doubtful: bool = False  # a chi-square test with few expected rows in a cell


def compare(cells: list[Cell]) -> Comparison | None:
    """None where there is nothing to test."""
    cells = [cell for cell in cells if cell.present]
    if len(cells) < 2:
        return None
    if cells[0].counts is not None:
        return _chi_square(np.array([list((cell.counts or {}).values()) for cell in cells]))
    sizes, means = np.array([c.present for c in cells]), np.array([c.mean for c in cells])
    variances = np.array([(cell.deviation or 0.0) ** 2 for cell in cells])
    if not variances.max() > (1e-13 * np.abs(means).max()) ** 2:
        return None
    return _welch(sizes, means, variances) if len(cells) == 2 else _anova(sizes, means, variances)


def _chi_square(counts: Array) -> Comparison | None:
    """Pearson's, without a correction for continuity."""
    from scipy import special

    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2:
        return None
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = float(((counts - expected) ** 2 / expected).sum())
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    p_value, doubtful = float(special.chdtrc(df, statistic)), bool(expected.min() < _FEW_EXPECTED)
    return Comparison("chi-square", statistic, [df], p_value, doubtful)


def _welch(sizes: Array, means: Array, variances: Array) -> Comparison | None:
    from scipy import special

    if sizes.min() < 2:
        return None
    errors = variances / sizes
    statistic = float((means[0] - means[1]) / math.sqrt(errors.sum()))
    df = float(errors.sum() ** 2 / (errors**2 / (sizes - 1)).sum())
    return Comparison("Welch's t", statistic, [df], float(2 * special.stdtr(df, -abs(statistic))))


def _anova(sizes: Array, means: Array, variances: Array) -> Comparison:
    from scipy import special

    between, within = len(sizes) - 1, int(sizes.sum()) - len(sizes)
    explained = sizes @ (means - np.average(means, weights=sizes)) ** 2 / between
    statistic = float(explained / ((sizes - 1) @ variances / within))
    p_value = float(special.fdtrc(between, within, statistic))
    return Comparison("ANOVA", statistic, [between, within], p_value)


def standardized_difference(cells: list[Cell]) -> float | None:
    """Without its sign. Of more than two groups, it is the mean over all pairs."""
    pairs = itertools.combinations([cell for cell in cells if cell.present], 2)
    found = [_difference(*pair) for pair in pairs]
    return None if not found or None in found else float(np.mean(np.array(found)))


def _difference(first: Cell, second: Cell) -> float | None:
    """For categories, the Mahalanobis distance between the shares. None if it is infinite."""
    if first.counts is None:
        if first.deviation is None or second.deviation is None:
            return None
        gap = np.array([(first.mean or 0.0) - (second.mean or 0.0)])
        covariance = np.array([[(first.deviation**2 + second.deviation**2) / 2]])
    else:
        shares = [np.array(list(cell.shares.values()), dtype=float) for cell in (first, second)]
        gap = shares[0] - shares[1]
        covariance = np.mean([np.diag(own) - np.outer(own, own) for own in shares], axis=0)
    solved = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ gap
    reached = np.abs(covariance @ solved - gap).max() <= 1e-9 * np.abs(gap).max() + 1e-15
    return math.sqrt(abs(gap @ solved)) if reached else None
