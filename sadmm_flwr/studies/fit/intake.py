"""Tells the user how the sites read their tables: warnings, rows left out, and unmatched codes.

Those are the values in `--na` or `--recode` that no cell has.
"""

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import alphabetical, listed, printable, quoted
from sadmm_flwr.studies.tables import accounts, cells, codes
from sadmm_flwr.studies.tables.accounts import RowAccount
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import THIS_SITE
from sadmm_flwr.studies.tables.selection import Selection

_MOST_NAMED_SITES = 3  # in one note


def accounts_of(summaries: dict[str, Summary]) -> dict[str, RowAccount]:
    """Return how many rows each site read, used and left out, by the site's name.

    Sites that are simulated by splitting one file share one entry, under the name of that file.
    """
    by_name = {
        site if name == THIS_SITE else name: account
        for site, summary in summaries.items()
        for name, account in summary.accounts.items()
    }
    return {name: by_name[name] for name in alphabetical(by_name)}


def reading_notes(summaries: dict[str, Summary]) -> list[str]:
    """Return each warning from reading the tables once, with the sites that it concerns."""
    sites_by_note: dict[str, list[str]] = {}
    for site, summary in summaries.items():
        for note in summary.notes:
            sites = sites_by_note.setdefault(printable(note), [])
            if not summary.shares_file:  # A note on a shared file is about no site in particular.
                sites.append(site)
    notes = []
    for note, sites in sites_by_note.items():
        where = ", ".join(map(printable, sites[:_MOST_NAMED_SITES]))
        if len(sites) > _MOST_NAMED_SITES:
            where += f" and {len(sites) - _MOST_NAMED_SITES} more"
        notes.append(f"{where}: {note}" if sites else note)
    return notes


def review(summaries: dict[str, Summary], selection: Selection, format: Format) -> list[str]:
    """Return notes for the user on how the sites read their tables.

    They give the sites' warnings, the rows that were left out, and the values in `--na` or
    `--recode` that match no cell. Raises an `InputError` if an option names a column that no site
    has.
    """
    _require_named_columns(summaries, selection, format)
    notes = reading_notes(summaries) + accounts.notes_on_dropped_rows(accounts_of(summaries))
    matched = {code for summary in summaries.values() for code in summary.matched}
    if unused := [code for code in format.codes() if code not in matched]:
        notes.append(f"no cell that the model reads matches {printable(', '.join(unused))}")
    return notes


def _require_named_columns(
    summaries: dict[str, Summary], selection: Selection, format: Format
) -> None:
    """Raise an `InputError` if `--ignore`, `--na` or `--recode` names a column that no site has."""
    all_names = [name for s in summaries.values() for name in (*s.names, *s.file_names)]
    if "" in all_names:  # A site's rules hide some of its columns, and the option may mean those.
        return
    names = list(dict.fromkeys(all_names))
    keys = set(map(cells.name_key, names))
    width = max(len(summary.names) for summary in summaries.values())
    for name in (*selection.ignore, *codes.named_columns(format.na, format.recode)):
        is_position = name.lstrip("-").isdigit() and -width <= int(name) < width
        if cells.name_key(name) not in keys and not is_position:
            raise InputError(
                f"there is no column {quoted(name)}; the sites have {listed(names, 20)}"
            )
