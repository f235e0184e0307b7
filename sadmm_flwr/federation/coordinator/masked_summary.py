"""This module summarises the columns of all sites together, under secure aggregation.

Each site openly sends only its names of columns and categories. All numbers arrive as totals.
"""

from collections.abc import Callable
from dataclasses import replace

from sadmm_flwr.common.arrays import Sums
from sadmm_flwr.studies.fit import intake
from sadmm_flwr.studies.queries.summary import ColumnToSum, Moments, cause_key
from sadmm_flwr.studies.tables import spellings
from sadmm_flwr.studies.tables.accounts import RowAccount
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries, level_order
from sadmm_flwr.studies.tables.design.summary import ColumnSummary, Summary
from sadmm_flwr.studies.tables.sample import THIS_SITE


def columns_to_count(pooled: PooledSummaries) -> list[ColumnToSum]:
    """Return, for each column, its position at every site and the categories to count in it.

    With these, all sites lay out their counts alike, so that they can be added up unseen. `pooled`
    has the sites' names of columns and categories.
    """
    return [_column_to_count(name, pooled) for name in pooled.columns]


def _column_to_count(name: str, pooled: PooledSummaries) -> ColumnToSum:
    """Return the named column's position at every site, and the categories to count in it.

    A numeric column has none. If the sites code it differently, a warning is added to
    `pooled.notes`.
    """
    by_site = pooled.columns[name]
    positions = {site: column.position for site, column in by_site.items()}
    levels = {site: column.counts or {} for site, column in by_site.items()}
    holds_amounts = any(
        column.counts is None and (column.present or column.binary) for column in by_site.values()
    )
    spelling = {} if holds_amounts else spellings.common_spellings(list(levels.values()))
    if spelling and pooled.separate:
        unified = {site: {spelling[word]: 0 for word in words} for site, words in levels.items()}
        if warning := spellings.coding_warning(name, unified, True):
            pooled.notes.append(warning)
    return ColumnToSum(positions, list(spelling))


def pooled_summary(
    outlines: dict[str, Summary], codes: list[str], total: Callable[[Moments], Sums]
) -> Summary:
    """Return the columns' counts, means and sums of squares, as one site with all rows would.

    `outlines` has each site's names of columns and categories. `total` puts a query to the sites,
    and returns only the sum of their answers. `codes` are the values that `--na` and `--recode`
    look for, and the summary says which of them were found.
    """
    pooled = PooledSummaries.of(outlines, intake.reading_notes(outlines))
    columns = columns_to_count(pooled)
    causes = {
        cause_key(cause): cause
        for outline in outlines.values()
        for cause in outline.accounts[THIS_SITE].left_out
    }
    query = Moments(columns, list(causes.values()))
    # Squares about the mean lose no digits, so a first exchange finds the means.
    for column, moments in zip(columns, total(query)["moments"].tolist(), strict=True):
        present, _, column_sum, _ = moments
        column.center = column_sum / max(present, 1)
    sums = total(query)
    left_out = [
        replace(cause, rows=round(rows))
        for cause, rows in zip(query.causes, sums["left_out"].tolist(), strict=True)
    ]
    return replace(
        pooled.reference,
        columns=_column_summaries(pooled, columns, sums),
        notes=pooled.notes,
        accounts={THIS_SITE: RowAccount(round(float(sums["read"])), left_out)},
        matched=[code for code, sites in zip(codes, sums["matched"], strict=True) if sites],
        shares_file=True,
        members=list(outlines),
        file_names=[name for each in outlines.values() for name in each.file_names or each.names],
    )


def _column_summaries(
    pooled: PooledSummaries, columns: list[ColumnToSum], sums: Sums
) -> list[ColumnSummary]:
    """Return each column's counts, mean and sum of squared deviations over all sites.

    `columns` are those that the sites were asked to sum, each with its mean from an earlier query,
    and `sums` is the total of their answers. `pooled` has what the sites said openly, such as
    whether a column is numeric.
    """
    level_counts = iter(sums["counts"].tolist())
    summaries = []
    for (name, by_site), asked, reference, (present, missing, _, squares) in zip(
        pooled.columns.items(),
        columns,
        pooled.reference.columns,
        sums["moments"].tolist(),
        strict=True,
    ):
        outlines = by_site.values()
        numeric = all(outline.numeric for outline in outlines)
        summary = ColumnSummary(
            reference.position, round(present), round(missing), numeric, role=reference.role
        )
        summary.mean = asked.center
        summary.squares = squares
        summary.counts = {word: round(next(level_counts)) for word in asked.words} or None
        summary.binary = numeric and all(each.binary or not each.present for each in outlines)
        if any(outline.order for outline in outlines):
            spelling = spellings.common_spellings([asked.words])
            levels = set(spelling.values())
            summary.order = level_order(name, by_site, levels, spelling, pooled.notes)
        summaries.append(summary)
    return summaries
