"""The server's way to its sites, whatever the transport."""

import json
from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError, SADMMError
from sadmm_flwr.exchange import Reply
from sadmm_flwr.fitting import site
from sadmm_flwr.flower import wire
from sadmm_flwr.methods.method import site_order
from sadmm_flwr.result import Result
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import printable, quoted
from sadmm_flwr.validation import validated

Parsed = TypeVar("Parsed")

SILENT = "no answer in time"
_ATTEMPTS = 3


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
            if error := wire.decode(Reply, metrics).get("error"):
                raise ValueError(error)
            answers[name] = parse(metrics)
        except (ValueError, TypeError, KeyError) as error:
            causes[name] = printable(str(error), 600)
    return {name: answers[name] for name in sorted(answers, key=site_order)}, causes


def complaint(causes: dict[str, str]) -> str:
    return "; ".join(f"site {quoted(name)}: {cause}" for name, cause in list(causes.items())[:5])


def parse_summary(metrics: dict[str, Any]) -> Summary:
    return validated(Summary, json.loads(metrics[site.ANSWER]))


class Channel:
    def __init__(self, federation: Federation, job: dict[str, Any]) -> None:
        self.federation, self.job = federation, job
        self.exchanges = 0  # besides the rounds of training

    def config(self) -> dict[str, Any]:
        return {site.JOB: json.dumps(self.job)}

    def summaries(self, notes: list[str]) -> dict[str, Summary]:
        least = self.federation.least
        summaries, causes = self._ask({site.TASK: site.SUMMARIZE}, parse_summary, ())
        if causes and least is None:
            raise SADMMError(complaint(causes))
        if len(summaries) < (least or 1):
            counts = f"only {len(summaries)} of the {least} sites needed can answer"
            raise SADMMError(f"{counts}; {complaint(causes)}")
        notes += [f"site {quoted(name)} could not summarize: {why}" for name, why in causes.items()]
        return summaries

    def sums(
        self, task: str, values: Array, size: int, sites: Collection[str]
    ) -> tuple[dict[str, Array], dict[str, str]]:
        """`size` numbers from each of `sites`, and the cause for each that did not send them."""

        def parse(metrics: dict[str, Any]) -> Array:
            sums = np.frombuffer(metrics[site.SUMS], dtype="<f8")
            if sums.size != size or not np.isfinite(sums).all():
                raise ValueError("its sums are not sound")
            return sums

        config = {site.TASK: task, site.VALUES: values.astype("<f8").tobytes()}
        found, causes = self._ask(config, parse, sites)
        lacking = {name: causes[name] for name in sites if name not in found}
        return {name: found[name] for name in sites if name in found}, lacking

    def _ask(
        self,
        config: dict[str, Any],
        parse: Callable[[dict[str, Any]], Parsed],
        sites: Collection[str],
    ) -> tuple[dict[str, Parsed], dict[str, str]]:
        """Ask again if a site that is needed says nothing, as when it restarts."""
        found: dict[str, Parsed] = {}
        for _ in range(_ATTEMPTS):
            self.exchanges += 1
            answers, causes = gather(self.federation, self.config() | config, parse)
            found |= answers
            causes = {
                n: c for n, c in (dict.fromkeys(sites, SILENT) | causes).items() if n not in found
            }
            needed = causes if self.federation.least is None else sites
            if not any(causes.get(name) == SILENT for name in needed):
                break
        return {name: found[name] for name in sorted(found, key=site_order)}, causes

    def total(self, task: str, values: Array, size: int, sites: Collection[str]) -> Array:
        found, lacking = self.sums(task, values, size, sites)
        if lacking:
            raise SADMMError(complaint(lacking))
        return np.sum(list(found.values()), axis=0)
