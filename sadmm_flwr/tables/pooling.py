"""Merges the sites' summaries into the preparation that the pooled table would give."""

import math
from collections import Counter
from dataclasses import replace

from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells, spellings
from sadmm_flwr.tables.options import MOST_CATEGORIES, MOST_INPUTS
from sadmm_flwr.tables.preparation import Feature, Preparation
from sadmm_flwr.tables.summary import MOST_NUMERIC_CLASSES, ColumnSummary, Summary, refuse_id
from sadmm_flwr.text import listed, quoted

BySite = dict[str, ColumnSummary]


def pool(
    summaries: dict[str, Summary], task: str, notes: list[str], references: bool = False
) -> Preparation:
    """`summaries` is by site. What the user should know is added to `notes`.

    With `references`, each category's first level gets no indicator.
    """
    reference, columns = align(summaries, notes)
    compare = not all(summary.part for summary in summaries.values())
    features, roles = [], {}
    for name, by_site in columns.items():
        role = next(iter(by_site.values())).role
        if role == "input":
            features.append(_feature(name, by_site, notes, references, compare))
        else:
            roles[role] = name
    target, targets = roles["target"], columns[roles["target"]]
    preparation = Preparation(reference.names, reference.named, features, target, unified=True)
    if (count := len(preparation.inputs)) > MOST_INPUTS:
        raise InputError(f"the columns expand to {count:,} inputs; the limit is {MOST_INPUTS:,}")
    preparation.event, preparation.exposure = roles.get("event", ""), roles.get("exposure", "")
    preparation.weights = roles.get("weights", "")
    if task in ("count", "survival"):
        preparation.task = task
        happened = _moments(columns[preparation.event or target])[0]
        if not happened:
            raise InputError(f"{quoted(preparation.event or target)} is 0 in every row")
        if task == "count":  # the model is about the departure from the overall rate
            exposure = _moments(columns[preparation.exposure])[0] if preparation.exposure else 1
            preparation.target_mean = math.log(happened / exposure)
        return preparation
    preparation.labels = _labels(target, targets, task, notes, compare)
    if preparation.labels is None:
        preparation.target_mean, deviation = _moments(targets)
        if not deviation:
            raise InputError(f"the target {quoted(target)} is constant")
        preparation.target_scale = deviation
    else:
        preparation.task = "classification"
    return preparation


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
        if keys[cells.name_key(names[summary.target])] != reference.names[reference.target]:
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
            "name the texts in --na"
        )
    return {site: replace(c, numeric=False, counts=c.levels()) for site, c in by_site.items()}


def _moments(by_site: BySite) -> tuple[float, float]:
    """The pooled mean and sample standard deviation; zero for a constant column."""
    columns = by_site.values()
    count = sum(column.present for column in columns)
    mean = math.fsum(column.present * column.mean for column in columns) / max(count, 1)
    squares = math.fsum(c.squares + c.present * (c.mean - mean) ** 2 for c in columns)
    deviation = math.sqrt(squares / max(count - 1, 1))
    return mean, deviation if deviation > 1e-13 * abs(mean) else 0.0


def _counts(name: str, by_site: BySite, notes: list[str], compare: bool) -> dict[str, int]:
    chosen = spellings.unify([column.counts or {} for column in by_site.values()])
    unified: dict[str, dict[str, int]] = {site: Counter() for site in by_site}
    counts: Counter[str] = Counter()
    for site, column in by_site.items():
        for word, count in (column.counts or {}).items():
            unified[site][chosen[word]] += count
        counts.update(unified[site])
    if len(counts) > MOST_CATEGORIES:
        raise InputError(
            f"column {quoted(name)} has {len(counts)} categories over all sites, and the limit is "
            f"{MOST_CATEGORIES}; leave it out with --ignore"
        )
    refuse_id(quoted(name), len(counts), counts.total(), "over all sites")
    if merged := [f"{quoted(old)} as {quoted(new)}" for old, new in chosen.items() if old != new]:
        notes.append(
            f"in {quoted(name)}, one meaning has several spellings; read {', '.join(merged[:8])}"
        )
    cases = Counter(word.casefold() for word in counts)
    if alike := sorted(word for word in counts if cases[word.casefold()] > 1):
        notes.append(f"in {quoted(name)}, {listed(alike)} differ only in case and are kept apart")
    target = next(iter(by_site.values())).role == "target"
    # Sites that were cut from one file differ by design, but their words may still be misspelt.
    compared = unified if compare else {"the table": dict(counts)}
    if not alike and (warning := spellings.disagreement(name, compared, target)):
        notes.append(warning)
    return {word: counts[word] for word in spellings.ordered(counts)}


def _feature(
    name: str, by_site: BySite, notes: list[str], reference: bool, compare: bool
) -> Feature:
    if missing := sum(column.missing for column in by_site.values()):
        notes.append(f"{missing} missing values in {quoted(name)} took the pooled mean")
    if not any(column.counts for column in by_site.values()):
        mean, deviation = _moments(by_site)
        binary = all(column.binary or not column.present for column in by_site.values())
        feature = Feature(name, [mean], [deviation], binary=binary)
    else:
        feature = Feature.of_counts(name, _counts(name, by_site, notes, compare), reference)
    if not any(feature.scales):
        notes.append(f"column {quoted(name)} is constant or empty, and has no effect")
    # Dividing by infinity makes a constant input exactly zero, also for values that differ later.
    feature.scales = [scale or math.inf for scale in feature.scales]
    return feature


def _labels(
    name: str, by_site: BySite, task: str, notes: list[str], compare: bool
) -> list[str] | None:
    numeric = all(column.numeric for column in by_site.values())
    if task == "regression" and not numeric:
        raise InputError(f"the target {quoted(name)} holds text, so this is no regression")
    if any(column.counts is None for column in by_site.values()):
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
                "--task regression takes them for amounts, and --task count for counts"
            )
    labels = list(_counts(name, by_site, notes, compare))
    if len(labels) < 2:
        raise InputError(f"the target {quoted(name)} has one class only")
    return labels
