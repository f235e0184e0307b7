"""Combines the sites' counts and means into one way of encoding and scaling all their tables.

The categories, means and scales are those that one table of all sites' rows would give.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import spellings
from sadmm_flwr.studies.tables.design.alignment import ColumnAtSites, align
from sadmm_flwr.studies.tables.design.preparation import ROLES, Feature, Preparation
from sadmm_flwr.studies.tables.design.summary import Summary, refuse_id
from sadmm_flwr.studies.tables.formula import design, frame, levels
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, FormulaVariable
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES, MOST_INPUTS

# A standard deviation below this share of the mean is rounding error, so the column is constant.
ROUNDING_ERROR = 1e-13


@dataclass
class PooledSummaries:
    """Gives the means, counts and categories of all sites' rows together, from their summaries.

    Its methods append to `notes` whatever the user should be told, such as that two spellings of a
    category were merged.
    """

    reference: Summary  # the site whose names and order of columns are used
    columns: dict[str, ColumnAtSites]
    separate: bool  # whether the sites have files of their own, which may be coded differently
    notes: list[str]
    formula: Formula | None = None  # the typed formula whose model frame was summarised

    @classmethod
    def of(
        cls, summaries: dict[str, Summary], notes: list[str], formula: Formula | None = None
    ) -> "PooledSummaries":
        """Combine the sites' summaries of their tables, matching the columns by name or position.

        Raises an `InputError` if the sites do not have the same columns.
        """
        reference, columns = align(summaries, notes)
        separate = not all(summary.shares_file for summary in summaries.values())
        return cls(reference, columns, separate, notes, formula)

    def with_role(self, role: str) -> list[str]:
        """Return the names of the columns whose role is `role`, such as "target" or "input"."""
        return [name for name in self.columns if self._role_of(name) == role]

    def _role_of(self, name: str) -> str:
        return next(iter(self.columns[name].values())).role

    def preparation(self, task: str, references: bool) -> Preparation:
        """Return the instructions by which every site turns its table into the model's inputs.

        They hold each predictor's categories, mean and scale over all sites. With `references`, the
        first level of every category is a baseline without a dummy. Two things are left for the
        caller to fill in: the means and scales of a formula's columns, and the target's classes or
        scale, which depend on the kind of model, `task`.
        """
        roles: dict[str, Any] = {role: name for role in ROLES for name in self.with_role(role)}
        formula = self.formula and self._with_levels(self.formula)
        if formula:
            features = [Feature(column.name, [0.0], [1.0]) for column in design.lay_out(formula)]
        else:
            features = [self._feature(name, references) for name in self.with_role("input")]
        if (count := sum(len(feature.means) for feature in features)) > MOST_INPUTS:
            raise InputError(
                f"the columns expand to {count:,} inputs; the limit is {MOST_INPUTS:,}"
            )
        return Preparation(
            self.reference.names,
            self.reference.named,
            features or [Feature.blank()],
            task=task,
            unified=True,
            days=True,
            formula=formula,
            **roles,
        )

    def _with_levels(self, formula: Formula) -> Formula:
        """Return the formula with each categorical variable's levels over all sites filled in.

        Raises an `InputError` if such a variable has only one level, or a spline has invalid knots.
        """
        variables: list[FormulaVariable] = []
        for name, variable in zip(frame.input_names(formula), formula.variables, strict=True):
            if self._is_categorical(name):
                variable = replace(variable, levels=tuple(self.counts(name)))
            if variable.levels and len(variable.levels) < 2:
                raise InputError(
                    f"{quoted(name)} is {quoted(variable.levels[0])} in every row that is used, so "
                    "it can have no effect; take it out of the formula"
                )
            if variable.expression.operation == "ns":
                design.spline_knots(variable.expression)
            variables.append(variable)
        return replace(formula, variables=tuple(variables))

    def _feature(self, name: str, reference: bool) -> Feature:
        """Return the means and scales, over all sites, that standardise the predictor `name`.

        A categorical column has them for each dummy, and with `reference` its first level has no
        dummy. The user gets a note if the column has missing values or is constant.
        """
        columns = self.columns[name].values()
        if missing := sum(column.missing for column in columns):
            self.notes.append(f"{missing} missing values in {quoted(name)} took the pooled mean")
        if self._is_categorical(name):
            feature = Feature.of_counts(name, self.counts(name), reference)
        else:
            mean, standard_deviation = self.moments(name)
            binary = all(column.binary or not column.present for column in columns)
            feature = Feature(name, [mean], [standard_deviation], binary=binary)
        if not any(feature.scales):
            self.notes.append(f"column {quoted(name)} is constant or empty, and has no effect")
        # Dividing by infinity makes a constant input exactly zero, whatever its later values.
        feature.scales = [scale or math.inf for scale in feature.scales]
        return feature

    def _is_categorical(self, name: str) -> bool:
        return any(column.counts for column in self.columns[name].values())

    def present(self, name: str) -> int:
        """Return the number of training rows, over all sites, that have a value in a column."""
        return sum(column.present for column in self.columns[name].values())

    def is_ordered(self, name: str) -> bool:
        """Return whether a table or the formula declares the order of a column's levels."""
        return any(column.order for column in self.columns[name].values())

    def moments(self, name: str) -> tuple[float, float]:
        """Return a column's mean and sample standard deviation over all sites' training rows.

        A standard deviation that is mere rounding error is returned as 0.
        """
        columns = self.columns[name].values()
        count = self.present(name)
        mean = math.fsum(column.present * column.mean for column in columns) / max(count, 1)
        squares = math.fsum(c.squares + c.present * (c.mean - mean) ** 2 for c in columns)
        standard_deviation = math.sqrt(squares / max(count - 1, 1))
        return mean, standard_deviation if standard_deviation > ROUNDING_ERROR * abs(mean) else 0.0

    def counts(self, name: str) -> dict[str, int]:
        """Return the number of training rows in each level of a column, over all sites.

        Spellings such as Low and LOW are merged, and the levels come in the model's order, with the
        baseline first. Raises an `InputError` if there are too many levels.
        """
        at_sites = self.columns[name]
        spelling = spellings.common_spellings([column.counts or {} for column in at_sites.values()])
        counts_by_site: dict[str, dict[str, int]] = {site: Counter() for site in at_sites}
        counts: Counter[str] = Counter()
        for site, column in at_sites.items():
            for word, count in (column.counts or {}).items():
                counts_by_site[site][spelling[word]] += count
            counts.update(counts_by_site[site])
        if len(counts) > MOST_CATEGORIES:
            raise InputError(
                f"column {quoted(name)} has {len(counts)} categories over all sites, and the "
                f"limit is {MOST_CATEGORIES}; leave it out with --ignore"
            )
        refuse_id(quoted(name), len(counts), counts.total(), "over all sites")
        # Sites that were cut from one file differ by design, but their words may still be misspelt.
        compared = counts_by_site if self.separate else {"the table": dict(counts)}
        self._note_spellings(name, spelling, compared)
        return {level: counts[level] for level in self._ordered_levels(name, counts, spelling)}

    def _expression_of(self, name: str) -> Expression | None:
        """Return the formula's expression, such as `log(age)`, that gives the variable `name`.

        Returns None if the model has no formula, or no such variable.
        """
        slots = frame.slots(self.formula) if self.formula else []
        return next((slot.expression for slot in slots if slot.name == name), None)

    def _note_spellings(
        self, name: str, spelling: dict[str, str], counts_by_site: dict[str, dict[str, int]]
    ) -> None:
        """Add notes for the user on how the categories of the column `name` are spelt.

        They say which spellings were merged (`spelling` maps each to the one that is kept), and
        warn if the sites seem to use different names for the same category.
        """
        merged = [f"{quoted(a)} as {quoted(b)}" for a, b in spelling.items() if a != b]
        if merged:
            self.notes.append(
                f"in {quoted(name)}, one meaning has several spellings; "
                f"read {', '.join(merged[:8])}"
            )
        words = set(spelling.values())
        cases = Counter(word.casefold() for word in words)
        if alike := sorted(word for word in words if cases[word.casefold()] > 1):
            self.notes.append(
                f"in {quoted(name)}, {listed(alike)} differ only in case and are kept apart"
            )
            return
        expression = self._expression_of(name)
        if expression is not None and expression.operation == "cut":
            return  # The formula names these levels, so the sites cannot differ in their codes.
        is_target = self._role_of(name) == "target"
        if warning := spellings.coding_warning(name, counts_by_site, is_target):
            self.notes.append(warning)

    def _ordered_levels(
        self, name: str, counts: Counter[str], spelling: dict[str, str]
    ) -> list[str]:
        """Return a categorical column's levels in the model's order, with the baseline first.

        The order is the one that the formula or the files declare, and otherwise sorted. Levels
        that only test rows have come last, with a note; in the target they raise an `InputError`.
        """
        order = level_order(name, self.columns[name], counts, spelling, self.notes)
        if (expression := self._expression_of(name)) is not None:
            order = levels.arranged(expression, order, order if self.is_ordered(name) else ())
        untrained = [level for level in order if not counts[level]]
        if untrained:
            cause = f"only test rows have {listed(untrained)} in {quoted(name)}"
            if self._role_of(name) == "target":
                raise InputError(f"{cause}; choose another --seed, or a smaller --holdout")
            self.notes.append(f"{cause}, so the model has no effect for that")
        return [level for level in order if counts[level]] + untrained


def level_order(
    name: str,
    at_sites: ColumnAtSites,
    words: Collection[str],
    spelling: dict[str, str],
    notes: list[str],
) -> list[str]:
    """Return the levels `words` of a column in the order that the sites' tables declare.

    Levels without a declared order are sorted by number or by alphabet. `spelling` maps each
    site's word to the spelling in `words`. If the sites' orders conflict, the first site's is used
    and `notes` says so.
    """
    declared = {
        site: [spelling.get(word, word) for word in column.order]
        for site, column in at_sites.items()
        if column.order
    }
    if (order := spellings.merged_order(words, list(declared.values()))) is not None:
        return order
    site, first = next(iter(declared.items()))
    notes.append(
        f"the sites declare the levels of {quoted(name)} in different orders; that of "
        f"{quoted(site)} counts"
    )
    return spellings.merged_order(words, [first]) or []
