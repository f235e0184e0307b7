"""`sadmm describe`: every column's figures overall, by a column's groups, and by site."""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, add_up, flatten
from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import alphabetical, figure, printable, quoted
from sadmm_flwr.studies.channel import Channel, complaint
from sadmm_flwr.studies.describe import outliers
from sadmm_flwr.studies.describe.cells import Cell, Comparison, compare, standardized_difference
from sadmm_flwr.studies.describe.display import Display, Grid
from sadmm_flwr.studies.describe.survey import Coverage, Survey
from sadmm_flwr.studies.fit.wording import p_value
from sadmm_flwr.studies.queries.groups import GroupMoments, GroupRanks, Part
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import Located, combinations

SITE = "site"
_QUARTILES = (0.25, 0.5, 0.75)
_EDGES = 100  # for a quantile, in each exchange
# Of a column's deviation, which in a skewed one can be many thousand times the median.
_RESOLUTION = 1e-7
_FEWEST_FOR_MASKED_QUARTILES = 10
_MOST_SITES_WITH_QUARTILES = 30
_ALL = slice(None)


@dataclass
class Described:
    """One column."""

    name: str
    overall: Cell
    groups: dict[str, Cell]
    sites: dict[str, Cell]
    resolution: float | None = None  # a quartile is at most this much too high
    comparison: Comparison | None = None
    difference: float | None = None
    apart: list[str] = field(default_factory=list)  # the sites that stand apart in it

    def figures(self) -> dict[str, Any]:
        found: dict[str, Any] = {"overall": self.overall.figures()}
        for key, cells in (("groups", self.groups), ("sites", self.sites)):
            found[key] = {name: cell.figures() for name, cell in cells.items()}
        found |= {"resolution": self.resolution, "standardized_difference": self.difference}
        return found | {"test": self.comparison and asdict(self.comparison), "apart": self.apart}


@dataclass(repr=False)
class TableOne(Display):
    """What `describe` returns. It prints as the table."""

    coverage: Coverage
    by: str
    columns: list[Described]
    blurred: bool = False  # the sites' rules hid single values from the quartiles

    name = "description"

    @property
    def title(self) -> str:
        return f"Description of {self.coverage}{f', by {quoted(self.by)}' * bool(self.by)}"

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        columns = {column.name: column.figures() for column in self.columns}
        own = {"described": self.title, "by": self.by or None, "columns": columns}
        return own | {"blurred": self.blurred} | self.coverage.summary()

    def table(self) -> list[dict[str, Any]]:
        """The rows of description.csv: one for each column, set of rows and level."""
        rows = []
        for column in self.columns:
            test = column.comparison
            compared: dict[str, Any] = {"standardized_difference": column.difference}
            compared |= {"test": test and test.test, "p_value": test and test.p_value}
            sets = [("", {"": column.overall}), (self.by, column.groups)]
            for by, cells in sets + [(SITE, column.sites)] * (column.sites is not column.groups):
                for group, cell in cells.items():
                    where = {"column": column.name, "by": by, "group": group}
                    rows += [
                        where | own | ({} if by else compared) for own in _rows_of(cell, column)
                    ]
        return rows

    def grids(self) -> list[Grid]:
        first = self.columns[0]
        header = ["", _heading("overall", first.overall)]
        header += [_heading(name, cell) for name, cell in first.groups.items()]
        main = [header + ["std. diff.", "p"] * bool(self.by)]
        by_site = [["", *(_heading(name, cell) for name, cell in first.sites.items())]]
        for column in self.columns:
            test, lines = (
                column.comparison,
                _lines(column, [column.overall, *column.groups.values()]),
            )
            p = "" if test is None else p_value(test.p_value) + "†" * test.doubtful
            ends = [["" if column.difference is None else f"{column.difference:.2f}", p]]
            ends += [["", ""]] * len(lines)
            main += [line + end * bool(self.by) for line, end in zip(lines, ends, strict=False)]
            marks = ["*" * (site in column.apart) for site in column.sites]
            by_site += _lines(column, list(column.sites.values()), marks)
        grids = [Grid("", main, self._captions())]
        if first.sites and first.sites is not first.groups:
            starred = any(column.apart for column in self.columns)
            grids.append(Grid("By site", by_site, "* stands apart from the other sites." * starred))
        return grids

    def _captions(self) -> str:
        lines = ["Shares are of the rows that have a value."]
        if steps := [(c.name, c.resolution) for c in self.columns if c.resolution]:
            shown = ", ".join(f"{step:g} for {quoted(name)}" for name, step in steps[:12])
            lines.append(f"Quartiles are resolved to {shown}{', and so on' * (len(steps) > 12)}.")
        if steps and self.blurred:
            lines.append(
                "Under the sites' rules, each value counts as the mean of a few neighbours, "
                "rounded to at most a twentieth of itself and of the deviation at its site."
            )
        cells = (
            cell for c in self.columns if c.resolution for cell in [c.overall, *c.groups.values()]
        )
        if any(cell.present and not cell.quartiles for cell in cells):
            lines.append(f"Fewer than {_FEWEST_FOR_MASKED_QUARTILES} values get no quartiles.")
        tests = [column.comparison for column in self.columns if column.comparison]
        if tests:
            lines.append(f"Tests: {', '.join(dict.fromkeys(test.test for test in tests))}.")
        if any(test.doubtful for test in tests):
            lines.append("† A cell expects fewer than 5 rows, so this p-value is rough.")
        return " ".join(lines)


def _rows_of(cell: Cell, column: Described) -> list[dict[str, Any]]:
    figures = cell.figures()
    counts, shares = figures.pop("counts", None), figures.pop("shares", None)
    if counts is None:
        return [{"level": None} | figures | {"resolution": column.resolution}]
    return [{"level": k} | figures | {"count": n, "share": shares[k]} for k, n in counts.items()]


def _heading(name: str, cell: Cell) -> str:
    return f"{printable(name, 40)} (n = {cell.rows:,})"


def _lines(column: Described, cells: list[Cell], marks: list[str] | None = None) -> list[list[str]]:
    name, overall = printable(column.name, 60), column.overall
    if overall.counts is not None:
        lines = [[f"{name}, n (%)", *[""] * len(cells)]]
        lines += [[f"  {printable(k, 60)}", *(_share(c, k) for c in cells)] for k in overall.counts]
    else:
        scale = overall.deviation or abs(overall.mean or 0.0) or 1.0
        # In a skewed column, the lower quartile and the median need more digits than the mean.
        gaps = [g for g in np.diff(overall.quartiles) if (column.resolution or 0) < g < scale / 10]
        number, quartile = (partial(_number, own) for own in (scale, min([scale, *gaps])))
        means = (f"{number(c.mean)} ({number(c.deviation)})" if c.present else "–" for c in cells)
        medians = (
            "{1} [{0}, {2}]".format(*map(quartile, c.quartiles)) if c.quartiles else "–"
            for c in cells
        )
        lines = [[f"{name}, mean (SD)", *means], ["  median [quartiles]", *medians]]
    if overall.present < overall.rows:
        lines.append(["  missing", *(f"{cell.rows - cell.present:,}" for cell in cells)])
    lines[0][1:] = [
        own + mark for own, mark in zip(lines[0][1:], marks or [""] * len(cells), strict=True)
    ]
    return lines


def _number(scale: float, value: float | None) -> str:
    """With the decimals that show three digits of `scale`."""
    places = max(2 - math.floor(math.log10(scale)), 0)
    return "–" if value is None else f"{value:,.{places}f}" if places < 8 else figure(value, 4)


def _share(cell: Cell, level: str) -> str:
    count = (cell.counts or {})[level]
    return f"{count:,} ({100 * count / cell.present:.1f})" if cell.present else "–"


def describe(channel: Channel, notes: list[str], by_site: bool) -> TableOne:
    survey = Survey.of(channel, notes)
    channel, pooled, coverage = survey.channel, survey.pooled, survey.coverage
    by, names = pooled.with_role("by"), pooled.with_role("input")
    grouping, located = list(map(survey.locate, by)), list(map(survey.locate, names))
    groups = ["".join(own) for own in combinations([column.levels for column in grouping])]
    centers = [pooled.moments(name)[0] for name in names]
    answers, lacking = channel.ask(GroupMoments(grouping, located, centers))
    if lacking:
        raise SADMMError(complaint(lacking))
    sites = {} if coverage.masked or len(coverage.sites) < 2 else answers
    table, total = (
        TableOne(coverage, SITE if by_site else "".join(by), []),
        add_up(answers.values()),
    )
    for place, name in enumerate(names):
        cell = partial(_cell, place, located[place].levels, centers[place])
        in_groups = {group: cell(total, slice(k, k + 1)) for k, group in enumerate(groups) if by}
        at_sites = {site: cell(sites[site]) for site in alphabetical(sites)}
        table.columns.append(
            Described(name, cell(total), at_sites if by_site else in_groups, at_sites)
        )
    table.blurred = _find_quartiles(channel, table.columns, grouping, located)
    for column in table.columns:
        cells = list(column.groups.values())
        column.comparison, column.difference = compare(cells), standardized_difference(cells)
        for site, note in outliers.apart(column.name, column.sites):
            column.apart.append(site)
            notes.append(note)
    if by_site and not sites:
        notes.append("the rows are all of one site, so there is nothing to compare")
    return table


def _cell(place: int, levels: list[str], center: float, sums: Sums, groups: slice = _ALL) -> Cell:
    return Cell.of(sums["rows"][groups].sum(), sums[str(place)][groups].sum(axis=0), levels, center)


def _find_quartiles(
    channel: Channel, columns: list[Described], grouping: list[Located], located: list[Located]
) -> bool:
    """Fills in the numeric columns' cells, and says whether the sites blurred their values."""
    targets: list[tuple[Part, Cell, float]] = []
    for place, column in enumerate(columns):
        if column.overall.counts is None and column.overall.present:
            scale = column.overall.deviation or abs(column.overall.mean or 0.0) or 1.0
            column.resolution = 10.0 ** math.floor(math.log10(_RESOLUTION * scale))
            cells = [(Part(place), column.overall)]
            cells += [(Part(place, k), c) for k, c in enumerate(column.groups.values()) if grouping]
            if len(column.sites) <= _MOST_SITES_WITH_QUARTILES:
                cells += [(Part(place, site=site), cell) for site, cell in column.sites.items()]
            targets += [(part, cell, column.resolution) for part, cell in cells if cell.present]
    wanted = {
        str(key): quantiles.Wanted(
            cell.present, cell.mean or 0.0, cell.deviation or 0.0, _QUARTILES, step
        )
        for key, (_, cell, step) in enumerate(targets)
    }
    blurred = []

    def count(edges: dict[str, Array]) -> dict[str, Array]:
        parts, sizes = [targets[int(key)][0] for key in edges], list(map(len, edges.values()))
        sums = channel.total(
            GroupRanks(grouping, located, parts, sizes, flatten(list(edges.values())))
        )
        blurred.append(sums["blurred"] > 0.5)
        return dict(zip(edges, np.split(sums["counts"], np.cumsum(sizes), axis=1), strict=False))

    for key, found in quantiles.pooled_quantiles(wanted, count, _EDGES).items():
        # Under masks a site may have a row or two of a group, and so no neighbours to blur them
        # with. The quartiles, the mean and the deviation of five such rows would give all five.
        cell, exposed = targets[int(key)][1], channel.job.secure and any(blurred)
        if not (exposed and cell.present < _FEWEST_FOR_MASKED_QUARTILES):
            cell.quartiles = found
    return any(blurred)
