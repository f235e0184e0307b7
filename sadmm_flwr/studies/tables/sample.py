"""The rows of a table that a model uses, and one table as several sites."""

from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import accounts, clusters, spellings
from sadmm_flwr.studies.tables.accounts import Account, LeftOut, Need
from sadmm_flwr.studies.tables.formula import frame
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.rows import filter_needs, formula_needs, unmatched
from sadmm_flwr.studies.tables.formula.tree import Parsed
from sadmm_flwr.studies.tables.selection import Selection, Target
from sadmm_flwr.studies.tables.table import Column, Table

SPLITS = ("order", "shuffle", "sorted")
OWN = ""  # the key of a site's own account


@dataclass
class Header:
    """The columns of the file. Those that a site's rules hide have empty names."""

    names: list[str] = field(default_factory=list)
    named: bool = True


@dataclass
class Sample:
    table: Table  # only the rows that can be used; with a formula, its model frame
    roles: dict[str, int]  # the places of the columns that are no inputs
    held_out: Array  # the mask of the test rows
    places: Array  # of its rows in the table as it was read, or else in `whole`
    # Its own. The first of the sites that were cut from one file has the rest of that file's too.
    accounts: dict[str, Account] = field(default_factory=dict)
    shares_file: bool = False  # with the other sites
    whole: "Sample | None" = None  # what it is a made-up part of
    header: Header = field(default_factory=Header)
    source: Table | None = None  # of a model frame: the same rows, with the file's columns
    frames: dict[tuple[float, ...], "Sample"] = field(default_factory=dict)  # see `under`
    # The cluster of each row that `places` can name. They are in no summary, and never leave.
    ids: Array | None = None

    @property
    def clusters(self) -> Array:
        """Each row's, numbered from 0. Unless a column names them, each row is one."""
        if self.ids is None:
            return np.arange(self.table.rows)
        return clusters.numbered(self.ids[self.places])

    @property
    def units(self) -> int:
        """The number of clusters."""
        return int(self.clusters.max(initial=-1)) + 1

    def under(self, selection: Selection, target: Target) -> "Sample":
        """The same rows once more of the formula's statistics are known."""
        if not (selection.parsed and (statistics := selection.parsed.statistics)):
            return self
        if self.whole:
            whole = self.whole.under(selection, target)
            return replace(
                self, table=whole.table.take(self.places), roles=whole.roles, whole=whole
            )
        if statistics not in self.frames:
            assert self.source is not None
            table, roles = _framed(self.source, selection, target)
            self.frames = {statistics: replace(self, table=table, roles=roles, frames={})}
        return self.frames[statistics]


def draw(table: Table, selection: Selection, target: Target | None = None) -> Sample:
    """Leave out the rows that cannot be used, and choose the test rows."""
    if selection.awaits_parsing:
        none = np.zeros(0, dtype=bool)
        return Sample(table, {}, none, none, header=Header(table.names, table.named))
    table, needs = _examined(table, selection, target or Target())
    sample = _usable(table, needs, selection, target or Target())
    _require_rows(table.label, [sample])
    return sample


def _examined(table: Table, selection: Selection, target: Target) -> tuple[Table, list[Need]]:
    """The table without the columns that only a filter reads, and what its rows must meet."""
    parsed, evaluation, needs = selection.parsed or Parsed(), Evaluation(table), list[Need]()
    if parsed.where:
        needs += filter_needs(parsed.where, evaluation)
    if parsed.formula:
        needs += formula_needs(parsed.formula, evaluation)
        if (place := selection.roles(table).get("cluster")) is not None:
            needs.append(Need(table.names[place], accounts.MISSING, table.columns[place].present))
    table = replace(table, notes=table.notes + unmatched(evaluation))
    if parsed.formula:
        return table, needs
    roles, ignored = (
        selection.roles(table),
        selection.ignored(table.names, table.named, table.label),
    )
    columns = {place: table.columns[place] for place in sorted(table.columns.keys() - ignored)}
    if target.classes is False and (labelled := columns[roles["target"]]).codes:
        numbers = labelled.as_numbers()
        columns[roles["target"]] = labelled if numbers is None else Column(numbers)
    for role, place in roles.items():
        if role != "site_column":
            needs.append(Need(table.names[place], accounts.MISSING, columns[place].present))
        if role in ("exposure", "weights"):
            needs.append(Need(table.names[place], accounts.ZERO, columns[place].values != 0))
    if selection.complete:
        inputs = [place for place in columns if place not in roles.values()]
        needs += [Need(table.names[p], accounts.MISSING, columns[p].present) for p in inputs]
    return replace(table, columns=columns), needs


def _usable(table: Table, needs: list[Need], selection: Selection, target: Target) -> Sample:
    usable, left_out = np.ones(table.rows, dtype=bool), {("", accounts.TOTALS): table.skipped}
    for need in needs:
        key = need.column, need.cause
        left_out[key] = left_out.get(key, 0) + int((usable & ~need.met).sum())
        usable &= need.met
    causes = [LeftOut(*key, rows) for key, rows in left_out.items()]
    ids = None
    if (place := selection.roles(table).get("cluster")) is not None:
        ids = clusters.ids_of(table, place)
        table = _without_input(table, place, selection)
    source = table if usable.all() else table.take(usable)
    own, roles = _framed(source, selection, target)
    sample = Sample(
        *(own, roles, np.zeros(own.rows, dtype=bool), np.flatnonzero(usable)),
        accounts={OWN: Account(table.rows + table.skipped, causes)},
        header=Header(table.names, table.named),
        source=None if own is source else source,
        ids=ids,
    )
    return redraw(sample, selection)


def _without_input(table: Table, place: int, selection: Selection) -> Table:
    """A formula names its inputs itself, and may name this column."""
    others = {p: c for p, c in table.columns.items() if p != place or selection.formula}
    return replace(table, columns=others)


def _framed(table: Table, selection: Selection, target: Target) -> tuple[Table, dict[str, int]]:
    """The columns that the model takes, and the places of its roles, whose values are checked."""
    if formula := selection.resolved:
        table = frame.model_frame(formula, table, amounts=target.classes is False)
        slots = enumerate(frame.slots(formula))
        roles = {s.role: place for place, s in slots if s.role not in (frame.INPUT, frame.ARGUMENT)}
    else:
        roles = selection.roles(table)
    check = (selection.errors == "robust" and target.robust_check) or target.check
    for role, place in roles.items():
        values = table.columns[place].values
        if wanted := check(values) if role == "target" else _fault(role, values):
            name = quoted(table.names[place])
            raise InputError(f"{table.label}: the {role} {name} must hold {wanted}")
    return table, roles


def _fault(role: str, values: Array) -> str | None:
    if role == "event" and not np.isin(values, (0, 1)).all():
        return (
            "1 for an event and 0 for a censored time; --recode changes other codes, and a formula "
            "can name the event's, as in Surv(time, status == 2)"
        )
    if role in ("exposure", "weights", "trials") and (values < 0).any():
        return "no negative number"
    return None


def _require_rows(label: str, samples: list[Sample]) -> None:
    if not any(sample.table.rows for sample in samples):
        causes = {str(entry): 0 for sample in samples for entry in sample.accounts[OWN].causes}
        raise InputError(
            f"{label}: in every row {' or '.join(causes)}, so the table is empty; "
            "if other sites have rows, --without leaves this one out"
        )


def _test_rows(sample: Sample, selection: Selection) -> Array:
    """Whole clusters."""
    mask = np.zeros(units := sample.units, dtype=bool)
    if count := int(selection.holdout * units):
        mask[np.random.default_rng([selection.seed, units]).permutation(units)[:count]] = True
    return mask[sample.clusters]


def part_name(index: int) -> str:
    return f"site {index + 1}"


def split(whole: Sample, count: int, how: str = "order", seed: int = 0) -> dict[str, Sample]:
    """Made-up sites. Which rows are used and held out is settled, so the split changes nothing."""
    table = whole.table
    require_count("clients", count)
    require_choice("split", how, SPLITS)
    if count > whole.units:
        units = f"{whole.units} {'rows' if whole.ids is None else 'clusters'}"
        raise InputError(f"{table.label} has {units}, too few for {count} clients")
    order = np.arange(table.rows)
    if how == "shuffle":
        order = np.random.default_rng(seed).permutation(table.rows)
    if how == "sorted":
        target = table.columns[whole.roles.get("target", min(table.columns))]
        keys = target.values if target.words is None else target.positions(sorted(target.words))
        order = np.argsort(keys, kind="stable")
    parts, ids = [], None if whole.ids is None else whole.clusters
    for rows in np.array_split(order, count) if ids is None else clusters.deal(order, ids, count):
        if whole.held_out[rows].all():
            raise InputError(f"--holdout leaves one of {count} clients no rows to train on")
        own = table.take(slice(rows[0], rows[-1] + 1) if how == "order" and ids is None else rows)
        given = own, whole.roles, whole.held_out[rows], rows
        parts.append(Sample(*given, {}, True, whole, whole.header, ids=ids))
    parts[0].accounts = {table.label: whole.accounts[OWN]}
    return {part_name(index): part for index, part in enumerate(parts)}


def redraw(part: Sample, selection: Selection) -> Sample:
    """With test rows that are drawn among its own rows."""
    return replace(part, held_out=_test_rows(part, selection), whole=None)


def split_by_column(table: Table, selection: Selection, target: Target) -> dict[str, Sample]:
    """A site for each value of the site column, which is no input unless a formula names it."""
    place = selection.roles(table)["site_column"]
    column, name = table.columns[place].as_words(), table.names[place]
    table, needs = _examined(table, selection, target)
    names, positions = site_names(column)
    notes = list(table.notes)
    if alike := spellings.look_alikes(names):
        notes.append(
            f"in {quoted(name)}, {alike} look alike and are taken for different sites; "
            "--recode can merge them"
        )
    rest = replace(_without_input(table, place, selection), notes=notes, skipped=0)
    order = positions.argsort(0, "stable")
    siteless, *groups = np.split(order, np.searchsorted(positions[order], range(len(names))))
    if (cluster := selection.roles(table).get("cluster")) is not None:
        ids = clusters.ids_of(table, cluster)
        if groups and clusters.shared_between([ids[rows] for rows in groups]):
            notes.append(
                f"some values of {quoted(table.names[cluster])} occur at several sites; ids are "
                "a site's own, so each site's rows of such a value count as a cluster of their own"
            )
    samples = {}
    for site, rows in zip(names, groups, strict=True):
        own = [replace(need, met=need.met[rows]) for need in needs]
        samples[site] = replace(_usable(rest.take(rows), own, selection, target), shares_file=True)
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


def site_names(column: Column) -> tuple[list[str], Array]:
    """The names that occur, and each row's place among them; −1 where it has none."""
    words = [(column.words or [])[code] for code in np.unique(column.values[column.present])]
    names = spellings.ordered(set(spellings.unify([words]).values()))
    return names, column.positions(names, unified=True)
