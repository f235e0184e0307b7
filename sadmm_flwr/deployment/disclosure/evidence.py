"""The columns whose sums a run would send, in every subset of rows that gets its own sums."""

from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.families.family import Rows
from sadmm_flwr.queries.job import FIT
from sadmm_flwr.queries.site import FOLDS, Site
from sadmm_flwr.tables import cells, codes, oddities, spellings
from sadmm_flwr.tables.groups import combinations, group_of_rows
from sadmm_flwr.tables.sample import Sample
from sadmm_flwr.tables.table import Column
from sadmm_flwr.text import quoted

GROUP = "a group"
_NOT_SUMMED = ("turn", "strata")  # these only number the rows' folds and strata


@dataclass
class Variable:
    """A column of the table, with the levels that all judging sites agree on."""

    position: int
    levels: list[str]  # none for a number


@dataclass
class Columns:
    names: list[str]  # of the table's columns that they come from; never a level's
    values: Array  # of shape (rows, columns); NaN takes the mean

    @classmethod
    def of(cls, named: list[tuple[str, Array]], rows: int) -> "Columns":
        values = np.array([values for _, values in named], dtype=float)
        return cls([name for name, _ in named], values.reshape(len(named), rows).T)

    def take(self, rows: Array) -> "Columns":
        return Columns(self.names, self.values[rows])


@dataclass
class Subset:
    title: str  # such as "a fold"
    rows: Array  # their places in the table as it was read
    inputs: Columns
    outcomes: Columns  # the target, and the other roles
    weights: Array

    @classmethod
    def bare(cls, title: str, rows: Array, inputs: int = 0, outcomes: int = 0) -> "Subset":
        """Rows alone. Their columns, if any, are all missing."""
        blank = [Columns([""] * k, np.full((len(rows), k), np.nan)) for k in (inputs, outcomes)]
        return cls(title, rows, blank[0], blank[1], np.ones(len(rows)))

    def take(self, title: str, rows: Array) -> "Subset":
        inputs, outcomes = self.inputs.take(rows), self.outcomes.take(rows)
        return Subset(title, self.rows[rows], inputs, outcomes, self.weights[rows])

    @property
    def widths(self) -> list[int]:
        return [len(self.inputs.names), len(self.outcomes.names)]


@dataclass
class Evidence:
    """Sites that judge together have the same subsets and columns, apart from `known`."""

    subsets: list[Subset]  # the first is the training rows
    parameters: int
    counts: dict[str, int]  # of the rows that a code sets apart, by its description
    earlier: list[Subset] = field(default_factory=list)  # of runs whose sums were pooled alike
    known: list[Subset] = field(default_factory=list)  # whose sums left this site unmasked


def own_variables(site: Site) -> list[Variable]:
    """For a site that judges alone."""
    return [
        Variable(own.position, list(dict.fromkeys(spellings.unify([own.counts or {}]).values())))
        for own in site.summary.columns
    ]


def subsets_of(site: Site, variables: list[Variable]) -> list[Subset]:
    """Until the run has a model, its variables stand in for the design."""
    sample, job = site.sample, site.job
    held = sample.held_out
    if job.preparation:
        training = _design(site, site.training, sample.places[~held])
        test = _design(site, site.held_out, sample.places[held])
    else:
        # Without a model, no column is multiplied by another.
        whole = _main_effects(sample, variables, job.purpose != FIT or site.awaits_statistics)
        training, test = whole.take("", ~held), whole.take("", held)
    subsets = [training] + (_groups(site, variables, training) if job.purpose != FIT else [])
    if job.selection.holdout:
        # Their loss holds each input times the target. Their scores hide rare classes themselves.
        subsets.append(
            replace(test, title="the set of test rows", outcomes=Columns.of([], len(test.rows)))
        )
        subsets.append(Subset.bare("the set of all rows", sample.places))
    if job.folds and job.preparation:
        folds = site.folds(0)
        subsets += [training.take("a fold of --l1 auto", folds == k) for k in range(FOLDS)]
    return subsets


def _groups(site: Site, variables: list[Variable], whole: Subset) -> list[Subset]:
    table, levels = site.sample.table, {own.position: own.levels for own in variables}
    # The sites may have the columns in different orders, and the groups must be in one.
    columns = [(table.columns[p], levels[p]) for p in levels if p in site.grouping()]
    if not columns:
        return []
    groups, count = (
        group_of_rows(columns, table.rows),
        len(combinations([own for _, own in columns])),
    )
    return [whole.take(GROUP, groups == k) for k in range(count)]


def _main_effects(sample: Sample, variables: list[Variable], one_by_one: bool) -> Subset:
    table, inputs, outcomes = sample.table, list[tuple[str, Array]](), list[tuple[str, Array]]()
    for variable in variables:
        name, column = table.names[variable.position], table.columns[variable.position]
        own = outcomes if one_by_one or variable.position in sample.roles.values() else inputs
        own += [(name, values) for values in _as_numbers(column, variable.levels)]
    rows = table.rows
    return Subset(
        "", sample.places, Columns.of(inputs, rows), Columns.of(outcomes, rows), np.ones(rows)
    )


def _as_numbers(column: Column, levels: list[str]) -> list[Array]:
    if not levels:
        numbers = column.as_numbers()
        return [np.full(len(column.values), np.nan) if numbers is None else numbers]
    places = column.positions(levels, unified=True)
    return [np.where(places == -1, np.nan, places == k) for k in range(len(levels))]


def _design(site: Site, rows: Rows, places: Array) -> Subset:
    preparation = site.family.preparation
    names = [feature.name for feature in preparation.features for _ in feature.inputs]
    outcomes = [
        (getattr(preparation, role, "") or role, values)
        for role, values in rows.outcomes.items()
        if role not in _NOT_SUMMED
    ]
    inputs = Columns(names, np.asarray(rows.features))
    return Subset("", places, inputs, Columns.of(outcomes, len(rows)), rows["weights"])


def parameters_of(site: Site, variables: list[Variable]) -> int:
    """The model's, or before there is one the fewest that it can have."""
    if site.job.purpose != FIT:
        return 0
    if site.job.preparation:
        return site.network.size + len(site.job.preparation.origins)
    roles = site.sample.roles.values()
    inputs = sum(max(len(v.levels) - 1, 1) for v in variables if v.position not in roles)
    widths = [inputs, *site.job.hidden, 1]
    return sum(a * b for a, b in zip(widths, widths[1:], strict=False)) + sum(site.job.hidden)


def counts_of(site: Site, least: int) -> dict[str, int]:
    """A run that changes the rows of one value sets them apart, whatever its design."""
    table, asked, counts = site.sample.source or site.sample.table, site.job.format, {}
    for code in codes.replacements(asked.na, asked.recode):
        here = code.site is None or codes.names_site(code.site, site.name)
        columns = [table.columns[p] for p in code.place_in(table.names) if p in table.columns]
        name = f" in {quoted(code.column)}" if code.column else ""
        counts[f"the code {code.text}{name}"] = sum(
            column.coded.get(code.old or "", 0)
            for column in columns
            if here and not _is_harmless(code, column, least)
        )
    return counts


def _is_harmless(code: codes.Replacement, column: Column, least: int) -> bool:
    """Levels may be merged, and a usual code for missing values may be named."""
    old, new = code.old or "", cells.number(code.new, ".")
    if column.words is not None or old in cells.MISSING_NUMBER:
        return True
    usual = oddities.is_usual_code(old) and not 0 <= float(old) < 999
    return usual or int(np.count_nonzero(column.values == new)) >= least + column.coded.get(old, 0)
