"""This module checks whether the sums that an analysis asks for would break a site's privacy rules.

It looks for rare values, for rows that a combination of columns singles out, and for small
differences from earlier analyses. That takes two passes of sums over the rows. A site normally uses
its own sums. Under secure aggregation they are added up over all sites, so that the counts and
leverages are those of all rows together.

An `index` here is that of a subset of the rows, such as the training rows or one fold. The present
analysis's subsets come first, and then earlier ones'.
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
    Evidence,
    Subset,
    SummedColumns,
)
from sadmm_flwr.federation.site.disclosure.objections import Objection, Remedy
from sadmm_flwr.federation.site.disclosure.spans import PooledSpan, Span
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.studies.tables.cells import name_key

# These name the sets of columns whose linear combinations are examined.
_DESIGN = "design"  # the modelled columns on the training rows
_SUBSETS = "subsets"  # the modelled columns on all of the job's subsets
_DESCRIBED = "described"  # one described column
_WITH_EARLIER = "earlier"  # the modelled columns of this job and of all earlier ones
_PAIRED = "beside"  # all columns of this job and of one earlier subset

NamedColumns = list[tuple[str, Array]]


def judge_alone(evidence: Evidence, rules: Rules) -> Iterator[Objection]:
    """Yield each way in which an analysis breaks a site's privacy rules, by its own rows alone.

    This is the check for sums that leave without secure aggregation. `evidence` has the rows and
    columns that would be summed.
    """
    judge = Judge(evidence, first_pass(evidence))
    return judge.objections(judge.second_pass(), rules, masked=False)


def first_pass(evidence: Evidence) -> Sums:
    """Return one site's sums for the first of the two passes of the privacy checks.

    They are taken over the rows and columns in `evidence`, which an analysis would use. Their total
    over the sites gives each column's mean and commonest value, and shows which columns are equal.
    """
    sums = as_sums(counts=list(evidence.changed_rows.values()), known=bool(evidence.unmasked))
    for index, subset in enumerate([*evidence.subsets, *evidence.earlier]):
        values = subset.columns.values
        has_value = ~np.isnan(values)
        # A sum with these arbitrary factors is a checksum: it is equal only for equal columns.
        factors = np.cos(1.0 + subset.rows * 0.6180339887 * (1 + subset.rows % 7))
        row_checksums = [factors.sum(), factors @ subset.weights]
        sums |= as_sums(
            **{
                f"rows {index}": [evidence.count(subset.rows), *row_checksums],
                f"present {index}": has_value.sum(axis=0),
                f"total {index}": np.nansum(values, axis=0),
                f"checksums {index}": [factors @ np.nan_to_num(column) for column in values.T],
            }
        )
        if index < len(evidence.subsets):
            sums[f"units {index}"] = 1.0 * evidence.count_each(subset.rows, has_value)
            clusters = evidence.clusters(subset.rows)
            if clusters is not None:  # Each cluster has one vote, however large it is.
                values = values[np.unique(clusters, return_index=True)[1]]
            votes = [_votes_for_commonest(column) for column in values.T]
            sums[f"votes {index}"] = np.array(votes).reshape(-1, 64)
    return sums


def _votes_for_commonest(values: Array) -> Array:
    """Return a site's votes on the 64 bits of a column's commonest value, to be added over sites.

    This finds that value from sums alone. The site votes +1 or −1 for each bit of its median, once
    for each row that has that value. A value that nearly all rows share is the median at most
    sites, and so wins every bit.
    """
    values = values[~np.isnan(values)]
    if not values.size:
        return np.zeros(64)
    median = np.partition(values, values.size // 2)[values.size // 2, None]
    return (2.0 * np.unpackbits(median.view(np.uint8)) - 1) * (values == median).sum()


@dataclass
class Judge:
    """A judge finds the ways in which an analysis would break one site's privacy rules.

    It starts from a first pass over the rows, which gave the columns' means and commonest values.
    `second_pass` computes further sums, and `objections` draws the conclusions from their total.
    """

    evidence: Evidence
    first: Sums  # the total of `first_pass` over all sites that judge together

    def second_pass(self) -> Sums:
        """Return this site's sums for the second of the two passes of the privacy checks.

        They are Gram matrices, from which leverages follow, and counts of the rows that lack a
        column's commonest value or that differ from an earlier analysis's rows. Beside each count
        stands whether it is above zero, so that the total over sites also counts the sites.
        """
        sums = {name: span.gram() for name, span in self._spans.items()}
        for index in range(len(self.evidence.subsets)):
            uncommon = self._uncommon_counts(index)
            differences = self._row_differences[index]
            sums[f"uncommon {index}"] = np.array([uncommon, uncommon > 0], dtype=float)
            sums[f"differences {index}"] = np.array([differences, differences > 0], dtype=float)
        return sums

    def objections(self, second: Sums, rules: Rules, masked: bool) -> Iterator[Objection]:
        """Yield each way in which the analysis would break this site's privacy `rules`.

        It looks for too few rows, rare values, nearly the same rows as an earlier analysis, and
        rows that a combination of columns singles out. `second` is the total of `second_pass` over
        the sites that check together, and `masked` says whether the run uses secure aggregation.
        """
        yield from self._size_objections(rules)
        min_count = rules.min_count
        hides_site = masked and rules.require_masking
        indices = range(len(self.evidence.subsets))
        for index in indices:
            pooled = second[f"uncommon {index}"]
            yield from self._rare_value_objections(index, pooled, min_count, hides_site)
        for index in indices:
            pooled = second[f"differences {index}"]
            yield from self._row_set_objections(index, pooled, min_count, hides_site)
        last = self.evidence.subsets[-1]
        for name, span in self._spans.items():
            pooled_span = PooledSpan(span, second[name])
            yield from _leverage_objections(name, pooled_span, last, min_count, hides_site)
        # These sums were this site's alone, so no other site's rows can hide anything in them.
        for subset in filter(self._needs_pairing, self.evidence.unmasked):
            span = self._paired_span(subset, _site_means(subset))
            yield from _leverage_objections(_PAIRED, PooledSpan(span, span.gram()), last, min_count)

    def _size_objections(self, rules: Rules) -> Iterator[Objection]:
        """Yield each breach of a site's privacy rules that comes from too few rows.

        They may be too few for training, for the model's parameters, or in a group, fold or test
        set. A replacement by `--na` or `--recode` may also change too few.
        """
        evidence = self.evidence
        unit = evidence.unit
        min_count = rules.min_count
        training_rows = self.first["rows 0"][0]
        if training_rows < rules.min_rows:
            yield Objection("min_rows", f"it needs {rules.min_rows} training {unit}s or more")
        if evidence.parameters > rules.max_parameters_per_row * training_rows + 1e-9:
            yield Objection(
                "max_parameters_per_row",
                f"it allows {rules.max_parameters_per_row:.3g} parameters for each training "
                f"{unit}, and {evidence.parameters:,} or more are too many",
                Remedy.SMALLER,
            )
        changed = zip(evidence.changed_rows.items(), self.first["counts"], strict=True)
        for (code, rows_here), pooled_rows in changed:
            if rows_here and pooled_rows < min_count:
                text = f"{code} meets fewer than {min_count} rows"
                yield Objection("min_count", text, Remedy.OPTION)
        for index, subset in enumerate(evidence.subsets[1:], 1):
            if subset.rows.size and self.first[f"rows {index}"][0] < min_count:
                text = f"{subset.title} has fewer than {min_count} {unit}s"
                yield Objection("min_count", text, _remedy_for(subset))

    def _uncommon_counts(self, index: int) -> Array:
        """Count, for each column, this site's rows whose value is not the column's commonest.

        A sum would expose those rows if they are few. `index` chooses the set of rows, with 0 for
        the training rows. Missing values are not counted.
        """
        subset = self.evidence.subsets[index]
        values = subset.columns.values
        commonest = np.packbits(self.first[f"votes {index}"] > 0, axis=1).view(float).ravel()
        return self.evidence.count_each(subset.rows, (values != commonest) & ~np.isnan(values))

    def _rare_value_objections(
        self, index: int, pooled: Array, min_count: int, hides_site: bool
    ) -> Iterator[Objection]:
        """Yield a privacy objection if a column's sum would expose fewer than `min_count` rows.

        That is so if only a few rows have a value, or differ from the commonest one. `index`
        chooses the set of rows. `pooled` has each column's numbers of differing rows and of sites
        with such rows. With `hides_site`, too few such sites are an objection too, since the total
        would show their own sums.
        """
        subset = self.evidence.subsets[index]
        columns = subset.columns
        uncommon, contributing_sites = pooled
        is_uncommon_here = self._uncommon_counts(index) > 0
        has_values_here = ~np.isnan(columns.values).all(axis=0)
        where = self._where(index)
        is_rare = is_uncommon_here & (uncommon < min_count)
        is_rare |= has_values_here & (self.first[f"units {index}"] < min_count)
        if names := _names_where(columns.names, is_rare):
            units = f"{min_count} {self.evidence.unit}s"
            text = f"a level or a value of {listed(names)} has fewer than {units}{where}"
            yield Objection("min_count", text, _remedy_for(subset), names)
        is_exposed = is_uncommon_here & (contributing_sites < FEWEST_SITES)
        if hides_site and (names := _names_where(columns.names, is_exposed)):
            text = (
                f"fewer than {FEWEST_SITES} sites contribute to a level or a value of "
                f"{listed(names)}{where}, so the masks would not hide its sums"
            )
            yield Objection("require_masking", text, _remedy_for(subset), names)

    def _where(self, index: int) -> str:
        """Return words for a refusal, such as " in a group", that name the set of rows `index`.

        For the training rows, whose index is 0, they are empty unless test rows were held out.
        """
        subsets = self.evidence.subsets
        if index:
            return f" in {subsets[index].title}"
        if any(subset.title == TEST_ROWS for subset in subsets):
            return " once --holdout has taken the test rows"
        return ""

    @cached_property
    def _row_differences(self) -> list[Array]:
        """Count the rows that are in only one of two sets: one of this analysis and an earlier one.

        If they are few, subtracting the two sums would reveal them. Each of this analysis's sets,
        such as its training rows, gets a matrix of counts. Column 0 compares all rows, and each
        other column the rows with a value in one variable. There is a matrix row for each set in
        `evidence.earlier`. A last one has the smallest counts against the empty set and the sets
        for which this site's own sums have been revealed.
        """
        evidence = self.evidence
        earlier = [_rows_by_column(subset) for subset in evidence.earlier]
        unmasked = [_rows_by_column(subset) for subset in evidence.unmasked]
        matrices = []
        for subset in evidence.subsets:
            rows = _rows_by_column(subset)
            no_rows = dict.fromkeys(rows, np.zeros(0, dtype=int))
            from_earlier = [_count_differing(rows, other, evidence) for other in earlier]
            from_rest = [_count_differing(rows, other, evidence) for other in (no_rows, *unmasked)]
            matrices.append(np.array([*from_earlier, np.min(from_rest, axis=0)]))
        return matrices

    def _row_set_objections(
        self, index: int, pooled: Array, min_count: int, hides_site: bool
    ) -> Iterator[Objection]:
        """Yield a privacy objection if the set of rows `index` nearly equals an earlier run's.

        Subtracting their sums would reveal the differing rows, so there must be none or at least
        `min_count`. `pooled` has the numbers of such rows, and of the sites that have them. With
        `hides_site`, a difference at only a few sites is an objection too.
        """
        rows, sites = pooled
        # Rows that an earlier job had exactly, as an allowed one may have, give nothing new away.
        differs_here = (self._row_differences[index] > 0) & (rows > 0).all(axis=0)
        is_close = (differs_here & (rows < min_count)).any(axis=0)
        if is_close.any():
            name = list(_rows_by_column(self.evidence.subsets[index]))[is_close.argmax()]
            which = f"its rows with a value of {quoted(name)}" if name else "its rows"
            text = f"{which} differ from an earlier run's by fewer than {min_count}"
            if self.evidence.cluster_ids is not None:
                text += " clusters"
            yield Objection("min_count", f"{text}, which would give those away", Remedy.SAME_ROWS)
        if hides_site and (differs_here & (sites < FEWEST_SITES)).any():
            text = f"the run differs from an earlier run at fewer than {FEWEST_SITES} sites"
            yield Objection("require_masking", f"{text}, which would unmask them", Remedy.SAME_ROWS)

    @cached_property
    def _table_length(self) -> int:
        """Return the number of the table's rows, up to the last that any analysis has used."""
        evidence = self.evidence
        subsets = [*evidence.subsets, *evidence.earlier, *evidence.unmasked]
        return max(subset.rows.max(initial=-1) for subset in subsets) + 1

    def _pooled_means(self, index: int) -> Array:
        """Return each column's mean in the set of rows `index`, where 0 is the training rows.

        Under secure aggregation the means are over all sites, and otherwise over this site.
        """
        return self.first[f"total {index}"] / np.maximum(self.first[f"present {index}"], 1)

    @cached_property
    def _spans(self) -> dict[str, Span]:
        """Return, by name, the sets of columns whose linear combinations must not single out a row.

        A combination that is zero outside one row would reveal that row from sums. One set has the
        model's columns, and each column that is summed by itself, as for a mean, is another.
        Further sets join this analysis's columns with earlier ones', since their sums could be
        combined.
        """
        evidence = self.evidence
        count = len(evidence.subsets)
        training = evidence.subsets[0]
        all_rows = np.arange(self._table_length)
        new = self._modelled_columns(range(count))
        old = self._modelled_columns(range(count, count + len(evidence.earlier)))
        spans = {_DESIGN: self._span([], self._modelled_columns(range(1)), all_rows)}
        if count > 1:
            spans[_SUBSETS] = self._span([], new, all_rows)
        ones = ("", np.ones(len(training.rows)))
        described = _centred(training.described, self._pooled_means(0)[training.widths[0] :])
        for number, column in enumerate(described):
            spans[f"{_DESCRIBED} {number}"] = self._span([], [ones, column], training.rows)
        if old or self.first["known"]:
            spans[_WITH_EARLIER] = self._without_unmasked(self._span(old, new, all_rows))
        return spans | self._paired_spans()

    def _without_unmasked(self, span: Span) -> Span:
        """Return what the columns in `span` would newly reveal of this site, for a privacy check.

        Earlier analyses without secure aggregation gave the coordinator this site's own sums of
        some columns, which it could subtract. The result is the residuals of a regression on those.
        """
        columns = [
            values
            for subset in self.evidence.unmasked
            for _, values in _over_whole_table(subset, _site_means(subset), self._table_length)
        ]
        return span.orthogonal_to(np.array(columns).T) if columns else span

    def _paired_spans(self) -> dict[str, Span]:
        """Return, by name, sets that each join this analysis's columns with one earlier analysis's.

        The privacy checks search each for a row that the two analyses together would reveal. Models
        are checked all at once elsewhere, so a set is made only if one of the two sums columns one
        by one, as `describe` does. Repeats of the same rows and columns are skipped.
        """
        spans = {}
        seen = {self._checksums(0, slice(None))}
        for index, subset in enumerate(self.evidence.earlier, len(self.evidence.subsets)):
            checksums = self._checksums(index, slice(None))
            if self._needs_pairing(subset) and checksums not in seen:
                seen.add(checksums)
                spans[f"{_PAIRED} {index}"] = self._paired_span(subset, self._pooled_means(index))
        return spans

    def _checksums(self, index: int, columns: slice) -> tuple[float, ...]:
        """Return numbers that identify the set of rows `index`, its weights, and some `columns`.

        Equal numbers show that two analyses sum the same thing, so that it is checked only once.
        """
        return (*self.first[f"rows {index}"], *self.first[f"checksums {index}"][columns])

    def _modelled_columns(self, indices: range) -> NamedColumns:
        """Return the model's columns in the sets of rows `indices`, without repeats, with names.

        Each is centred, weighted and as long as the table, with 0 outside its set, so that
        different sets can be checked together. Each set also gives a column of ones and one of its
        weights.
        """
        subsets = [*self.evidence.subsets, *self.evidence.earlier]
        distinct: NamedColumns = []
        seen: set[tuple[object, ...]] = set()
        for index in indices:
            subset = subsets[index]
            keys = [(kind, *self._checksums(index, slice(0))) for kind in ("ones", "weights")]
            for k in range(subset.widths[0]):
                keys.append(("column", *self._checksums(index, slice(k, k + 1))))
            columns = _over_whole_table(subset, self._pooled_means(index), self._table_length)
            distinct += [each for key, each in zip(keys, columns, strict=True) if key not in seen]
            seen.update(keys)
        return distinct

    def _needs_pairing(self, other: Subset) -> bool:
        """Return whether this analysis and an earlier one, `other`, are checked as a separate pair.

        The check looks for a row that their sums together would reveal. All analyses' model columns
        share one such check. Columns that are summed one by one, as by `describe`, stay out of it,
        since so many columns would single out every row. If either analysis has those, it is true.
        """
        describes = self.evidence.subsets[0].described.names or other.described.names
        return bool(describes and any(other.widths))

    def _paired_span(self, other: Subset, means: Array) -> Span:
        """Return this analysis's columns beside an earlier one's, on the rows that both have.

        Two columns that differ in only one of those rows would give that row away. `other` has the
        earlier rows and columns, and `means` centres those.
        """
        training = self.evidence.subsets[0]
        _, ours, theirs = np.intersect1d(training.rows, other.rows, True, return_indices=True)
        old = _centred(other.columns.take(theirs), means)
        new = _centred(training.columns.take(ours), self._pooled_means(0))
        return self._span([("", np.ones(len(ours))), *old], new, training.rows[ours])

    def _span(self, old: NamedColumns, new: NamedColumns, rows: Array) -> Span:
        """Join earlier analyses' columns `old` and this one's `new`, for a check of leverages.

        `rows` are the indices in the site's table of the rows that the columns cover.
        """
        columns = SummedColumns.from_pairs([*old, *new], len(rows))
        return Span(columns.values, columns.names, len(old), self.evidence.clusters(rows))


def _remedy_for(subset: Subset) -> Remedy:
    """Return the advice for an analyst whose run a site refuses because of this set of rows.

    It depends on whether they are the training rows, a group, a fold or the test rows.
    """
    remedies = {"": Remedy.COLUMN, GROUP: Remedy.GROUPS, FOLD: Remedy.FOLDS}
    return remedies.get(subset.title, Remedy.HOLDOUT)


def _rows_by_column(subset: Subset) -> dict[str, Array]:
    """Return, by column name, the indices of the rows in `subset` that have a value in that column.

    The key "" has all of its rows.
    """
    columns = subset.columns
    positions = {name_key(name): position for position, name in enumerate(columns.names)}
    with_values = {
        name: subset.rows[~np.isnan(columns.values[:, position])]
        for name, position in positions.items()
    }
    return {"": subset.rows} | with_values


def _count_differing(
    ours: dict[str, Array], theirs: dict[str, Array], evidence: Evidence
) -> list[int]:
    """Count, for each of our columns, the rows that have a value in just one of two sets of rows.

    If they are few, the difference of the two sums reveals them. `ours` and `theirs` map a column's
    name to the indices of its rows with a value, and "" to all rows. A column that `theirs` lacks
    differs in all of its rows.
    """
    in_all = evidence.count(np.setxor1d(ours[""], theirs[""], assume_unique=True))

    def count(name: str, rows: Array) -> int:
        if name not in theirs:
            return evidence.count(rows)
        if (rows.size, theirs[name].size) == (ours[""].size, theirs[""].size):
            return in_all
        return evidence.count(np.setxor1d(rows, theirs[name], assume_unique=True))

    return [count(name, rows) for name, rows in ours.items()]


def _site_means(subset: Subset) -> Array:
    """Return the mean of each column over this site's rows in `subset`, ignoring missing values."""
    values = subset.columns.values
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _centred(columns: SummedColumns, means: Array) -> NamedColumns:
    """Return the columns with their means subtracted, and with 0 for a missing value."""
    means = means[: len(columns.names)]
    values = np.nan_to_num(columns.values - means)
    values[np.abs(values) <= 1e-13 * np.abs(means)] = 0  # That is only the mean's rounding.
    return list(zip(columns.names, values.T, strict=True))


def _over_whole_table(subset: Subset, means: Array, length: int) -> NamedColumns:
    """Return a model's named columns on the rows of `subset`, padded with 0 to the whole table.

    The privacy checks can thus combine columns from different sets of rows. The first two are ones
    and the rows' weights, whose sums a fit reveals too. The model's columns follow, centred on
    `means` and weighted. `length` is the table's number of rows.
    """
    weighted = [(name, each * subset.weights) for name, each in _centred(subset.modelled, means)]
    columns = []
    for name, values in [("", np.ones(len(subset.rows))), ("", subset.weights), *weighted]:
        column = np.zeros(length)
        column[subset.rows] = values
        columns.append((name, column))
    return columns


def _names_where(names: list[str], mask: Array) -> list[str]:
    """Return the names for which `mask` is true, each once."""
    return list(dict.fromkeys(names[k] for k in np.flatnonzero(mask)))


def _leverage_objections(
    name: str, span: PooledSpan, last: Subset, min_count: int, hides_site: bool = False
) -> Iterator[Objection]:
    """Yield a privacy objection if a linear combination of columns singles out one or two rows.

    Sums of those columns would reveal such rows. `min_count` decides whether one row or two is too
    few. With `hides_site`, singling out this site is an objection too. `name` says which set of
    columns `span` is, and `last` is the analysis's last set of rows, such as a fold or a group.
    Both help to choose the wording and the advice.
    """
    involves_earlier = name.split()[0] in (_WITH_EARLIER, _PAIRED)
    if involves_earlier:
        remedy, setting = Remedy.SAME_ROWS, "beside an earlier run's sums, "
    elif name == _SUBSETS:
        remedy, setting = _remedy_for(last), "among the test rows, in a fold or in a group, "
    else:
        remedy, setting = Remedy.COLUMN, ""

    def objection(rule: str, columns: list[str], harm: str) -> Objection:
        subject = " and ".join(map(quoted, columns[:4])) or "the choice of rows or weights"
        return Objection(rule, f"{setting}{subject} would {harm}", remedy, columns)

    if min_count > 1 and (columns := span.singles_out_one()) is not None:
        yield objection("min_count", columns, f"single out a {span.unit}")
    if min_count > 2 and not involves_earlier and (columns := span.singles_out_two()) is not None:
        yield objection("min_count", columns, f"single out two {span.unit}s")
    if hides_site and (columns := span.singles_out_site()) is not None:
        yield objection("require_masking", columns, "give this site's own sums away")
