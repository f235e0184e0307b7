"""The coordinator's way to its sites, whatever the transport."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol, TypeVar

from sadmm_flwr.common.arrays import Array, Sums, add_up
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import listed, printable, quoted, without_option
from sadmm_flwr.flower import wire
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import site_order
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import JOB, Query
from sadmm_flwr.studies.queries.summary import Summarize
from sadmm_flwr.studies.tables.design.summary import Summary

Parsed = TypeVar("Parsed")

SILENT = "no answer in time"
_ATTEMPTS, _MOST_CAUSES = 3, 3


class Federation(Protocol):
    least: int | None  # sites may come and go above this number; None needs them all

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send every site one fit message, and return the metrics of the replies."""

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result: ...


def gather(
    federation: Federation,
    config: dict[str, Any],
    parse: Callable[[dict[str, Any]], Parsed],
    arrays: Sequence[Array] = (),
) -> tuple[dict[str, Parsed], dict[str, str]]:
    """The sound answers by site, and the cause for each of the others."""
    answers, causes = {}, {}
    for metrics in federation.ask(config, arrays):
        name = str(metrics.get(wire.SITE, "?"))
        if name in answers:
            raise InputError(
                f"two live nodes both claim to be the site {quoted(name)}; give each its own name"
            )
        try:
            if error := metrics.get(wire.ERROR):
                raise ValueError(error)
            answers[name] = parse(metrics)
        except (ValueError, TypeError, KeyError) as error:
            causes[name] = printable(str(error), 900)
    return {name: answers[name] for name in sorted(answers, key=site_order)}, causes


def complaint(causes: dict[str, str]) -> str:
    """Sites with the same cause share a sentence, also if each advises a run without itself."""
    by_cause: dict[tuple[str, ...], list[str]] = {}
    for name, cause in causes.items():
        by_cause.setdefault(tuple(cause.split(without_option([name]))), []).append(name)
    groups = list(by_cause.items())
    named = [
        f"site{'s' * (len(names) > 1)} {listed(names)}: {without_option(names).join(parts)}"
        for parts, names in groups[:_MOST_CAUSES]
    ]
    others = [name for _, names in groups[_MOST_CAUSES:] for name in names]
    return "; ".join(named + [f"nor do {listed(others)} answer"] * bool(others))


class Channel:
    """Puts queries to the sites of a federation, under one job."""

    def __init__(self, federation: Federation, job: Job) -> None:
        self.federation, self.job = federation, job
        self.sites: Collection[str] = ()  # those that are asked for sums; `summaries` sets them
        self.exchanges = 0  # besides the rounds of training

    def config(self) -> dict[str, Any]:
        return {JOB: self.job.encode()}

    def summaries(self, notes: list[str]) -> dict[str, Summary]:
        least = self.federation.least
        summaries, causes = self.ask(Summarize())
        if causes and least is None:
            raise SADMMError(complaint(causes))
        if len(summaries) < (least or 1):
            counts = f"only {len(summaries)} of the {least} sites needed can answer"
            raise SADMMError(f"{counts}; {complaint(causes)}")
        notes += [f"site {quoted(name)} could not summarize: {why}" for name, why in causes.items()]
        self.sites = list(summaries)
        return summaries

    def ask(self, query: Query[Parsed]) -> tuple[dict[str, Parsed], dict[str, str]]:
        """The answers by site, and the cause for each site that gave none.

        A site that is needed and says nothing, as when it restarts, is asked again.
        """
        found: dict[str, Parsed] = {}
        for _ in range(_ATTEMPTS):
            self.exchanges += 1
            answers, causes = gather(self.federation, self.config() | query.config(), query.read)
            found |= answers
            sites = self.sites or [*found, *causes]
            lacking = {name: causes.get(name, SILENT) for name in sites if name not in found}
            needed = self.sites or self.federation.least is None
            if not (needed and SILENT in lacking.values()):
                break
        return {n: found[n] for n in sorted(sites, key=site_order) if n in found}, lacking

    def total(self, query: Query[Sums]) -> Sums:
        """The sum over all sites."""
        found, lacking = self.ask(query)
        if lacking:
            raise SADMMError(complaint(lacking))
        return add_up(found.values())
