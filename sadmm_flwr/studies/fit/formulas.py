"""The coordinator's part in a formula: it parses it, and puts pooled figures into its tree."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import figure, listed, quoted
from sadmm_flwr.studies import families
from sadmm_flwr.studies.channel import Channel, complaint
from sadmm_flwr.studies.queries.design_moments import DesignMoments
from sadmm_flwr.studies.queries.header import ColumnNames
from sadmm_flwr.studies.queries.job import CURVES, Job
from sadmm_flwr.studies.queries.ranks import Ranks
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.formula import frame
from sadmm_flwr.studies.tables.formula.evaluation import constant_number
from sadmm_flwr.studies.tables.formula.tree import CATEGORIES, Expression, Formula, Parsed, Variable
from sadmm_flwr.studies.tables.read.layout import ROW_NAMES
from sadmm_flwr.studies.tables.sample import Header
from sadmm_flwr.studies.tables.selection import Selection
from sadmm_flwr.studies.tables.table import find_column

_PARTS = {
    "event": "Surv()",
    "start": "Surv()",
    "trials": "cbind()",
    "offset": "offset()",
    "strata": "strata()",
}


def parse_at_sites(channel: Channel) -> None:
    """Give the channel's job its trees, if it has texts."""
    if not channel.job.selection.awaits_parsing:
        return
    headers, causes = channel.ask(ColumnNames())
    if not headers or (causes and channel.federation.least is None):
        raise SADMMError(complaint(causes) or "no site answers")
    channel.job = parsed_job(channel.job, headers.values())


def parsed_job(job: Job, headers: Collection[Header]) -> Job:
    """With the trees of its formula and its filter, and the task that the response implies."""
    from sadmm_flwr.studies.tables.formula.terms import parse_filter  # a site has no parser

    selection, named = job.selection, [header for header in headers if header.named]
    names = list({name: None for header in named or headers for name in header.names if name})
    columns = Header(names, bool(named))
    formula = _formula(selection, columns) if selection.formula else None
    where = parse_filter(selection.where, names) if selection.where else None
    task = job.task
    if formula and job.purpose == CURVES:
        formula = _as_groups(formula)
    if formula:
        task = _implied_task(formula, task)
        require_understood(formula, families.candidates(task))
        formula = replace(formula, intercept=formula.intercept or not _has_intercept(task))
    return replace(job, selection=replace(selection, parsed=Parsed(formula, where)), task=task)


def _as_groups(formula: Formula) -> Formula:
    """Of survival curves, whose variables are all categories."""
    parts = [*formula.roles.keys() - {"target", "event"}, *["strata"] * bool(formula.strata)]
    if parts or formula.group or "event" not in formula.roles:
        raise InputError(
            "curves take Surv(time, event) ~ GROUPS, without a start, offset, strata or (1 | …)"
        )

    def as_factor(variable: Variable) -> Variable:
        expression, none = variable.expression, Expression("c")
        if expression.operation in CATEGORIES:
            return variable
        return replace(variable, expression=Expression("factor", (expression, none, none)))

    return replace(formula, variables=tuple(map(as_factor, formula.variables)))


def _has_intercept(task: str) -> bool:
    """A baseline hazard or cut points take its place, so categories are coded as with one."""
    return all(family.has_intercept() for family in families.candidates(task))


def _formula(selection: Selection, header: Header) -> Formula:
    from sadmm_flwr.studies.tables.formula.terms import parse_formula

    def named(given: str) -> str:
        return header.names[find_column(given, header.names, header.named, "the table")]

    roles = {
        r: named(getattr(selection, r)) for r in ("weights", "exposure") if getattr(selection, r)
    }
    reserved = [
        *roles.values(),
        *map(named, filter(None, [selection.site_column, selection.cluster_column])),
    ]
    ignored = [header.names[p] for p in selection.ignored(header.names, header.named, "the table")]
    reserved += ignored
    reserved += [*ROW_NAMES, "column 0"] if header.named else []
    formula = parse_formula(selection.formula, header.names, reserved)
    if clash := [name for name in ignored if name in formula.columns]:
        raise InputError(f"the formula names {listed(clash)}, which --ignore leaves out")
    if formula.group and formula.group not in reserved:  # a dot does not stand for it either
        formula = parse_formula(selection.formula, header.names, [*reserved, formula.group])
    return replace(
        formula, roles=formula.roles | {r: Variable.of_column(n) for r, n in roles.items()}
    )


def _implied_task(formula: Formula, task: str) -> str:
    if "event" in formula.roles and task == families.AUTO:
        return "survival"
    if "trials" in formula.roles and task in (families.AUTO, "classification"):
        return "binomial"
    return task


def require_understood(formula: Formula, candidates: list[type[families.Family]]) -> None:
    def takes(family: type[families.Family], role: str) -> bool:
        return role in (*family.needs, *family.takes, *family.understands)

    given = [*formula.roles, *["strata"] * bool(formula.strata)]
    for family in candidates:
        if "event" in family.needs and "event" not in given:
            raise InputError(f"--task {family.task} needs Surv(time, event) before the ~")
        if formula.group and not family.random_intercept:
            tasks = [task for task, other in families.FAMILIES.items() if other.random_intercept]
            raise InputError(
                f"a random intercept needs --task {' or '.join(tasks)}; in a {family.task} model, "
                "--cluster allows for the groups"
            )
        for role in given:
            if role in _PARTS and not takes(family, role):
                tasks = [task for task, other in families.FAMILIES.items() if takes(other, role)]
                raise InputError(f"{_PARTS[role]} needs --task {' or '.join(tasks)}")


def settle_statistics(channel: Channel, notes: list[str], known: Collection[float] = ()) -> None:
    """Find the means, deviations and quantiles that the job's formula awaits, unless `known`."""
    if known:
        _add_statistics(channel, list(known))
    while (formula := channel.job.selection.resolved) and formula.statistics:
        pooled = Pooled.of(channel.summaries(notes), [])
        names = {s.expression: s.name for s in frame.slots(formula) if s.role == frame.ARGUMENT}
        found = _statistics(
            channel, pooled, {s: names[s.arguments[0]] for s in formula.statistics}, notes
        )
        _add_statistics(channel, [found[node] for node in formula.statistics])
        notes += _notes_on(formula, found)


def _add_statistics(channel: Channel, values: list[float]) -> None:
    selection = channel.job.selection
    assert selection.parsed
    parsed = replace(selection.parsed, statistics=(*selection.parsed.statistics, *values))
    channel.job = replace(channel.job, selection=replace(selection, parsed=parsed))


def _statistics(
    channel: Channel, pooled: Pooled, names: dict[Expression, str], notes: list[str]
) -> dict[Expression, float]:
    """`names` has the column of each one's argument."""
    found, shares = {}, dict[str, dict[Expression, float]]()
    for node, name in names.items():
        mean, deviation = pooled.moments(name)
        if not pooled.present(name) or (node.operation == "sd" and not deviation):
            raise InputError(f"{quoted(name)} is constant or empty, so {node} is of no use")
        if node.operation == "quantile":
            shares.setdefault(name, {})[node] = constant_number(node.arguments[1])
        found[node] = mean if node.operation == "mean" else deviation
    wanted = {
        name: quantiles.Wanted(pooled.present(name), *pooled.moments(name), list(own.values()))
        for name, own in shares.items()
    }
    counter = RankCounter(channel)
    for name, values in quantiles.pooled_quantiles(wanted, counter).items():
        found |= dict(zip(shares[name], values, strict=True))
    if counter.blurred:
        notes.append(
            "the sites' rules hide single values, so quantiles and extremes are approximate; "
            "knots and breaks can be given in the formula"
        )
    return found


@dataclass
class RankCounter:
    """Asks the sites for `quantiles.pooled_quantiles`, and learns whether they blur values."""

    channel: Channel
    blurred: bool = field(default=False, init=False)

    def __call__(self, edges: dict[str, Array]) -> dict[str, Array]:
        sizes = {name: len(own) for name, own in edges.items()}
        sums = self.channel.total(Ranks(sizes, flatten(list(edges.values()))))
        self.blurred |= bool(sums["blurred"] > 0.5)
        parts = np.split(sums["counts"], np.cumsum(list(sizes.values())), axis=1)
        return dict(zip(edges, parts, strict=False))


def _notes_on(formula: Formula, found: dict[Expression, float]) -> list[str]:
    """R reads an event of 1 and 2 without a word, but it matters which of them is the event."""
    event = formula.roles.get("event")
    nodes = event.expression.nodes() if event else ()
    means = [found[node] for node in nodes if node.operation == "mean" and node in found]
    if event and any(mean > 1 for mean in means):
        return [f"as in R, 2 in {quoted(event.label)} is an event, and 1 a censored time"]
    if event and 1 in means:
        return [f"{quoted(event.label)} is always 1, so every row counts as an event"]
    return []


def described_statistics(parsed: Parsed | None) -> dict[str, float]:
    """The pooled figures that went into the terms, by name."""
    if not (parsed and parsed.formula):
        return {}
    event = parsed.formula.roles.get("event")
    hidden = set(event.expression.nodes()) if event else set()
    return {str(node): value for node, value in parsed.numbers.items() if node not in hidden}


def header_of(summaries: dict[str, Summary]) -> tuple[list[str], bool]:
    """The columns of the first site's file, and whether it names them."""
    first = next(iter(summaries.values()))
    names = list(dict.fromkeys(first.other_names)) or first.names
    return names, names != [f"column {place}" for place in range(len(names))]


def standardize(channel: Channel, preparation: Preparation, notes: list[str]) -> None:
    """Give the built columns, which come as they are, their pooled means and deviations."""
    features = [feature for feature in preparation.features if feature.name]
    if not features:
        return
    job, means = channel.job, np.zeros(len(features))
    channel.job = replace(job, preparation=preparation)
    for _ in range(2):  # squares about the mean lose no digits, so the mean comes first
        sums = channel.total(DesignMoments(means))
        means = means + sums["totals"] / sums["rows"]
    channel.job = job
    deviations = np.sqrt(np.abs(sums["squares"]) / max(float(sums["rows"]) - 1, 1))
    for feature, mean, deviation in zip(features, means.tolist(), deviations.tolist(), strict=True):
        if not deviation > 1e-13 * abs(mean):
            deviation = 0.0 if preparation.centered else abs(mean)
        if not deviation:
            notes.append(f"{quoted(feature.name)} is always {figure(mean)}, so it has no effect")
        feature.means, feature.scales = [mean], [deviation or math.inf]
