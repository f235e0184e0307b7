"""The report hides counts of 1 or 2, and enough others that no total gives them away."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from sadmm_flwr.common.text import FEWEST_SHOWN, is_small, without_small_counts
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.tables import accounts

Key = TypeVar("Key")

_NOT_DROPPED = (accounts.TOTALS, accounts.WITHOUT)


@dataclass
class Counts:
    """By site. None is a hidden count."""

    rows: dict[str, int | None]
    test_rows: dict[str, int | None]
    gaps: dict[str, int | None]
    left_out: dict[tuple[str, str], int | None]  # by site and cause
    notes: list[str]


def concealed(counts: Mapping[Key, int]) -> dict[Key, int | None]:
    """Of the parts of one total. The next smallest go too, until several hold enough together."""
    hidden = [key for key, count in counts.items() if is_small(count)]
    for key in sorted(
        (key for key in counts if counts[key] >= FEWEST_SHOWN), key=counts.__getitem__
    ):
        if hidden and (len(hidden) < 2 or sum(counts[own] for own in hidden) < FEWEST_SHOWN):
            hidden.append(key)
    return {key: None if key in hidden else count for key, count in counts.items()}


def shown_counts(fitted: FitResult) -> Counts:
    rows, test_rows = (
        concealed(
            {s: round(float(own[part]["rows"])) for s, own in fitted.scores.items() if part in own}
        )
        for part in ("train", "test")
    )
    notes = [without_small_counts(note, FEWEST_SHOWN) for note in fitted.notes]
    gaps = concealed(
        {s: sum(c.missing for c in own.columns) for s, own in fitted.summaries.items()}
    )
    if any(re.match(r"fewer than \d+ missing values", note) for note in notes):
        gaps = {site: None if count != 0 else 0 for site, count in gaps.items()}
    entries = [(site, entry) for site, own in fitted.accounts().items() for entry in own.causes]
    left_out: dict[tuple[str, str], int | None] = {}
    for in_note in (True, False):  # the note on dropped rows has the total of most causes
        own = [(s, e) for s, e in entries if (e.cause not in _NOT_DROPPED) == in_note]
        left_out |= concealed({(site, str(entry)): entry.rows for site, entry in own})
    if None in (*rows.values(), *test_rows.values(), *left_out.values()):
        notes = [re.sub(r"(?<=\d) of \d+ rows", " rows", note) for note in notes]
    return Counts(rows, test_rows, gaps, left_out, notes)
