"""Merges the sites' summaries into the preparation that the pooled table would give."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.design.preparation import ROLES, Feature, Preparation
from sadmm_flwr.studies.tables.design.summary import ColumnSummary, Summary, refuse_id
from sadmm_flwr.studies.tables.formula import design, frame, levels
from sadmm_flwr.studies.tables.formula.tree import Formula, Variable
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES, MOST_INPUTS

BySite = dict[str, ColumnSummary]


@dataclass
class Pooled:
    """The sites' summaries side by side. What the user should know is added to `notes`."""

    reference: Summary  # whose names and order count
    columns: dict[str, BySite]
    separate: bool  # the sites have files of their own, which may be coded differently
    notes: list[str]
    formula: Formula | None = None  # whose model frame the columns are

    @classmethod
    def of(
        cls, summaries: dict[str, Summary], notes: list[str], formula: Formula | None = None
    ) -> "Pooled":
        separate = not all(summary.shares_file for summary in summaries.values())
        return cls(*align(summaries, notes), separate, notes, formula)

    def with_role(self, role: str) -> list[str]:
        return [n for n, own in self.columns.items() if next(iter(own.values())).role == role]

    def preparation(self, task: str, references: bool) -> Preparation:
        """With `references`, each category's first level gets no indicator.

        The family of `task` fills in the target's labels or scale.
        """
        roles: dict[str, Any] = {role: name for role in ROLES for name in self.with_role(role)}
        if self.formula:
            roles["formula"] = formula = self._with_levels(self.formula)
            # A model without terms has one input without a name, which is always 0.
            features = [Feature(column.name, [0.0], [1.0]) for column in design.lay_out(formula)]
            features = features or [Feature("", [0.0], [math.inf])]
        else:
            features = [self._feature(name, references) for name in self.with_role("input")]
        names, named = self.reference.names, self.reference.named
        preparation = Preparation(names, named, features, task=task, **roles)
        preparation.unified = preparation.days = True
        if (count := len(preparation.inputs)) > MOST_INPUTS:
            raise InputError(
                f"the columns expand to {count:,} inputs; the limit is {MOST_INPUTS:,}"
            )
        return preparation

    def _with_levels(self, formula: Formula) -> Formula:
        variables: list[Variable] = []
        for name, variable in zip(frame.input_names(formula), formula.variables, strict=True):
            if any(column.counts for column in self.columns[name].values()):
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

    def present(self, name: str) -> int:
        return sum(column.present for column in self.columns[name].values())

    def is_ordered(self, name: str) -> bool:
        """Whether a table or a formula declares the order of its levels."""
        return any(column.order for column in self.columns[name].values())

    def moments(self, name: str) -> tuple[float, float]:
        """The pooled mean and sample standard deviation; zero for a constant column."""
        columns, count = self.columns[name].values(), self.present(name)
        mean = math.fsum(column.present * column.mean for column in columns) / max(count, 1)
        squares = math.fsum(c.squares + c.present * (c.mean - mean) ** 2 for c in columns)
        deviation = math.sqrt(squares / max(count - 1, 1))
        return mean, deviation if deviation > 1e-13 * abs(mean) else 0.0

    def counts(self, name: str) -> dict[str, int]:
        """Of each category, in one spelling and in order."""
        by_site, notes = self.columns[name], self.notes
        chosen = spellings.unify([column.counts or {} for column in by_site.values()])
        unified: dict[str, dict[str, int]] = {site: Counter() for site in by_site}
        counts: Counter[str] = Counter()
        for site, column in by_site.items():
            for word, count in (column.counts or {}).items():
                unified[site][chosen[word]] += count
            counts.update(unified[site])
        if len(counts) > MOST_CATEGORIES:
            raise InputError(
                f"column {quoted(name)} has {len(counts)} categories over all sites, and the "
                f"limit is {MOST_CATEGORIES}; leave it out with --ignore"
            )
        refuse_id(quoted(name), len(counts), counts.total(), "over all sites")
        if merged := [f"{quoted(a)} as {quoted(b)}" for a, b in chosen.items() if a != b]:
            notes.append(
                f"in {quoted(name)}, one meaning has several spellings; "
                f"read {', '.join(merged[:8])}"
            )
        cases = Counter(word.casefold() for word in counts)
        if alike := sorted(word for word in counts if cases[word.casefold()] > 1):
            notes.append(
                f"in {quoted(name)}, {listed(alike)} differ only in case and are kept apart"
            )
        # Sites that were cut from one file differ by design, but their words may still be misspelt.
        compared = unified if self.separate else {"the table": dict(counts)}
        is_target = name in self.with_role("target")
        slots = frame.slots(self.formula) if self.formula else []
        expression = next((slot.expression for slot in slots if slot.name == name), None)
        named_here = expression is not None and expression.operation == "cut"
        if not (alike or named_here) and (
            warning := spellings.disagreement(name, compared, is_target)
        ):
            notes.append(warning)
        order = level_order(name, by_site, counts, chosen, notes)
        if expression is not None:
            order = levels.arranged(expression, order, order * self.is_ordered(name))
        if untrained := [word for word in order if not counts[word]]:
            cause = f"only test rows have {listed(untrained)} in {quoted(name)}"
            if is_target:
                raise InputError(f"{cause}; choose another --seed, or a smaller --holdout")
            notes.append(f"{cause}, so the model has no effect for that")
        return {word: counts[word] for word in sorted(order, key=untrained.__contains__)}

    def _feature(self, name: str, reference: bool) -> Feature:
        columns = self.columns[name].values()
        if missing := sum(column.missing for column in columns):
            self.notes.append(f"{missing} missing values in {quoted(name)} took the pooled mean")
        if any(column.counts for column in columns):
            feature = Feature.of_counts(name, self.counts(name), reference)
        else:
            mean, deviation = self.moments(name)
            binary = all(column.binary or not column.present for column in columns)
            feature = Feature(name, [mean], [deviation], binary=binary)
        if not any(feature.scales):
            self.notes.append(f"column {quoted(name)} is constant or empty, and has no effect")
        # Dividing by infinity makes a constant input exactly zero, whatever its later values.
        feature.scales = [scale or math.inf for scale in feature.scales]
        return feature


def level_order(
    name: str, by_site: BySite, words: Collection[str], chosen: dict[str, str], notes: list[str]
) -> list[str]:
    """As the sites' tables declare it, or by number or alphabet. `chosen` unifies spellings."""
    declared = {
        site: [chosen.get(word, word) for word in column.order]
        for site, column in by_site.items()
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


def align(summaries: dict[str, Summary], notes: list[str]) -> tuple[Summary, dict[str, BySite]]:
    """The summary whose names and order count, and each of its columns at every site."""
    reference = next((s for s in summaries.values() if s.named), next(iter(summaries.values())))
    columns: dict[str, BySite] = {reference.names[c.position]: {} for c in reference.columns}
    keys = {cells.name_key(name): name for name in columns}
    first = quoted(next(site for site, summary in summaries.items() if summary is reference))
    for site, summary in summaries.items():
        names = summary.names
        if not summary.named:
            if len(names) != len(reference.names):
                raise InputError(
                    f"{quoted(site)} has {len(names)} columns, and {first} {len(reference.names)}"
                )
            names = reference.names
            if reference.named:
                notes.append(
                    f"{quoted(site)} has no header; its columns are taken in {first}'s order"
                )
        own = {cells.name_key(names[column.position]): column for column in summary.columns}
        if lacking := [name for key, name in keys.items() if key not in own]:
            raise InputError(
                f"{quoted(site)} lacks the column(s) {listed(lacking)} of {first}; "
                "--ignore leaves them out"
            )
        if extra := [names[column.position] for key, column in own.items() if key not in keys]:
            raise InputError(
                f"{first} lacks the column(s) {listed(extra)} of {quoted(site)}; "
                "--ignore leaves them out"
            )
        target = None if summary.target is None else keys[cells.name_key(names[summary.target])]
        if reference.target is not None and target != reference.names[reference.target]:
            raise InputError(
                f"the target's position is another column at {quoted(site)}; give its name"
            )
        for key, column in own.items():
            columns[keys[key]][site] = column
    return reference, {name: _settled(name, by_site) for name, by_site in columns.items()}


def _settled(name: str, by_site: BySite) -> BySite:
    """Make a column all numbers or all words, where the sites' mixture can mean one thing only."""
    numeric = [site for site, c in by_site.items() if c.numeric and (c.present or c.binary)]
    texts = {site: c for site, c in by_site.items() if not c.numeric and c.counts}
    if not (numeric and texts):
        return by_site
    words = {word.lower() for column in texts.values() for word in column.counts or ()}
    if words <= cells.MISSING_NUMBER and by_site[numeric[0]].role == "input":
        blank = {
            s: ColumnSummary(c.position, 0, c.present + c.missing, True) for s, c in texts.items()
        }
        return by_site | blank
    truths = all(by_site[site].binary for site in numeric) and words & cells.TRUTHS.keys()
    if not (truths and spellings.are_truths({*words, "0", "1"})) and not all(
        by_site[s].counts for s in numeric
    ):
        raise InputError(
            f"column {quoted(name)} holds numbers at {quoted(numeric[0])} and text at "
            f"{quoted(next(iter(texts)))}; make them agree with --recode SITE:COLUMN:OLD=NEW, or "
            "name the texts in --na; if the numbers are categories, use --categorical"
        )
    return {site: replace(c, numeric=False, counts=c.levels()) for site, c in by_site.items()}
