"""This module works out which rows and columns of a site's table an analysis would sum.

The site's privacy checks then decide from them whether the sums may leave.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.federation.site.disclosure.evidence import (
    FOLD,
    GROUP,
    GROUP_SIZE,
    TEST_ROWS,
    Subset,
    SummedColumns,
    TableColumn,
)
from sadmm_flwr.studies.families.family import Rows
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.queries.job import FIT
from sadmm_flwr.studies.queries.site import FOLDS, SiteData
from sadmm_flwr.studies.tables import cells, codes, oddities, spellings
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.groups import group_of_rows, level_combinations
from sadmm_flwr.studies.tables.table import Column

# These outcomes only number the rows or weigh the columns, and are not summed themselves.
_NOT_SUMMED = ("turn", "strata", "cluster", "weights")
# A partial likelihood is no sum over rows, so of this outcome only the total is disclosed.
_EVENT = "event"
_MOST_CELLS = 500  # An interaction with more cells is judged only once the design is known.
# These powers of a group's size stand for its weights at all the variances that a fit tries.
_SIZE_POWERS = (-1.0, -0.5, 0.5)


def levels_by_cluster(site: SiteData) -> Summary:
    """Return the summary of a site's columns, with categories counted as the privacy rules need.

    If the rows form clusters, such as the visits of one patient, each category's count is the
    number of clusters that have it, and not of rows.
    """
    sample = site.sample
    if sample.ids is None:
        return site.summary
    training = ~sample.held_out
    clusters = sample.clusters[training]
    columns = []
    for column in site.summary.columns:
        if column.counts:
            words = list(column.counts)
            levels = sample.table.columns[column.position].positions(words)[training]
            pairs = np.unique(np.c_[levels, clusters], axis=0)
            counts = np.bincount(pairs[pairs[:, 0] >= 0, 0], minlength=len(words)).tolist()
            by_word = dict(zip(words, counts, strict=True))
            column = replace(column, counts=by_word, present=sum(counts))
        columns.append(column)
    return replace(site.summary, columns=columns)


def table_columns(site: SiteData) -> list[TableColumn]:
    """Return the position of each column that the analysis uses, with this site's categories.

    The privacy checks use these when they consider this site's rows alone.
    """
    columns = []
    for column in site.summary.columns:
        levels = spellings.common_spellings([column.counts or {}]).values()
        columns.append(TableColumn(column.position, list(dict.fromkeys(levels))))
    return columns


def subsets_of(site: SiteData, columns: list[TableColumn]) -> list[Subset]:
    """Return every set of rows over which the site's analysis sends sums, with the columns summed.

    The training rows come first, and then any groups, test rows and folds. Once the model is set
    up, its design matrix is what is summed. Until then, the table's `columns` are.
    """
    sample = site.sample
    job = site.job
    if job.preparation:
        indices = sample.row_indices[~sample.held_out]
        training = _design_subset(site, site.training, indices, site.training.outcomes)
    else:
        training = _table_subset(site, columns).take("", ~sample.held_out)
    subsets = [training]
    if job.purpose != FIT:
        subsets += _group_subsets(site, columns, training)
    if job.selection.holdout:
        subsets.append(replace(_test_subset(site, columns), title=TEST_ROWS))
        subsets.append(Subset.of_rows("the set of all rows", sample.row_indices))
    if job.folds and job.preparation:
        folds = site.folds(0)
        subsets += [training.take(FOLD, folds == k) for k in range(FOLDS)]
    return subsets


def _group_subsets(site: SiteData, columns: list[TableColumn], whole: Subset) -> list[Subset]:
    """Split the rows in `whole` into the groups that `describe` or `curves` compares.

    Each group gets sums of its own, so the privacy checks examine each.
    """
    table = site.sample.table
    # The groups follow the order of `columns`, since the sites' files may each have another one.
    levels = {column.position: column.levels for column in columns}
    grouping = [(table.columns[k], levels[k]) for k in levels if k in site.grouping_columns()]
    if not grouping:
        return []
    groups = group_of_rows(grouping, table.rows)
    count = len(level_combinations([column_levels for _, column_levels in grouping]))
    return [whole.take(GROUP, groups == k) for k in range(count)]


def _test_subset(site: SiteData, columns: list[TableColumn]) -> Subset:
    """Return the held-out test rows with the columns that are summed over them, for privacy checks.

    Class labels and event indicators are left out. Only metrics are computed from test rows, and
    those hide small counts of classes and events by themselves.
    """
    sample = site.sample
    if preparation := site.job.preparation:
        roles = () if preparation.labels else ("target",)
        return _design_subset(site, site.held_out, sample.row_indices[sample.held_out], roles)
    inputs = [column for column in columns if column.position not in sample.roles.values()]
    return _table_subset(site, inputs).take("", sample.held_out)


def _table_subset(site: SiteData, columns: list[TableColumn]) -> Subset:
    """Return all the site's rows with `columns` encoded as numbers, for the privacy checks.

    This serves while the analysis has no design matrix. For a fit, the columns and their
    interactions are marked as a model's variables, whose products would be summed too.
    """
    table = site.sample.table
    encoded = {
        column.position: _as_numbers(table.columns[column.position], column.levels)
        for column in columns
    }
    has_model = site.job.purpose == FIT and not site.awaits_statistics
    modelled: list[tuple[str, Array]] = []
    described: list[tuple[str, Array]] = []
    for position, arrays in encoded.items():
        pairs = [(table.names[position], values) for values in arrays]
        if has_model and position != site.sample.roles.get(_EVENT):
            modelled += pairs
        else:
            described += pairs
    if has_model:
        modelled += _interaction_cells(site, encoded)
    return Subset(
        "",
        site.sample.row_indices,
        SummedColumns.from_pairs(modelled, table.rows),
        SummedColumns.from_pairs(described, table.rows),
        np.ones(table.rows),
    )


def _interaction_cells(site: SiteData, encoded: dict[int, list[Array]]) -> list[tuple[str, Array]]:
    """Return a named column for each combination of categories in the formula's interactions.

    With these, the privacy checks can refuse a rare combination before any statistic leaves.
    `encoded` has each of the table's columns by position, as its numbers or as its categories'
    indicators.
    """
    formula = site.job.selection.resolved
    if not formula:
        return []
    pairs = []
    for term in formula.terms:
        positions = [len(formula.roles) + variable for variable in term]
        factors = [encoded.get(position, []) for position in positions]
        if len(term) > 1 and math.prod(map(len, factors)) <= _MOST_CELLS:
            name = ":".join(site.sample.table.names[position] for position in positions)
            pairs += [(name, np.prod(cell, axis=0)) for cell in product(*factors)]
    return pairs


def _as_numbers(column: Column, levels: list[str]) -> list[Array]:
    """Return a numeric column as one array, and a categorical one as its levels' indicators."""
    if not levels:
        numbers = column.as_numbers()
        return [np.full(len(column.values), np.nan) if numbers is None else numbers]
    indices = column.positions(levels, unified=True)
    return [np.where(indices == -1, np.nan, indices == k) for k in range(len(levels))]


def _design_subset(site: SiteData, rows: Rows, indices: Array, roles: Collection[str]) -> Subset:
    """Return the design matrix of `rows` with their outcomes, as the privacy checks examine them.

    `indices` are those rows' positions in the table. `roles` names the outcomes to include, such as
    "target" or "event".
    """
    preparation = site.family.preparation
    outcomes = [role for role in roles if role not in (*_NOT_SUMMED, _EVENT)]
    names = [feature.name for feature in preparation.features for _ in feature.inputs]
    names += [getattr(preparation, role, "") or role for role in outcomes]
    values = np.column_stack([rows.features, *(rows[role] for role in outcomes)])
    modelled = SummedColumns(names, values)
    if preparation.group and "cluster" in rows.outcomes:
        modelled = _with_group_terms(modelled, rows)
    event = [(preparation.event or _EVENT, rows[_EVENT])] if _EVENT in roles else []
    described = SummedColumns.from_pairs(event, len(rows))
    return Subset("", indices, modelled, described, rows["weights"])


def _with_group_terms(columns: SummedColumns, rows: Rows) -> SummedColumns:
    """Return `columns` with those that a random intercept adds, for a site's privacy checks.

    The likelihood of such a model also sums each column's differences from its group's mean, and
    weights that depend on the group's size. A few powers of the size stand in for those weights.
    """
    groups = Groups(rows.clusters)
    weights = rows["weights"]
    within = groups.deviations(columns.values.T, weights)
    within[np.abs(within) <= 1e-12 * np.abs(columns.values.T)] = 0  # That is the mean's rounding.
    sizes = groups.sums(weights)[groups.codes, None] ** np.array(_SIZE_POWERS)
    names = [*columns.names, *columns.names, *[GROUP_SIZE] * len(_SIZE_POWERS)]
    return SummedColumns(names, np.c_[columns.values, within.T, sizes])


def parameter_count(site: SiteData, columns: list[TableColumn]) -> int:
    """Return the number of the model's parameters, which a privacy rule limits per training row.

    Until the model is set up, it is a lower bound from `columns`. Without a model it is 0.
    """
    job = site.job
    if job.purpose != FIT:
        return 0
    if job.preparation:
        return site.network.size + len(job.preparation.origins)
    inputs = [column for column in columns if column.position not in site.sample.roles.values()]
    widths = [sum(max(len(column.levels) - 1, 1) for column in inputs), *job.hidden, 1]
    return sum(before * after for before, after in pairwise(widths)) + sum(job.hidden)


def rows_changed_by_codes(site: SiteData, min_count: int) -> dict[str, int]:
    """Return how many values each replacement by `--na` or `--recode` changes at this site.

    Replacing a value that only a row or two have would single them out. Harmless replacements are
    not counted, such as one whose new value `min_count` other rows have. The keys describe the
    replacements for a message.
    """
    table = site.sample.source or site.sample.table
    counts = {}
    for code in codes.replacements(site.job.format.na, site.job.format.recode):
        applies_here = code.site is None or codes.refers_to_site(code.site, site.name)
        columns = [table.columns[k] for k in code.column_indices(table.names) if k in table.columns]
        where = f" in {quoted(code.column)}" if code.column else ""
        counts[f"the code {code.text}{where}"] = sum(
            column.coded.get(code.old or "", 0)
            for column in columns
            if applies_here and not _is_harmless(code, column, min_count)
        )
    return counts


def _is_harmless(code: codes.Replacement, column: Column, min_count: int) -> bool:
    """Return whether a replacement by `--na` or `--recode` is safe even if it changes just one row.

    It is safe if the column is categorical, if `min_count` other rows already have the new value,
    or if the old value plainly means "missing", as -99 and 999 do.
    """
    old = code.old or ""
    if column.words is not None or old in cells.MISSING_AMONG_NUMBERS:
        return True
    if oddities.is_usual_code(old) and not 0 <= float(old) < 999:
        return True
    with_new_value = int(np.count_nonzero(column.values == cells.parse_number(code.new, ".")))
    return with_new_value >= min_count + column.coded.get(old, 0)
