"""Merges the sites' summaries into the preparation that the pooled table would give."""

import math
from collections import Counter

from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.options import MOST_CATEGORIES, MOST_INPUTS
from sadmm_flwr.tables.preparation import Feature, Preparation
from sadmm_flwr.tables.summary import MOST_NUMERIC_CLASSES, ColumnSummary, Summary, refuse_id
from sadmm_flwr.text import listed, quoted

BySite = dict[str, ColumnSummary]


def pool(summaries: dict[str, Summary], task: str, notes: list[str]) -> Preparation:
    """`summaries` is by site. What the user should know is added to `notes`."""
    reference = next((s for s in summaries.values() if s.named), next(iter(summaries.values())))
    columns = _align(summaries, reference, notes)
    target = reference.names[reference.target]
    targets = columns.pop(target)
    features = [_feature(name, by_site, notes) for name, by_site in columns.items()]
    preparation = Preparation(reference.names, reference.named, features, target)
    if (count := len(preparation.inputs)) > MOST_INPUTS:
        raise InputError(f"the columns expand to {count:,} inputs; the limit is {MOST_INPUTS:,}")
    preparation.labels = _labels(target, targets, task, notes)
    if preparation.labels is None:
        preparation.target_mean, deviation = _moments(targets)
        if not deviation:
            raise InputError(f"the target {quoted(target)} is constant")
        preparation.target_scale = deviation
    return preparation


def _align(
    summaries: dict[str, Summary], reference: Summary, notes: list[str]
) -> dict[str, BySite]:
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
            raise InputError(f"{quoted(site)} lacks the column(s) {listed(lacking)} of {first}")
        if extra := [names[column.position] for key, column in own.items() if key not in keys]:
            raise InputError(f"{first} lacks the column(s) {listed(extra)} of {quoted(site)}")
        if keys[cells.name_key(names[summary.target])] != reference.names[reference.target]:
            raise InputError(
                f"the target's position is another column at {quoted(site)}; give its name"
            )
        for key, column in own.items():
            columns[keys[key]][site] = column
    return columns


def _is_numeric(name: str, by_site: BySite) -> bool:
    kinds = {column.numeric: site for site, column in by_site.items() if column.present}
    if len(kinds) > 1:
        raise InputError(
            f"column {quoted(name)} holds numbers at {quoted(kinds[True])} and text at "
            f"{quoted(kinds[False])}; fix it, or name it in --categorical"
        )
    return False not in kinds


def _moments(by_site: BySite) -> tuple[float, float]:
    """The pooled mean and sample standard deviation; zero for a constant column."""
    columns = by_site.values()
    count = sum(column.present for column in columns)
    mean = math.fsum(column.present * column.mean for column in columns) / max(count, 1)
    squares = math.fsum(c.squares + c.present * (c.mean - mean) ** 2 for c in columns)
    deviation = math.sqrt(squares / max(count - 1, 1))
    return mean, deviation if deviation > 1e-13 * abs(mean) else 0.0


def _counts(name: str, by_site: BySite, notes: list[str]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for column in by_site.values():
        counts.update(column.counts or {})
    if len(counts) > MOST_CATEGORIES:
        raise InputError(
            f"column {quoted(name)} has {len(counts)} categories over all sites, and the limit is "
            f"{MOST_CATEGORIES}; leave it out with --ignore"
        )
    refuse_id(quoted(name), len(counts), counts.total(), "over all sites")
    spellings = Counter(word.casefold() for word in counts)
    if alike := sorted(word for word in counts if spellings[word.casefold()] > 1):
        notes.append(f"in {quoted(name)}, {listed(alike)} differ only in case and are kept apart")
    by_value = all(
        cells.is_numeral(word) and cells.number(word, ".") is not None for word in counts
    )
    order = sorted(counts, key=lambda word: (cells.number(word, ".") if by_value else 0, word))
    return {word: counts[word] for word in order}


def _feature(name: str, by_site: BySite, notes: list[str]) -> Feature:
    present = sum(column.present for column in by_site.values())
    if missing := sum(column.missing for column in by_site.values()):
        notes.append(f"{missing} missing values in {quoted(name)} took the pooled mean")
    if _is_numeric(name, by_site):
        mean, deviation = _moments(by_site)
        feature = Feature(name, [mean], [deviation])
    else:
        counts = _counts(name, by_site, notes)
        feature = Feature(name, [], [], list(counts))
        feature.means = [counts[word] / present for word in feature.indicated]
        unbiased = present / max(present - 1, 1)
        feature.scales = [math.sqrt(share * (1 - share) * unbiased) for share in feature.means]
    if not any(feature.scales):
        notes.append(f"column {quoted(name)} is constant or empty, and has no effect")
    # Dividing by infinity makes a constant input exactly zero, also for values that differ later.
    feature.scales = [scale or math.inf for scale in feature.scales]
    return feature


def _labels(name: str, by_site: BySite, task: str, notes: list[str]) -> list[str] | None:
    numeric = all(column.numeric for column in by_site.values())
    if task == "regression" and not numeric:
        raise InputError(f"the target {quoted(name)} holds text, so this is no regression")
    if any(column.counts is None for column in by_site.values()):
        _is_numeric(name, by_site)
        return None
    if numeric and task == "auto":
        distinct = len({word for column in by_site.values() for word in column.counts or ()})
        if distinct > MOST_NUMERIC_CLASSES or 2 * distinct > sum(
            c.present for c in by_site.values()
        ):
            return None
        if distinct > 2:
            notes.append(
                f"the {distinct} whole values of {quoted(name)} are taken for classes; "
                "--task regression takes them for amounts"
            )
    labels = list(_counts(name, by_site, notes))
    if len(labels) < 2:
        raise InputError(f"the target {quoted(name)} has one class only")
    return labels
