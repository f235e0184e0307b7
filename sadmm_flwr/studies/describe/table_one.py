"""Holds and formats the result of `sadmm describe`: descriptive statistics, a study's "Table 1"."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.common.text import format_number, printable, quoted
from sadmm_flwr.studies.describe.comparisons import FEWEST_EXPECTED, GroupTest
from sadmm_flwr.studies.describe.figures import ColumnFigures
from sadmm_flwr.studies.describe.result import Coverage, DescriptiveResult, TextTable
from sadmm_flwr.studies.fit.wording import p_value
from sadmm_flwr.studies.tables.selection import SITE

# Under both masks and site rules, a set of rows with fewer values than this gets no quartiles.
FEWEST_FOR_MASKED_QUARTILES = 10
_MOST_NAMED_RESOLUTIONS = 12
_MOST_DECIMALS = 7


@former_names(figures="summary")
@dataclass
class DescribedColumn:
    """Holds one column's descriptive statistics: in all rows, in each group and at each site.

    It also has the test of whether the groups, such as treatment arms, differ in this column.
    """

    name: str
    overall: ColumnFigures
    groups: dict[str, ColumnFigures]
    sites: dict[str, ColumnFigures]
    resolution: float | None = None  # A quartile is too high by at most this much.
    comparison: GroupTest | None = None  # the test of a difference between the groups
    difference: float | None = None  # the standardised difference between the groups
    apart: list[str] = field(default_factory=list)  # the sites whose values are unlike the others'

    @property
    def groups_are_sites(self) -> bool:
        """Return whether the groups that are compared are the sites, as under `--by site`."""
        return self.groups is self.sites

    def summary(self) -> dict[str, Any]:
        """Return the column's statistics and its test between groups, as `--json` prints them."""
        return {
            "overall": self.overall.summary(),
            "groups": {name: figures.summary() for name, figures in self.groups.items()},
            "sites": {name: figures.summary() for name, figures in self.sites.items()},
            "resolution": self.resolution,
            "standardized_difference": self.difference,
            "test": asdict(self.comparison) if self.comparison else None,
            "apart": self.apart,
        }


@dataclass(repr=False)
class TableOne(DescriptiveResult):
    """Holds the descriptive statistics of each column, overall and by group, that `describe` found.

    It prints as the "Table 1" with which a study describes its participants.
    """

    coverage: Coverage
    by: str  # the column whose levels are the groups, or "site", or "" without groups
    columns: list[DescribedColumn]
    # Whether the sites' rules replaced values by the mean of their neighbours for the quartiles.
    blurred: bool = False

    name = "description"

    @property
    def title(self) -> str:
        title = f"Description of {self.coverage}"
        return f"{title}, by {quoted(self.by)}" if self.by else title

    def summary(self) -> dict[str, Any]:
        """Return every figure of the table in a dictionary, as `--json` prints it."""
        return {
            "described": self.title,
            "by": self.by or None,
            "columns": {column.name: column.summary() for column in self.columns},
            "blurred": self.blurred,
            **self.coverage.summary(),
        }

    def table(self) -> list[dict[str, Any]]:
        """Return the rows of description.csv: each column overall, in each group and at each site.

        A categorical column has a row for each of its levels there.
        """
        rows = []
        for column in self.columns:
            test = column.comparison
            comparison = {
                "standardized_difference": column.difference,
                "test": test.test if test else None,
                "p_value": test.p_value if test else None,
            }
            rows += [row | comparison for row in _csv_rows(column, "", "", column.overall)]
            for group, figures in column.groups.items():
                rows += _csv_rows(column, self.by, group, figures)
            if not column.groups_are_sites:
                for site, figures in column.sites.items():
                    rows += _csv_rows(column, SITE, site, figures)
        return rows

    def main_tables(self) -> list[TextTable]:
        tables = [self._table_by_group()]
        if self.columns[0].sites and not self.columns[0].groups_are_sites:
            tables.append(self._table_by_site())
        return tables

    def _table_by_group(self) -> TextTable:
        """Return the main printed table: each variable's statistics in all rows and in each group.

        If there are groups, two more columns compare them by a standardised difference and a
        p-value.
        """
        first = self.columns[0]
        header = ["", _heading("overall", first.overall)]
        header += [_heading(name, figures) for name, figures in first.groups.items()]
        if self.by:
            header += ["std. diff.", "p"]
        cells = [header]
        for column in self.columns:
            top, *below = _printed_rows(column, [column.overall, *column.groups.values()])
            if self.by:
                top += _comparison_cells(column)
                below = [[*row, "", ""] for row in below]
            cells += [top, *below]
        sentences = ["Shares are of the rows that have a value."]
        sentences += self._caption_on_quartiles() + self._caption_on_tests()
        return TextTable("", cells, " ".join(sentences))

    def _table_by_site(self) -> TextTable:
        """Return the printed table of each variable's statistics at each site.

        A star marks a site whose values of that variable are unlike the other sites'.
        """
        sites = self.columns[0].sites
        cells = [["", *(_heading(name, figures) for name, figures in sites.items())]]
        for column in self.columns:
            rows = _printed_rows(column, list(column.sites.values()))
            for index, site in enumerate(column.sites, start=1):
                if site in column.apart:
                    rows[0][index] += "*"
            cells += rows
        has_stars = any(column.apart for column in self.columns)
        caption = "* stands apart from the other sites." if has_stars else ""
        return TextTable("By site", cells, caption)

    def _caption_on_quartiles(self) -> list[str]:
        """Return the sentences below the table that say how precise its quartiles are.

        They also say so if, for privacy, sites coarsened their values or small groups got none.
        """
        numeric = [column for column in self.columns if column.resolution]
        if not numeric:
            return []
        named = numeric[:_MOST_NAMED_RESOLUTIONS]
        steps = [f"{column.resolution:g} for {quoted(column.name)}" for column in named]
        if len(numeric) > len(named):
            steps.append("and so on")
        sentences = [f"Quartiles are resolved to {', '.join(steps)}."]
        if self.blurred:
            sentences.append(
                "Under the sites' rules, each value counts as the mean of a few neighbours, "
                "rounded to at most a twentieth of itself and of the standard deviation at its "
                "site."
            )
        shown = [each for column in numeric for each in (column.overall, *column.groups.values())]
        if any(figures.present and not figures.quartiles for figures in shown):
            sentences.append(f"Fewer than {FEWEST_FOR_MASKED_QUARTILES} values get no quartiles.")
        return sentences

    def _caption_on_tests(self) -> list[str]:
        """Return the sentences below the table that name the tests by which groups were compared.

        If a chi-square test had too few expected rows, one explains the † that marks its p-value.
        """
        tests = [column.comparison for column in self.columns if column.comparison]
        if not tests:
            return []
        sentences = [f"Tests: {', '.join(dict.fromkeys(test.test for test in tests))}."]
        if any(test.doubtful for test in tests):
            sentences.append(
                f"† A cell expects fewer than {FEWEST_EXPECTED} rows, so this p-value is rough."
            )
        return sentences


def _csv_rows(
    column: DescribedColumn, by: str, group: str, figures: ColumnFigures
) -> list[dict[str, Any]]:
    """Return the rows of description.csv with one column's statistics (`figures`) in one group.

    A numeric column gets one row, and a categorical one gets a row for each level. `by` names what
    forms the groups, and `group` names this one. Both are empty for all rows together.
    """
    values = figures.summary()
    counts = values.pop("counts", None)
    shares = values.pop("shares", None)
    row = {"column": column.name, "by": by, "group": group, "level": None} | values
    if counts is None:
        return [row | {"resolution": column.resolution}]
    return [
        row | {"level": level, "count": count, "share": shares[level]}
        for level, count in counts.items()
    ]


def _heading(name: str, figures: ColumnFigures) -> str:
    """Return the header cell of a group or a site, such as "placebo (n = 120)"."""
    return f"{printable(name, 40)} (n = {figures.rows:,})"


def _comparison_cells(column: DescribedColumn) -> list[str]:
    """Return the two table cells that compare a column's groups: standardised difference, p-value.

    A † follows the p-value of a chi-square test whose expected counts are too small to trust it.
    """
    difference = "" if column.difference is None else f"{column.difference:.2f}"
    if (test := column.comparison) is None:
        return [difference, ""]
    dagger = "†" if test.doubtful else ""
    return [difference, p_value(test.p_value) + dagger]


def _printed_rows(column: DescribedColumn, groups: list[ColumnFigures]) -> list[list[str]]:
    """Return the printed rows that describe one column, each with a label and a cell per group.

    They have the count of each category, or else the mean and the quartiles. A last row counts the
    missing values, if there are any.
    """
    name = printable(column.name, 60)
    if column.overall.counts is not None:
        rows = [[f"{name}, n (%)", *("" for _ in groups)]]
        for level in column.overall.counts:
            counts = [_count_and_percentage(group, level) for group in groups]
            rows.append([f"  {printable(level, 60)}", *counts])
    else:
        means = [_mean_and_sd(group, column.overall.scale) for group in groups]
        medians = [_median_and_quartiles(group, _scale_of_quartiles(column)) for group in groups]
        rows = [[f"{name}, mean (SD)", *means], ["  median [quartiles]", *medians]]
    if column.overall.missing:
        rows.append(["  missing", *(f"{group.missing:,}" for group in groups)])
    return rows


def _scale_of_quartiles(column: DescribedColumn) -> float:
    """Return the size from which the number of decimals of a column's printed quartiles is chosen.

    It is normally the standard deviation. If two quartiles lie far closer than that, as in a skewed
    column, it is their distance, so that they get enough decimals to be told apart.
    """
    scale = column.overall.scale
    distances = np.diff(column.overall.quartiles)
    small = [distance for distance in distances if (column.resolution or 0) < distance < scale / 10]
    return min([scale, *small])


def _count_and_percentage(figures: ColumnFigures, level: str) -> str:
    count = (figures.counts or {})[level]
    return f"{count:,} ({100 * count / figures.present:.1f})" if figures.present else "–"


def _mean_and_sd(figures: ColumnFigures, scale: float) -> str:
    if not figures.present:
        return "–"
    return f"{_rounded(figures.mean, scale)} ({_rounded(figures.standard_deviation, scale)})"


def _median_and_quartiles(figures: ColumnFigures, scale: float) -> str:
    if not figures.quartiles:
        return "–"
    lower, median, upper = (_rounded(quartile, scale) for quartile in figures.quartiles)
    return f"{median} [{lower}, {upper}]"


def _rounded(value: float | None, scale: float) -> str:
    """Format a value with as many decimals as would show three significant digits of `scale`."""
    if value is None:
        return "–"
    decimals = max(2 - math.floor(math.log10(scale)), 0)
    return f"{value:,.{decimals}f}" if decimals <= _MOST_DECIMALS else format_number(value, 4)
