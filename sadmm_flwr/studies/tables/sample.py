"""Chooses the rows of a table that a run uses, and splits one table into several sites."""

from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import accounts, clusters, dot, spellings
from sadmm_flwr.studies.tables.accounts import LeftOutRows, RowAccount, RowRequirement
from sadmm_flwr.studies.tables.formula import frame
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.rows import filter_needs, formula_needs, unmatched
from sadmm_flwr.studies.tables.formula.tree import ParsedTrees
from sadmm_flwr.studies.tables.selection import Selection, Target
from sadmm_flwr.studies.tables.table import Column, Table

SPLITS = ("order", "shuffle", "sorted")
THIS_SITE = ""  # the key in `Sample.accounts` under which a site counts its own rows


@dataclass
class Header:
    """Lists the names of a file's columns. A column that the site keeps private has the name ""."""

    names: list[str] = field(default_factory=list)
    named: bool = True  # whether the names are the file's, and not "column 0", "column 1", …


@dataclass
class Sample:
    """Holds the rows of one site that a run can use, as a table of the model's variables.

    It also says which rows are held out for testing, which columns are the target, the weights and
    such, and how many rows were left out and why.
    """

    table: Table  # the model frame: a column for each variable and each outcome
    roles: dict[str, int]  # by role, the position in `table` of each column that is not an input
    held_out: Array  # the mask of the test rows
    row_indices: (
        Array  # each row's index in the table as it was read, or in `whole` if there is one
    )
    # How many rows were read and left out. Of the sites that were cut from one file, the first
    # also accounts for that file's rows which belong to no site of the run.
    accounts: dict[str, RowAccount] = field(default_factory=dict)
    shares_file: bool = False  # whether all sites were cut from one file
    whole: "Sample | None" = None  # the sample that this simulated site is a part of
    header: Header = field(default_factory=Header)
    source: Table | None = None  # under a typed formula, the same rows with the file's columns
    frames: dict[tuple[float, ...], "Sample"] = field(default_factory=dict)  # a cache for `under`
    # The cluster of each row that `row_indices` can point to. It is in no summary, and never
    # leaves the site.
    ids: Array | None = None

    @property
    def clusters(self) -> Array:
        """Return the number of each row's cluster, such as the patient of a visit, counted from 0.

        If the user named no column of cluster ids, each row is a cluster of its own.
        """
        if self.ids is None:
            return np.arange(self.table.rows)
        return clusters.number_in_order(self.ids[self.row_indices])

    @property
    def cluster_count(self) -> int:
        """Return how many clusters (groups of related rows, such as one patient's) there are.

        If the user named no column of cluster ids, each row counts as one.
        """
        return int(self.clusters.max(initial=-1)) + 1

    def under(self, selection: Selection, target: Target) -> "Sample":
        """Return the same rows, with the formula's variables computed anew from `selection`.

        A variable such as `x - mean(x)` needs a statistic over all sites, which a site learns only
        in the course of a run. `selection` carries those known so far. The latest result is cached.
        """
        if not (selection.parsed and (statistics := selection.parsed.statistics)):
            return self
        if self.whole:
            whole = self.whole.under(selection, target)
            return replace(
                self, table=whole.table.take(self.row_indices), roles=whole.roles, whole=whole
            )
        if statistics not in self.frames:
            assert self.source is not None
            table, roles = _model_frame(self.source, selection, target)
            self.frames = {statistics: replace(self, table=table, roles=roles, frames={})}
        return self.frames[statistics]


def usable_sample(table: Table, selection: Selection, target: Target | None = None) -> Sample:
    """Return the rows of a table that a model can use, with the test rows drawn among them.

    Rows that fail the user's filter or lack a needed value are left out and counted, and an
    `InputError` is raised if none remains. While the user's formula or filter has not been parsed,
    the result has only the columns' names.
    """
    if selection.awaits_parsing:
        no_rows = np.zeros(0, dtype=bool)
        return Sample(table, {}, no_rows, no_rows, header=Header(table.names, table.named))
    target = target or Target()
    table, needs = _with_row_needs(table, selection, target)
    sample = _usable_rows(table, needs, selection, target)
    _require_rows(table.label, [sample])
    return sample


def _with_row_needs(
    table: Table, selection: Selection, target: Target
) -> tuple[Table, list[RowRequirement]]:
    """Return the table for the model, and the conditions that each row must meet to be used.

    A row must pass the user's filter and have the values that the model needs. No row is removed
    yet. Without a formula, the ignored columns are removed. The table gains a note if the filter or
    the formula compares a column with a text that it never holds.
    """
    parsed = selection.parsed or ParsedTrees()
    evaluation = Evaluation(table)
    roles = selection.roles(table)
    needs = list(filter_needs(parsed.where, evaluation)) if parsed.where else []
    if parsed.formula:
        needs += formula_needs(parsed.formula, evaluation)
        if (cluster := roles.get("cluster")) is not None:
            has_cluster = table.columns[cluster].present
            needs.append(RowRequirement(table.names[cluster], accounts.MISSING, has_cluster))
    else:
        table = _dot_columns(table, selection, target, roles)
        needs += dot.row_needs(table, roles, selection.complete)
    return replace(table, notes=table.notes + unmatched(evaluation)), needs


def _dot_columns(
    table: Table, selection: Selection, target: Target, roles: dict[str, int]
) -> Table:
    """Return the columns for a model without a formula, which uses all that are not ignored.

    An ignored column may have been read for the sake of the row filter. If the target must be
    numeric and has labelled codes, as in an SPSS file, the codes take the place of the labels.
    """
    ignored = selection.ignored(table.names, table.named, table.label)
    columns = {k: table.columns[k] for k in sorted(table.columns.keys() - ignored)}
    if target.classes is False and columns[roles["target"]].codes:
        numbers = columns[roles["target"]].as_numbers()
        if numbers is not None:
            columns[roles["target"]] = Column(numbers)
    return replace(table, columns=columns)


def _usable_rows(
    table: Table, needs: list[RowRequirement], selection: Selection, target: Target
) -> Sample:
    """Return the rows that meet all `needs`, with the model's variables and the test rows drawn.

    Each row that is left out is counted under the first condition that it fails.
    """
    usable = np.ones(table.rows, dtype=bool)
    left_out = {("", accounts.TOTALS): table.skipped}
    for need in needs:
        key = need.column, need.cause
        left_out[key] = left_out.get(key, 0) + int((usable & ~need.met).sum())
        usable &= need.met
    causes = [LeftOutRows(column, cause, rows) for (column, cause), rows in left_out.items()]
    ids = None
    if (cluster := selection.roles(table).get("cluster")) is not None:
        ids = clusters.cluster_numbers(table, cluster)
        table = _without_input(table, cluster, selection)
    source = table if usable.all() else table.take(usable)
    model_frame, roles = _model_frame(source, selection, target)
    sample = Sample(
        model_frame,
        roles,
        held_out=np.zeros(model_frame.rows, dtype=bool),
        row_indices=np.flatnonzero(usable),
        accounts={THIS_SITE: RowAccount(table.rows + table.skipped, causes)},
        header=Header(table.names, table.named),
        source=None if model_frame is source else source,
        ids=ids,
    )
    return with_new_test_rows(sample, selection)


def _without_input(table: Table, position: int, selection: Selection) -> Table:
    """Return the table without the column at `position`, so that it does not become a predictor.

    If the user gave a formula, the column stays, since the formula chooses the predictors itself.
    """
    if selection.formula:
        return table
    return replace(table, columns={k: c for k, c in table.columns.items() if k != position})


def _model_frame(
    table: Table, selection: Selection, target: Target
) -> tuple[Table, dict[str, int]]:
    """Return a table of the model's variables, and the positions of the target, weights and such.

    With a formula, variables such as `log(age)` are computed from `table`; otherwise it is returned
    as it is. The positions are keyed by role, such as "weights". Raises an `InputError` if a
    column's values do not suit its role, as negative weights do not.
    """
    if formula := selection.resolved:
        table = frame.model_frame(formula, table, amounts=target.classes is False)
        roles = frame.role_positions(formula)
    else:
        roles = selection.roles(table)
    check_target = target.check
    if selection.errors == "robust" and target.robust_check:
        check_target = target.robust_check
    for role, position in roles.items():
        values = table.columns[position].values
        wanted = check_target(values) if role == "target" else _unmet_requirement(role, values)
        if wanted:
            name = quoted(table.names[position])
            raise InputError(f"{table.label}: the {role} {name} must hold {wanted}")
    return table, roles


def _unmet_requirement(role: str, values: Array) -> str | None:
    """Check a column's values against its `role` in the model, such as "event" or "weights".

    Return None if they are valid. Otherwise return the words that complete the error message "...
    must hold", such as "no negative number".
    """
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
        causes = [str(entry) for sample in samples for entry in sample.accounts[THIS_SITE].causes]
        raise InputError(
            f"{label}: in every row {' or '.join(dict.fromkeys(causes))}, so the table is empty; "
            "if other sites have rows, --without leaves this one out"
        )


def with_new_test_rows(part: Sample, selection: Selection) -> Sample:
    """Return the sample with a new random draw of the rows that are held out for testing.

    `selection` gives the share and the seed. Related rows (a cluster, such as one patient's visits)
    are held out together.
    """
    cluster_count = part.cluster_count
    held_out = np.zeros(cluster_count, dtype=bool)
    if count := int(selection.holdout * cluster_count):
        generator = np.random.default_rng([selection.seed, cluster_count])
        held_out[generator.permutation(cluster_count)[:count]] = True
    return replace(part, held_out=held_out[part.clusters], whole=None)


def default_site_name(index: int) -> str:
    """Return the name of a site that has none of its own: "site 1" for the index 0."""
    return f"site {index + 1}"


def split(whole: Sample, count: int, how: str = "order", seed: int = 0) -> dict[str, Sample]:
    """Divide a sample among `count` simulated sites, and return them by name.

    `how` says whether the rows are cut into parts in their order, shuffled, or sorted by the
    target. Related rows, such as one patient's visits, stay at one site. The usable rows and the
    test rows have been chosen already, so the split changes no result.
    """
    table = whole.table
    require_count("clients", count)
    require_choice("split", how, SPLITS)
    if count > whole.cluster_count:
        units = f"{whole.cluster_count} {'rows' if whole.ids is None else 'clusters'}"
        raise InputError(f"{table.label} has {units}, too few for {count} clients")
    order = _dealing_order(whole, how, seed)
    ids = None if whole.ids is None else whole.clusters
    dealt = (
        np.array_split(order, count)
        if ids is None
        else clusters.split_keeping_clusters(order, ids, count)
    )
    consecutive = how == "order" and ids is None
    parts = []
    for rows in dealt:
        if whole.held_out[rows].all():
            raise InputError(f"--holdout leaves one of {count} clients no rows to train on")
        taken = slice(rows[0], rows[-1] + 1) if consecutive else rows  # A slice copies nothing.
        part = Sample(
            table.take(taken),
            whole.roles,
            held_out=whole.held_out[rows],
            row_indices=rows,
            shares_file=True,
            whole=whole,
            header=whole.header,
            ids=ids,
        )
        parts.append(part)
    parts[0].accounts = {table.label: whole.accounts[THIS_SITE]}
    return {default_site_name(index): part for index, part in enumerate(parts)}


def _dealing_order(whole: Sample, how: str, seed: int) -> Array:
    table = whole.table
    if how == "shuffle":
        return np.random.default_rng(seed).permutation(table.rows)
    if how == "sorted":
        target = table.columns[whole.roles.get("target", min(table.columns))]
        keys = target.values if target.words is None else target.positions(sorted(target.words))
        return np.argsort(keys, kind="stable")
    return np.arange(table.rows)


def split_by_column(table: Table, selection: Selection, target: Target) -> dict[str, Sample]:
    """Split one table into sites by the column that names each row's site; return them by name.

    Each site gets its usable rows, with test rows drawn among them. A site without any is left out,
    and its rows and those that name no site are counted as dropped in the first site's record. The
    column of sites is not a predictor, unless a formula names it.
    """
    position = selection.roles(table)["site_column"]
    column_name = table.names[position]
    names, site_indices = site_names(table.columns[position].as_words())
    table, needs = _with_row_needs(table, selection, target)
    order = np.argsort(site_indices, kind="stable")
    starts = np.searchsorted(site_indices[order], range(len(names)))
    rows_without_site, *rows_by_site = np.split(order, starts)
    if not names:
        raise InputError(f"{table.label}: in every row {quoted(column_name)} is missing")
    notes = table.notes + _notes_on_sites(table, selection, names, rows_by_site)
    rest = replace(_without_input(table, position, selection), notes=notes, skipped=0)
    samples = {}
    for site, rows in zip(names, rows_by_site, strict=True):
        site_needs = [replace(need, met=need.met[rows]) for need in needs]
        sample = _usable_rows(rest.take(rows), site_needs, selection, target)
        samples[site] = replace(sample, shares_file=True)
    _require_rows(table.label, list(samples.values()))
    sites = {site: sample for site, sample in samples.items() if sample.table.rows}
    first = next(iter(sites.values()))
    first.accounts |= {
        site: s.accounts[THIS_SITE] for site, s in samples.items() if site not in sites
    }
    if unplaced := rows_without_site.size + table.skipped:
        causes = [
            LeftOutRows("", accounts.TOTALS, table.skipped),
            LeftOutRows(column_name, accounts.MISSING, rows_without_site.size),
        ]
        first.accounts[accounts.NO_SITE] = RowAccount(unplaced, causes)
    return sites


def _notes_on_sites(
    table: Table, selection: Selection, names: list[str], rows_by_site: list[Array]
) -> list[str]:
    """Return warnings about the split of one table into the sites `names`.

    They point out names that look like spellings of one site, and cluster ids (such as a patient's)
    that occur at several sites.
    """
    roles = selection.roles(table)
    notes = []
    if alike := spellings.look_alikes(names):
        notes.append(
            f"in {quoted(table.names[roles['site_column']])}, {alike} look alike and are taken for "
            "different sites; --recode can merge them"
        )
    if (cluster := roles.get("cluster")) is not None:
        ids = clusters.cluster_numbers(table, cluster)
        if clusters.any_at_several_sites([ids[rows] for rows in rows_by_site]):
            notes.append(
                f"some values of {quoted(table.names[cluster])} occur at several sites; ids are "
                "a site's own, so each site's rows of such a value count as a cluster of their own"
            )
    return notes


def site_names(column: Column) -> tuple[list[str], Array]:
    """Return the sites that a column names, and each row's index among them, or −1 if missing."""
    words = [(column.words or [])[code] for code in np.unique(column.values[column.present])]
    names = spellings.sorted_categories(set(spellings.common_spellings([words]).values()))
    return names, column.positions(names, unified=True)
