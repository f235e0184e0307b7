"""Finds the means, standard deviations and quantiles over all sites that a formula asks for.

`scale(x)` needs a mean and a standard deviation, for example, and `ns(x, df = 3)` needs quantiles.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.queries.ranks import Ranks
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.formula import frame
from sadmm_flwr.studies.tables.formula.evaluation import constant_number
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, ParsedTrees


def with_statistics(channel: Channel, notes: list[str], known: Collection[float] = ()) -> Channel:
    """Ask the sites for the pooled means, standard deviations and quantiles that the formula uses.

    `scale(x)` needs some, for example. Return a connection to the sites whose requests carry these
    values with the formula. `known` has the values that a resumed run found before. One statistic
    may be the argument of another, so the sites are asked as often as the statistics are nested.
    """
    if known:
        channel = _with_more_statistics(channel, known)
    while (formula := channel.job.selection.resolved) and formula.statistics:
        values = _ask_for_statistics(channel, formula, notes)
        channel = _with_more_statistics(channel, [values[node] for node in formula.statistics])
        notes += _notes_on_event(formula, values)
    return channel


def _with_more_statistics(channel: Channel, values: Iterable[float]) -> Channel:
    selection = channel.job.selection
    assert selection.parsed
    parsed = replace(selection.parsed, statistics=(*selection.parsed.statistics, *values))
    return channel.with_job(selection=replace(selection, parsed=parsed))


def _ask_for_statistics(
    channel: Channel, formula: Formula, notes: list[str]
) -> dict[Expression, float]:
    """Ask the sites for the means, standard deviations and quantiles that the formula needs next.

    Those are the ones whose arguments depend on no statistic that is still unknown. Return each
    one's value over all sites' rows. If privacy rules make quantiles approximate, append a note.
    """
    pooled = PooledSummaries.of(channel.summaries(notes), [])
    columns = {s.expression: s.name for s in frame.slots(formula) if s.role == frame.ARGUMENT}
    values: dict[Expression, float] = {}
    probabilities: dict[str, dict[Expression, float]] = {}  # of the quantiles, by column
    for node in formula.statistics:
        name = columns[node.arguments[0]]
        mean, standard_deviation = pooled.moments(name)
        if not pooled.present(name) or (node.operation == "sd" and not standard_deviation):
            raise InputError(f"{quoted(name)} is constant or empty, so {node} is of no use")
        if node.operation == "quantile":
            probabilities.setdefault(name, {})[node] = constant_number(node.arguments[1])
        else:
            values[node] = mean if node.operation == "mean" else standard_deviation
    wanted = {
        name: quantiles.WantedQuantiles(
            pooled.present(name), *pooled.moments(name), list(by_node.values())
        )
        for name, by_node in probabilities.items()
    }
    counter = RankCounter(channel)
    for name, column_quantiles in quantiles.pooled_quantiles(wanted, counter).items():
        values |= dict(zip(probabilities[name], column_quantiles, strict=True))
    if counter.blurred:
        notes.append(
            "the sites' rules hide single values, so quantiles and extremes are approximate; "
            "knots and breaks can be given in the formula"
        )
    return values


@dataclass
class RankCounter:
    """Asks the sites how many values of each column lie below given edges, to find quantiles.

    It is the counting function that `quantiles.pooled_quantiles` takes. Afterwards `blurred` says
    whether some site's privacy rules made it replace single values by the mean of their neighbours,
    so that the quantiles are approximate.
    """

    channel: Channel
    blurred: bool = field(default=False, init=False)

    def __call__(self, edges: dict[str, Array]) -> dict[str, Array]:
        sizes = {name: len(column_edges) for name, column_edges in edges.items()}
        sums = self.channel.total(Ranks(sizes, flatten(list(edges.values()))))
        self.blurred |= bool(sums["blurred"] > 0.5)
        parts = np.split(sums["counts"], np.cumsum(list(sizes.values())), axis=1)
        return dict(zip(edges, parts, strict=False))


def _notes_on_event(formula: Formula, values: dict[Expression, float]) -> list[str]:
    """Return a note if the event column in `Surv(time, event)` is coded as 1 and 2, or is always 1.

    The note tells the user which rows count as events. The coding is recognised from the column's
    mean over all sites, which is among `values`.
    """
    event = formula.roles.get("event")
    if event is None:
        return []
    nodes = event.expression.nodes()
    means = [values[node] for node in nodes if node.operation == "mean" and node in values]
    if any(mean > 1 for mean in means):
        return [f"as in R, 2 in {quoted(event.label)} is an event, and 1 a censored time"]
    if 1 in means:
        return [f"{quoted(event.label)} is always 1, so every row counts as an event"]
    return []


def statistics_by_name(parsed: ParsedTrees | None) -> dict[str, float]:
    """Return the pooled statistics that the formula's terms use, under names like "mean(age)"."""
    if not (parsed and parsed.formula):
        return {}
    event = parsed.formula.roles.get("event")
    internal = set(event.expression.nodes()) if event else set()  # These only tell its coding.
    return {str(node): value for node, value in parsed.numbers.items() if node not in internal}
