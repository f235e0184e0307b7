"""Holds the evidence against a site's rules.

It takes two passes of sums over the rows. A site that judges alone uses its own. Under masks they
are added up over all sites, so the counts and leverages are the pooled ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.disclosure.evidence import (
    FOLD,
    GROUP,
    TEST_ROWS,
    Columns,
    Evidence,
    Subset,
)
from sadmm_flwr.federation.site.disclosure.objections import Objection, Way
from sadmm_flwr.federation.site.disclosure.spans import PooledSpan, Span
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.studies.tables.cells import name_key

# The kinds of span.
_DESIGN, _SUBSETS, _DESCRIBED = "design", "subsets", "described"
_WITH_EARLIER, _BESIDE = "earlier", "beside"


def alone(evidence: Evidence, rules: Rules) -> Iterator[Objection]:
    """The objections of a site whose sums leave unmasked."""
    judgement = Judgement(evidence, first_pass(evidence))
    return judgement.objections(judgement.second_pass(), rules, masked=False)


def first_pass(evidence: Evidence) -> Sums:
    """The columns' means, the commonest values of the new ones, and what tells repeats."""
    sums = as_sums(counts=list(evidence.counts.values()), known=bool(evidence.known))
    for place, subset in enumerate([*evidence.subsets, *evidence.earlier]):
        values, weights = subset.columns.values, subset.weights
        # Sums with these arbitrary factors are equal only for equal columns.
        factors = np.cos(1.0 + subset.rows * 0.6180339887 * (1 + subset.rows % 7))
        sums |= as_sums(
            **{
                f"rows {place}": [evidence.count(subset.rows), factors.sum(), factors @ weights],
                f"present {place}": (~np.isnan(values)).sum(axis=0),
                f"total {place}": np.nansum(values, axis=0),
                f"signature {place}": [factors @ np.nan_to_num(own) for own in values.T],
            }
        )
        if place < len(evidence.subsets):
            sums[f"valued {place}"] = 1.0 * evidence.count_each(subset.rows, ~np.isnan(values))
            if (ids := evidence.clusters(subset.rows)) is not None:  # a large one has one vote too
                values = values[np.unique(ids, return_index=True)[1]]
            sums[f"votes {place}"] = np.array([_votes(own) for own in values.T]).reshape(-1, 64)
    return sums


def _votes(values: Array) -> Array:
    """For each bit of the median, plus or minus the rows that have this value.

    A value that nearly all rows share is the median at most sites, and so wins every bit.
    """
    if not (values := values[~np.isnan(values)]).size:
        return np.zeros(64)
    median = np.partition(values, values.size // 2)[values.size // 2, None]
    return (2.0 * np.unpackbits(median.view(np.uint8)) - 1) * (values == median).sum()


@dataclass
class Judgement:
    evidence: Evidence
    first: Sums  # the first pass, over all sites that judge together

    def second_pass(self) -> Sums:
        sums = {name: span.gram() for name, span in self._spans.items()}
        for place in range(len(self.evidence.subsets)):
            apart = self._apart(place)
            differences = self._differences[place]
            sums[f"apart {place}"] = np.array([apart, apart > 0], dtype=float)
            sums[f"differences {place}"] = np.array([differences, differences > 0], dtype=float)
        return sums

    def objections(self, second: Sums, rules: Rules, masked: bool) -> Iterator[Objection]:
        """A site objects only for its own rows."""
        yield from self._sizes(rules)
        hidden = masked and rules.require_masking
        for place in range(len(self.evidence.subsets)):
            yield from self._columns(place, second[f"apart {place}"], rules.min_count, hidden)
        for place in range(len(self.evidence.subsets)):
            pooled = second[f"differences {place}"]
            yield from self._row_sets(place, pooled, rules.min_count, hidden)
        last = self.evidence.subsets[-1]
        for name, span in self._spans.items():
            combined = PooledSpan(span, second[name])
            yield from _combinations(name, combined, last, rules.min_count, hidden)
        # These sums were this site's own, so no other site's rows cover for them.
        for subset in filter(self._lies_beside, self.evidence.known):
            span = self._beside(subset, _own_means(subset))
            yield from _combinations(_BESIDE, PooledSpan(span, span.gram()), last, rules.min_count)

    def _sizes(self, rules: Rules) -> Iterator[Objection]:
        evidence, rows, least = self.evidence, self.first["rows 0"][0], rules.min_count
        unit = evidence.unit
        if rows < rules.min_rows:
            yield Objection("min_rows", f"it needs {rules.min_rows} training {unit}s or more")
        if evidence.parameters > rules.max_parameters_per_row * rows + 1e-9:
            yield Objection(
                "max_parameters_per_row",
                f"it allows {rules.max_parameters_per_row:.3g} parameters for each training "
                f"{unit}, and {evidence.parameters:,} or more are too many",
                Way.SMALLER,
            )
        for (what, own), count in zip(evidence.counts.items(), self.first["counts"], strict=True):
            if own and count < least:
                yield Objection("min_count", f"{what} meets fewer than {least} rows", Way.OPTION)
        for place, subset in enumerate(evidence.subsets[1:], 1):
            if subset.rows.size and self.first[f"rows {place}"][0] < least:
                yield Objection(
                    "min_count", f"{subset.title} has fewer than {least} {unit}s", _way(subset)
                )

    def _apart(self, place: int) -> Array:
        """For each column, this site's rows that differ from the commonest value."""
        subset = self.evidence.subsets[place]
        values = subset.columns.values
        commonest = np.packbits(self.first[f"votes {place}"] > 0, axis=1).view(float).ravel()
        return self.evidence.count_each(subset.rows, (values != commonest) & ~np.isnan(values))

    def _columns(self, place: int, pooled: Array, least: int, hidden: bool) -> Iterator[Objection]:
        subset, present = self.evidence.subsets[place], self.first[f"valued {place}"]
        columns, (apart, sites) = subset.columns, pooled
        own, has_values = self._apart(place) > 0, ~np.isnan(columns.values).all(axis=0)
        where, way = f" in {subset.title}" * bool(place), _way(subset)
        if not place and any(own.title == TEST_ROWS for own in self.evidence.subsets):
            where = " once --holdout has taken the test rows"
        if (few := (own & (apart < least)) | (has_values & (present < least))).any():
            found = _chosen(columns.names, few)
            units = f"{least} {self.evidence.unit}s"
            text = f"a level or a value of {listed(found)} has fewer than {units}{where}"
            yield Objection("min_count", text, way, found)
        if hidden and (bare := own & (sites < FEWEST_SITES)).any():
            found = _chosen(columns.names, bare)
            text = (
                f"fewer than {FEWEST_SITES} sites contribute to a level or a value of "
                f"{listed(found)}{where}, so the masks would not hide its sums"
            )
            yield Objection("require_masking", text, way, found)

    @cached_property
    def _differences(self) -> list[Array]:
        """For each subset, by earlier subset: this site's rows that are in only one of the two.

        After these come, for each column, the rows that have a value of it in only one of them.
        The last earlier subset stands for the known ones, with the least of their differences.
        """
        evidence, found = self.evidence, []
        earlier, known = (
            list(map(_rows_by_column, own)) for own in (evidence.earlier, evidence.known)
        )
        for subset in evidence.subsets:
            own = _rows_by_column(subset)
            nothing = dict.fromkeys(own, np.zeros(0, dtype=int))
            nearest = np.min(
                [_differing(own, other, evidence) for other in (nothing, *known)], axis=0
            )
            found.append(
                np.array([*(_differing(own, other, evidence) for other in earlier), nearest])
            )
        return found

    def _row_sets(self, place: int, pooled: Array, least: int, hidden: bool) -> Iterator[Objection]:
        (rows, sites), own = pooled, self._differences[place] > 0
        # Rows that an earlier run had exactly, as one that was allowed, give nothing new away.
        own &= (rows > 0).all(axis=0)
        if (few := (own & (rows < least)).any(axis=0)).any():
            name = list(_rows_by_column(self.evidence.subsets[place]))[few.argmax()]
            which = f"its rows with a value of {quoted(name)}" if name else "its rows"
            text = f"{which} differ from an earlier run's by fewer than {least}"
            text += " clusters" * (self.evidence.ids is not None)
            yield Objection("min_count", f"{text}, which would give those away", Way.SAME_ROWS)
        if hidden and (own & (sites < FEWEST_SITES)).any():
            text = f"the run differs from an earlier run at fewer than {FEWEST_SITES} sites"
            yield Objection("require_masking", f"{text}, which would unmask them", Way.SAME_ROWS)

    @cached_property
    def _size(self) -> int:
        evidence = self.evidence
        subsets = [*evidence.subsets, *evidence.earlier, *evidence.known]
        return max(subset.rows.max(initial=-1) for subset in subsets) + 1

    def _means(self, place: int) -> Array:
        return self.first[f"total {place}"] / np.maximum(self.first[f"present {place}"], 1)

    @cached_property
    def _spans(self) -> dict[str, Span]:
        evidence, count = self.evidence, len(self.evidence.subsets)
        training, earlier = evidence.subsets[0], range(count, count + len(evidence.earlier))
        new, old = self._modelled(range(count)), self._modelled(earlier)
        everywhere, ones = np.arange(self._size), ("", np.ones(len(training.rows)))
        spans = {_DESIGN: self._span([], self._modelled(range(1)), everywhere)}
        if count > 1:
            spans[_SUBSETS] = self._span([], new, everywhere)
        described = _centred(training.described, self._means(0)[training.widths[0] :])
        for place, column in enumerate(described):
            spans[f"{_DESCRIBED} {place}"] = self._span([], [ones, column], training.rows)
        if old or self.first["known"]:
            both = self._span(old, new, everywhere)
            known = [_scattered(own, _own_means(own), self._size) for own in evidence.known]
            columns = [values for own in known for _, values in own]
            spans[_WITH_EARLIER] = both.beyond(np.array(columns).T) if columns else both
        seen = {self._signature(0, slice(None))}
        for place, subset in zip(earlier, evidence.earlier, strict=True):
            signature = self._signature(place, slice(None))
            if self._lies_beside(subset) and signature not in seen:
                seen.add(signature)
                spans[f"{_BESIDE} {place}"] = self._beside(subset, self._means(place))
        return spans

    def _signature(self, place: int, columns: slice) -> tuple[float, ...]:
        return (*self.first[f"rows {place}"], *self.first[f"signature {place}"][columns])

    def _modelled(self, places: range) -> list[tuple[str, Array]]:
        """The columns of these subsets, without those that several runs have in common."""
        subsets, found = [*self.evidence.subsets, *self.evidence.earlier], []
        seen: set[tuple[float, ...]] = set()
        for place in places:
            keys = [(k, *self._signature(place, slice(0))) for k in (0.0, 1.0)]
            keys += [
                (2.0, *self._signature(place, slice(k, k + 1)))
                for k in range(subsets[place].widths[0])
            ]
            columns = _scattered(subsets[place], self._means(place), self._size)
            found += [column for key, column in zip(keys, columns, strict=True) if key not in seen]
            seen.update(keys)
        return found

    def _lies_beside(self, other: Subset) -> bool:
        """A description can have more columns than rows, so it meets other runs one at a time."""
        describes = self.evidence.subsets[0].described.names or other.described.names
        return bool(describes and any(other.widths))

    def _beside(self, other: Subset, means: Array) -> Span:
        """On the rows that both runs have. A column that differs in one row gives that row away."""
        own = self.evidence.subsets[0]
        _, ours, theirs = np.intersect1d(own.rows, other.rows, True, return_indices=True)
        old = _centred(other.columns.take(theirs), means)
        new = _centred(own.columns.take(ours), self._means(0))
        return self._span([("", np.ones(len(ours))), *old], new, own.rows[ours])

    def _span(
        self, old: list[tuple[str, Array]], new: list[tuple[str, Array]], rows: Array
    ) -> Span:
        columns = Columns.of([*old, *new], len(rows))
        return Span(columns.values, columns.names, len(old), self.evidence.clusters(rows))


def _way(subset: Subset) -> Way:
    return {"": Way.COLUMN, GROUP: Way.GROUPS, FOLD: Way.FOLDS}.get(subset.title, Way.HOLDOUT)


def _rows_by_column(subset: Subset) -> dict[str, Array]:
    """The rows that have a value of each of the table's columns, and under "" all rows."""
    columns = subset.columns
    names, values = columns.names, columns.values
    places = {name_key(name): place for place, name in enumerate(names)}
    found = {name: subset.rows[~np.isnan(values[:, place])] for name, place in places.items()}
    return {"": subset.rows} | found


def _differing(own: dict[str, Array], other: dict[str, Array], evidence: Evidence) -> list[int]:
    """A column that the other lacks differs in all its rows."""
    whole = evidence.count(np.setxor1d(own[""], other[""], assume_unique=True))

    def count(name: str, rows: Array) -> int:
        if name not in other:
            return evidence.count(rows)
        if (rows.size, other[name].size) == (own[""].size, other[""].size):
            return whole
        return evidence.count(np.setxor1d(rows, other[name], assume_unique=True))

    return [count(name, rows) for name, rows in own.items()]


def _own_means(subset: Subset) -> Array:
    values = subset.columns.values
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _centred(columns: Columns, means: Array) -> list[tuple[str, Array]]:
    values = np.nan_to_num(columns.values - means[: len(columns.names)])
    values[np.abs(values) <= 1e-13 * np.abs(means[: len(columns.names)])] = 0  # a mean's rounding
    return list(zip(columns.names, values.T, strict=True))


def _scattered(subset: Subset, means: Array, size: int) -> list[tuple[str, Array]]:
    """The ones, the weights and the weighted columns, over all rows of the table."""
    weighted = [(name, own * subset.weights) for name, own in _centred(subset.modelled, means)]
    found = []
    for name, values in [("", np.ones(len(subset.rows))), ("", subset.weights), *weighted]:
        found.append((name, np.zeros(size)))
        found[-1][1][subset.rows] = values
    return found


def _chosen(names: list[str], mask: Array) -> list[str]:
    return list(dict.fromkeys(names[k] for k in np.flatnonzero(mask)))


def _combinations(
    name: str, span: PooledSpan, last: Subset, least: int, hidden: bool = False
) -> Iterator[Objection]:
    """`last` is the run's last subset, which tells what kind they are of."""
    earlier = name.split()[0] in (_WITH_EARLIER, _BESIDE)
    way = Way.SAME_ROWS if earlier else _way(last) if name == _SUBSETS else Way.COLUMN

    def subject(columns: list[str]) -> str:
        which = " and ".join(map(quoted, columns[:4])) or "the choice of rows or weights"
        if name == _SUBSETS:
            return f"among the test rows, in a fold or in a group, {which}"
        return f"beside an earlier run's sums, {which}" if earlier else which

    if least > 1 and (found := span.lone_row()) is not None:
        yield Objection("min_count", f"{subject(found)} would single out a {span.unit}", way, found)
    if least > 2 and not earlier and (found := span.lone_pair()) is not None:
        yield Objection(
            "min_count", f"{subject(found)} would single out two {span.unit}s", way, found
        )
    if hidden and (found := span.lone_site()) is not None:
        text = f"{subject(found)} would give this site's own sums away"
        yield Objection("require_masking", text, way, found)
