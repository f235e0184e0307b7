"""Decides which counts of rows a fit's report hides, so that none can point to a person.

It hides every count of 1 or 2, and enough other counts that no total gives such a count away.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from sadmm_flwr.common.small_counts import FEWEST_SHOWN, is_small, without_small_counts
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.tables import accounts

Key = TypeVar("Key")

# The note on dropped rows gives the total of all causes but these.
_CAUSES_OUTSIDE_NOTE = (accounts.TOTALS, accounts.WITHOUT)


@dataclass
class ShownCounts:
    """Holds each site's counts of rows for the report, with None for any hidden for privacy."""

    rows: dict[str, int | None]
    test_rows: dict[str, int | None]
    missing_values: dict[str, int | None]
    left_out: dict[tuple[str, str], int | None]  # by site and cause
    notes: list[str]  # the fit's notes, without the counts that are hidden or would reveal one


def shown_counts(fitted: FitResult) -> ShownCounts:
    """Return a fit's counts of rows and its warnings, with small counts hidden for the report.

    A count of 1 or 2 could point to a person. It is hidden, as is any that would give it away.
    """
    rows = _hide_small(_rows_by_site(fitted, "train"))
    test_rows = _hide_small(_rows_by_site(fitted, "test"))
    left_out = _shown_rows_left_out(fitted)
    notes = [without_small_counts(note) for note in fitted.notes]
    missing_values = _shown_missing_values(fitted, notes)
    if None in (*rows.values(), *test_rows.values(), *left_out.values()):
        # The total in "5 of 240 rows" would give a hidden count away.
        notes = [re.sub(r"(?<=\d) of \d+ rows", " rows", note) for note in notes]
    return ShownCounts(rows, test_rows, missing_values, left_out, notes)


def _hide_small(counts: Mapping[Key, int]) -> dict[Key, int | None]:
    """Return the counts with None in place of each 1 or 2, which could point to a person.

    Their total is published, so subtraction could reveal such a count. The next smallest are
    therefore hidden too, until two or more are hidden and their sum is at least 3.
    """
    hidden = [key for key, count in counts.items() if is_small(count)]
    others = [key for key, count in counts.items() if count >= FEWEST_SHOWN]
    for key in sorted(others, key=counts.__getitem__):
        if hidden and (len(hidden) < 2 or sum(counts[each] for each in hidden) < FEWEST_SHOWN):
            hidden.append(key)
    return {key: None if key in hidden else count for key, count in counts.items()}


def _rows_by_site(fitted: FitResult, part: str) -> dict[str, int]:
    """Return each site's number of training or test rows, as `part` is "train" or "test"."""
    return {
        site: round(float(scores[part]["rows"]))
        for site, scores in fitted.scores.items()
        if part in scores
    }


def _shown_missing_values(fitted: FitResult, shown_notes: list[str]) -> dict[str, int | None]:
    """Return each site's number of missing values for the report, or None where privacy hides it.

    Counts of 1 or 2 are hidden. If one of the report's warnings (`shown_notes`) already hides such
    a count for one column, every count but 0 is hidden, since these could reveal it.
    """
    counts = {
        site: sum(column.missing for column in summary.columns)
        for site, summary in fitted.summaries.items()
    }
    if any(re.match(r"fewer than \d+ missing values", note) for note in shown_notes):
        return {site: None if count else 0 for site, count in counts.items()}
    return _hide_small(counts)


def _shown_rows_left_out(fitted: FitResult) -> dict[tuple[str, str], int | None]:
    """Return how many rows the fit excluded, by site and reason, as the report may show them.

    None stands for a count of 1 or 2, which could point to a person, or for one that would reveal
    it.
    """
    in_note: dict[tuple[str, str], int] = {}
    outside_note: dict[tuple[str, str], int] = {}
    for site, account in fitted.accounts().items():
        for entry in account.causes:
            counts = outside_note if entry.cause in _CAUSES_OUTSIDE_NOTE else in_note
            counts[site, str(entry)] = entry.rows
    return _hide_small(in_note) | _hide_small(outside_note)
