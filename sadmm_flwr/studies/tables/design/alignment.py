"""Matches the columns that the sites report with each other, by name or by position."""

from dataclasses import replace

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.design.summary import ColumnSummary, Summary

# The summaries of one column, by site.
ColumnAtSites = dict[str, ColumnSummary]


def align(
    summaries: dict[str, Summary], notes: list[str]
) -> tuple[Summary, dict[str, ColumnAtSites]]:
    """Match the columns across the sites' summaries (counts and means) of their tables.

    Returns the summary of the first site with a header, whose column names are used, and for each
    name every site's figures for that column. A site without a header is matched by position, and
    `notes` says so. Raises an `InputError` if the sites do not have the same columns.
    """
    first = next((site for site, summary in summaries.items() if summary.named), None)
    first = next(iter(summaries)) if first is None else first
    reference = summaries[first]
    columns: dict[str, ColumnAtSites] = {
        reference.names[column.position]: {} for column in reference.columns
    }
    names_by_key = {cells.name_key(name): name for name in columns}
    for site, summary in summaries.items():
        names = summary.names
        if not summary.named:
            names = _borrowed_names(site, len(names), first, reference, notes)
        by_key = {cells.name_key(names[column.position]): column for column in summary.columns}
        lacking = [name for key, name in names_by_key.items() if key not in by_key]
        _require_none_lacking(site, lacking, first)
        extra = [
            names[column.position] for key, column in by_key.items() if key not in names_by_key
        ]
        _require_none_lacking(first, extra, site)
        if _target_key(summary, names) != _target_key(reference, reference.names):
            raise InputError(
                f"the target's position is another column at {quoted(site)}; give its name"
            )
        for key, column in by_key.items():
            columns[names_by_key[key]][site] = column
    return reference, {name: _of_one_kind(name, at_sites) for name, at_sites in columns.items()}


def _borrowed_names(
    site: str, width: int, first: str, reference: Summary, notes: list[str]
) -> list[str]:
    """Return the column names of the site `first`, for use by a `site` whose file has no header.

    `reference` describes the table of `first`, and `notes` gets a message for the user. Raises an
    `InputError` unless that table has `width` columns too.
    """
    if width != len(reference.names):
        raise InputError(
            f"{quoted(site)} has {width} columns, and {quoted(first)} {len(reference.names)}"
        )
    if reference.named:
        notes.append(
            f"{quoted(site)} has no header; its columns are taken in {quoted(first)}'s order"
        )
    return reference.names


def _require_none_lacking(site: str, lacking: list[str], other_site: str) -> None:
    if lacking:
        raise InputError(
            f"{quoted(site)} lacks the column(s) {listed(lacking)} of {quoted(other_site)}; "
            "--ignore leaves them out"
        )


def _target_key(summary: Summary, names: list[str]) -> str | None:
    return None if summary.target is None else cells.name_key(names[summary.target])


def _of_one_kind(name: str, at_sites: ColumnAtSites) -> ColumnAtSites:
    """Return a column's summaries so that all of them hold numbers, or all of them categories.

    If some sites have numbers and others text, that is resolved where it can mean only one thing,
    such as 0 and 1 beside no and yes. Otherwise this raises an `InputError`.
    """
    numbers = {site: c for site, c in at_sites.items() if c.numeric and (c.present or c.binary)}
    texts = {site: c for site, c in at_sites.items() if not c.numeric and c.counts}
    if not (numbers and texts):
        return at_sites
    words = {word.lower() for column in texts.values() for word in column.counts or ()}
    if words <= cells.MISSING_AMONG_NUMBERS and next(iter(numbers.values())).role == "input":
        return at_sites | {site: _all_missing(column) for site, column in texts.items()}
    if not _can_be_categories(list(numbers.values()), words):
        raise InputError(
            f"column {quoted(name)} holds numbers at {quoted(next(iter(numbers)))} and text at "
            f"{quoted(next(iter(texts)))}; make them agree with --recode SITE:COLUMN:OLD=NEW, or "
            "name the texts in --na; if the numbers are categories, use --categorical"
        )
    return {site: replace(c, numeric=False, counts=c.levels()) for site, c in at_sites.items()}


def _all_missing(column: ColumnSummary) -> ColumnSummary:
    """Return a site's summary of a column, restated as numeric with every value missing.

    It is for a site that has only texts such as "none" where other sites have numbers.
    """
    return ColumnSummary(column.position, 0, column.present + column.missing, numeric=True)


def _can_be_categories(numbers: list[ColumnSummary], words: set[str]) -> bool:
    """Return whether a column with numbers at some sites and `words` at others is categorical.

    That is so if the numbers are class labels, or if they are 0 and 1 and the words are no and yes.
    """
    if all(column.counts for column in numbers):
        return True
    if not (all(column.binary for column in numbers) and words & cells.YES_NO_VALUES.keys()):
        return False
    return spellings.are_yes_and_no({*words, "0", "1"})
