"""What the sites' summaries say of the reading: warnings, rows left out, and unused options."""

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import alphabetical, listed, printable, quoted
from sadmm_flwr.studies.tables import accounts, cells, codes
from sadmm_flwr.studies.tables.accounts import Account
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import OWN
from sadmm_flwr.studies.tables.selection import Selection

_MOST_NAMED = 3


def accounts_of(summaries: dict[str, Summary]) -> dict[str, Account]:
    """By site, or by file if its sites are made up."""
    found = {
        site if name == OWN else name: account
        for site, summary in summaries.items()
        for name, account in summary.accounts.items()
    }
    return {name: found[name] for name in alphabetical(found)}


def reading_notes(summaries: dict[str, Summary]) -> list[str]:
    """Each note once, with the sites that have it."""
    sites_by_note: dict[str, list[str]] = {}
    for site, summary in summaries.items():
        for note in summary.notes:
            sites_by_note.setdefault(printable(note), []).extend([site] * (not summary.shares_file))
    notes = []
    for note, sites in sites_by_note.items():
        where = ", ".join(map(printable, sites[:_MOST_NAMED]))
        more = f" and {len(sites) - _MOST_NAMED} more" if len(sites) > _MOST_NAMED else ""
        notes.append(f"{where}{more}: {note}" if sites else note)
    return notes


def review(summaries: dict[str, Summary], selection: Selection, format: Format) -> list[str]:
    """The notes for the user. Raises if an option names a column that no site has."""
    _require_named_columns(summaries, selection, format)
    notes = reading_notes(summaries) + accounts.notes_on(accounts_of(summaries))
    matched = {code for summary in summaries.values() for code in summary.matched}
    if unused := [c for c in format.codes() if c not in matched]:
        notes.append(f"no cell that the model reads matches {printable(', '.join(unused))}")
    return notes


def _require_named_columns(
    summaries: dict[str, Summary], selection: Selection, format: Format
) -> None:
    """A column that an option names may be at some sites only, but not at none."""
    everyones = [name for own in summaries.values() for name in (*own.names, *own.other_names)]
    if "" in everyones:  # a site's rules hide some
        return
    names, width = list(dict.fromkeys(everyones)), max(len(s.names) for s in summaries.values())
    for name in (*selection.ignore, *codes.named_columns(format.na, format.recode)):
        placed = name.lstrip("-").isdigit() and -width <= int(name) < width
        if cells.name_key(name) not in map(cells.name_key, names) and not placed:
            raise InputError(
                f"there is no column {quoted(name)}; the sites have {listed(names, 20)}"
            )
