"""The columns whose sums a run would send, in every subset of rows that gets its own sums."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.families.family import Rows
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.queries.job import FIT
from sadmm_flwr.studies.queries.site import FOLDS, Site
from sadmm_flwr.studies.tables import cells, codes, oddities, spellings
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.groups import combinations, group_of_rows
from sadmm_flwr.studies.tables.table import Column

GROUP, TEST_ROWS, FOLD = "a group", "the set of test rows", "a fold of --l1 auto"
_NO_COLUMNS = ("turn", "strata", "cluster", "weights")  # they number the rows, or weigh the columns
_EVENT = "event"  # a partial likelihood is no sum over rows, so only the events' number adds up
_MOST_CELLS = 500  # of a term that is judged before the design is known
GROUP_SIZE = "size of the group"
_SIZE_POWERS = (-1.0, -0.5, 0.5)  # they stand for a group's weights at all variances tried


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
    modelled: Columns  # a model's inputs and outcomes, which are multiplied by each other
    described: Columns  # each is summed by itself
    weights: Array

    @classmethod
    def bare(cls, title: str, rows: Array, modelled: int = 0, described: int = 0) -> "Subset":
        """Rows alone. Their columns, if any, are all missing."""
        blank = [Columns([""] * k, np.full((len(rows), k), np.nan)) for k in (modelled, described)]
        return cls(title, rows, blank[0], blank[1], np.ones(len(rows)))

    def take(self, title: str, rows: Array) -> "Subset":
        modelled, described = self.modelled.take(rows), self.described.take(rows)
        return Subset(title, self.rows[rows], modelled, described, self.weights[rows])

    @property
    def columns(self) -> Columns:
        values = np.hstack([self.modelled.values, self.described.values]) + 0.0  # without a −0
        return Columns([*self.modelled.names, *self.described.names], values)

    @property
    def widths(self) -> list[int]:
        return [len(self.modelled.names), len(self.described.names)]


@dataclass
class Evidence:
    """Sites that judge together have the same subsets and columns, apart from `known`."""

    subsets: list[Subset]  # the first is the training rows
    parameters: int
    counts: dict[str, int]  # of the rows that a code sets apart, by its description
    earlier: list[Subset] = field(default_factory=list)  # of runs whose sums were pooled alike
    known: list[Subset] = field(default_factory=list)  # whose sums left this site unmasked
    ids: Array | None = None  # of the table's rows, if they form clusters, which then count as one

    @property
    def unit(self) -> str:
        return "row" if self.ids is None else "cluster"

    def clusters(self, rows: Array) -> Array | None:
        """Of the rows at these places. An earlier run may have read more of them."""
        if self.ids is None:
            return None
        return np.where(rows < len(self.ids), self.ids.take(rows, mode="clip"), rows)

    def count(self, rows: Array) -> int:
        """These rows, or the clusters that they are of."""
        return len(rows) if (ids := self.clusters(rows)) is None else len(np.unique(ids))

    def count_each(self, rows: Array, masks: Array) -> Array:
        """The same for each column of `masks`, which chooses among the rows."""
        if self.ids is None:
            return masks.sum(axis=0)
        return np.array([self.count(rows[mask]) for mask in masks.T], dtype=int)


def levels_by_cluster(site: Site) -> Summary:
    """The site's summary, in which a level counts the clusters that have it."""
    sample, summary = site.sample, site.summary
    if sample.ids is None:
        return summary
    columns, clusters = [], sample.clusters[~sample.held_out]
    for own in summary.columns:
        if own.counts:
            places = sample.table.columns[own.position].positions(list(own.counts))
            pairs = np.unique(np.c_[places[~sample.held_out], clusters], axis=0)
            found = np.bincount(pairs[pairs[:, 0] >= 0, 0], minlength=len(own.counts)).tolist()
            own = replace(own, counts=dict(zip(own.counts, found, strict=True)), present=sum(found))
        columns.append(own)
    return replace(summary, columns=columns)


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
        training = _design(site, site.training, sample.places[~held], site.training.outcomes)
    else:
        training = _variables(site, variables).take("", ~held)
    subsets = [training] + (_groups(site, variables, training) if job.purpose != FIT else [])
    if job.selection.holdout:
        subsets.append(replace(_test_rows(site, variables), title=TEST_ROWS))
        subsets.append(Subset.bare("the set of all rows", sample.places))
    if job.folds and job.preparation:
        folds = site.folds(0)
        subsets += [training.take(FOLD, folds == k) for k in range(FOLDS)]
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


def _test_rows(site: Site, variables: list[Variable]) -> Subset:
    """Without classes and events, since the scores hide rare ones themselves."""
    sample, preparation = site.sample, site.job.preparation
    if preparation:
        roles = () if preparation.labels else ("target",)
        return _design(site, site.held_out, sample.places[sample.held_out], roles)
    inputs = [own for own in variables if own.position not in sample.roles.values()]
    return _variables(site, inputs).take("", sample.held_out)


def _variables(site: Site, variables: list[Variable]) -> Subset:
    """With a formula's interactions, so that a rare cell is refused before any summary leaves."""
    table, formula = site.sample.table, site.job.selection.resolved
    coded = {v.position: _as_numbers(table.columns[v.position], v.levels) for v in variables}
    has_model = site.job.purpose == FIT and not site.awaits_statistics
    modelled, described = list[tuple[str, Array]](), list[tuple[str, Array]]()
    for place, columns in coded.items():
        own = modelled if has_model and place != site.sample.roles.get(_EVENT) else described
        own += [(table.names[place], values) for values in columns]
    if formula and has_model:
        for term in formula.terms:
            places = [len(formula.roles) + variable for variable in term]
            factors = [coded.get(place, []) for place in places]
            if len(term) > 1 and math.prod(map(len, factors)) <= _MOST_CELLS:
                name = ":".join(table.names[place] for place in places)
                modelled += [(name, np.prod(cell, axis=0)) for cell in product(*factors)]
    both = Columns.of(modelled, table.rows), Columns.of(described, table.rows)
    return Subset("", site.sample.places, *both, np.ones(table.rows))


def _as_numbers(column: Column, levels: list[str]) -> list[Array]:
    if not levels:
        numbers = column.as_numbers()
        return [np.full(len(column.values), np.nan) if numbers is None else numbers]
    places = column.positions(levels, unified=True)
    return [np.where(places == -1, np.nan, places == k) for k in range(len(levels))]


def _design(site: Site, rows: Rows, places: Array, roles: Collection[str]) -> Subset:
    preparation = site.family.preparation
    outcomes = [role for role in roles if role not in (*_NO_COLUMNS, _EVENT)]
    names = [feature.name for feature in preparation.features for _ in feature.inputs]
    names += [getattr(preparation, role, "") or role for role in outcomes]
    values = np.column_stack([rows.features, *(rows[role] for role in outcomes)])
    event = [(preparation.event or _EVENT, rows[_EVENT])] if _EVENT in roles else []
    modelled = Columns(names, values)
    if preparation.group and "cluster" in rows.outcomes:
        modelled = _with_group_terms(modelled, rows)
    return Subset("", places, modelled, Columns.of(event, len(rows)), rows["weights"])


def _with_group_terms(columns: Columns, rows: Rows) -> Columns:
    """A random intercept weighs what varies within a group apart, and a group by its size."""
    groups, weights = Groups(rows.clusters), rows["weights"]
    deviations = groups.deviations(columns.values.T, weights)
    deviations[np.abs(deviations) <= 1e-12 * np.abs(columns.values.T)] = 0  # a mean's rounding
    sizes = groups.sums(weights)[groups.codes, None] ** np.array(_SIZE_POWERS)
    names = [*columns.names, *columns.names, *[GROUP_SIZE] * len(_SIZE_POWERS)]
    return Columns(names, np.c_[columns.values, deviations.T, sizes])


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
