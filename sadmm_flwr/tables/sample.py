"""The rows of a table that a model uses, and one table as several sites."""

from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError, require_choice, require_count
from sadmm_flwr.tables import accounts, spellings
from sadmm_flwr.tables.accounts import Account, LeftOut
from sadmm_flwr.tables.selection import Selection, Target
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import quoted

SPLITS = ("order", "shuffle", "sorted")
OWN = ""  # the key of a site's own account


@dataclass
class Sample:
    table: Table  # only the rows that can be used
    roles: dict[str, int]  # the places of the columns that are no inputs
    held_out: Array  # the mask of the test rows
    places: Array  # of its rows in the table as it was read, or else in `whole`
    # Its own. The first of the sites that were cut from one file has the rest of that file's too.
    accounts: dict[str, Account] = field(default_factory=dict)
    shares_file: bool = False  # with the other sites
    whole: "Sample | None" = None  # what it is a made-up part of


def draw(table: Table, selection: Selection, target: Target | None = None) -> Sample:
    """Leave out the rows that cannot be used, and choose the test rows."""
    sample = _usable(table, selection, target or Target())
    _require_rows(table.label, [sample])
    return sample


def _usable(table: Table, selection: Selection, target: Target) -> Sample:
    roles, usable = selection.roles(table), np.ones(table.rows, dtype=bool)
    account = Account(table.rows + table.skipped, [LeftOut("", accounts.TOTALS, table.skipped)])
    needs = []
    if target.classes is False and (labelled := table.columns[roles["target"]]).codes:
        numbers = labelled.as_numbers()
        amounts = {roles["target"]: labelled if numbers is None else Column(numbers)}
        table = replace(table, columns=table.columns | amounts)
    for role, place in roles.items():
        column = table.columns[place]
        if wanted := _fault(role, column.values[column.present], target):
            name = quoted(table.names[place])
            raise InputError(f"{table.label}: the {role} {name} must hold {wanted}")
        needs.append((place, accounts.MISSING, column.present))
        if role in ("exposure", "weights"):
            needs.append((place, accounts.ZERO, column.values != 0))
    if selection.complete:
        inputs = [place for place in table.columns if place not in roles.values()]
        needs += [(place, accounts.MISSING, table.columns[place].present) for place in inputs]
    for place, cause, sound in needs:
        account.left_out.append(LeftOut(table.names[place], cause, int((usable & ~sound).sum())))
        usable &= sound
    table = table if usable.all() else table.take(usable)
    held_out = _test_rows(table.rows, selection)
    return Sample(table, roles, held_out, np.flatnonzero(usable), {OWN: account})


def _fault(role: str, values: Array, target: Target) -> str | None:
    if role == "event" and not np.isin(values, (0, 1)).all():
        return "1 for an event and 0 for a censored time; --recode changes other codes"
    if role in ("exposure", "weights") and (values < 0).any():
        return "no negative number"
    return target.check(values) if role == "target" else None


def _require_rows(label: str, samples: list[Sample]) -> None:
    if not any(sample.table.rows for sample in samples):
        causes = {str(entry): 0 for sample in samples for entry in sample.accounts[OWN].causes}
        raise InputError(f"{label}: in every row {' or '.join(causes)}, so the table is empty")


def _test_rows(rows: int, selection: Selection) -> Array:
    mask = np.zeros(rows, dtype=bool)
    if count := int(selection.holdout * rows):
        mask[np.random.default_rng([selection.seed, rows]).permutation(rows)[:count]] = True
    return mask


def part_name(index: int) -> str:
    return f"site {index + 1}"


def split(whole: Sample, count: int, how: str = "order", seed: int = 0) -> dict[str, Sample]:
    """Made-up sites. Which rows are used and held out is settled, so the split changes nothing."""
    table = whole.table
    require_count("clients", count)
    require_choice("split", how, SPLITS)
    if count > table.rows:
        raise InputError(f"{table.label} has {table.rows} rows, too few for {count} clients")
    order = np.arange(table.rows)
    if how == "shuffle":
        order = np.random.default_rng(seed).permutation(table.rows)
    if how == "sorted":
        target = table.columns[whole.roles["target"]]
        keys = target.values if target.words is None else target.positions(sorted(target.words))
        order = np.argsort(keys, kind="stable")
    parts = []
    for rows in np.array_split(order, count):
        if whole.held_out[rows].all():
            raise InputError(f"--holdout leaves one of {count} clients no rows to train on")
        own = table.take(slice(rows[0], rows[-1] + 1) if how == "order" else rows)
        parts.append(Sample(own, whole.roles, whole.held_out[rows], rows, {}, True, whole))
    parts[0].accounts = {table.label: whole.accounts[OWN]}
    return {part_name(index): part for index, part in enumerate(parts)}


def redraw(part: Sample, selection: Selection) -> Sample:
    """A made-up site that draws its own test rows, as in the runs of checkpoint formats 1 and 2."""
    if part.whole is None:
        return part
    return replace(part, held_out=_test_rows(part.table.rows, selection), whole=None)


def split_by_column(table: Table, selection: Selection, target: Target) -> dict[str, Sample]:
    """A site for each value of the site column, which itself is left out."""
    place = selection.roles(table)["site_column"]
    column, name = table.columns[place], table.names[place]
    names, positions = _site_names(column)
    notes = list(table.notes)
    if alike := spellings.look_alikes(names):
        notes.append(
            f"in {quoted(name)}, {alike} look alike and are taken for different sites; "
            "--recode can merge them"
        )
    others = {p: c for p, c in table.columns.items() if p != place}
    rest, order = (
        replace(table, columns=others, notes=notes, skipped=0),
        positions.argsort(0, "stable"),
    )
    siteless, *groups = np.split(order, np.searchsorted(positions[order], range(len(names))))
    samples = {
        site: replace(_usable(rest.take(rows), selection, target), shares_file=True)
        for site, rows in zip(names, groups, strict=True)
    }
    if not samples:
        raise InputError(f"{table.label}: in every row {quoted(name)} is missing")
    _require_rows(table.label, list(samples.values()))
    sites = {site: sample for site, sample in samples.items() if sample.table.rows}
    first = next(iter(sites.values()))
    first.accounts |= {site: s.accounts[OWN] for site, s in samples.items() if site not in sites}
    if unplaced := siteless.size + table.skipped:
        causes = [LeftOut("", accounts.TOTALS, table.skipped)]
        causes.append(LeftOut(name, accounts.MISSING, siteless.size))
        first.accounts[accounts.NO_SITE] = Account(unplaced, causes)
    return sites


def _site_names(column: Column) -> tuple[list[str], Array]:
    """The names that occur, and each row's place among them; −1 where it has none."""
    words = [(column.words or [])[code] for code in np.unique(column.values[column.present])]
    names = spellings.ordered(set(spellings.unify([words]).values()))
    return names, column.positions(names, unified=True)
