"""A table's site. Every request takes the same way: rules, compute, mask, audit."""

from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.common.arrays import flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.masking.keys import BLINDED, LEAST, MASKED, PEERS, Keyring
from sadmm_flwr.federation.site import audit
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.steps import STEPS, Party, Step
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.studies.queries.cache import RowCache
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, JOB, TASK, Message, Query, from_config, layout
from sadmm_flwr.studies.queries.site import Loader, Site
from sadmm_flwr.studies.queries.training import Round

_KEPT_RUNS = 2  # so that two at once do not read the table for every message


class TableSite(NumPyClient):
    """`source` is a guard at a remote site, and on this machine it just loads the rows.

    With `log`, a folder, it keeps its own audit log. `sadmm join` logs whole messages instead.
    """

    def __init__(
        self,
        name: str,
        source: Guard | Loader,
        cache: RowCache | None = None,
        log: Path | None = None,
    ) -> None:
        self.site, self._cache, self._log = name, cache, log
        self._guard = source if isinstance(source, Guard) else None
        self._load = source.source.load if isinstance(source, Guard) else source
        self._keyring, self._stamp = Keyring(), ""
        self._runs: dict[str, tuple[str, Site]] = {}  # each one's latest job, as text too
        self.context: Context | None = None

    def attach(self, context: Context) -> None:
        self.context, self._keyring = context, Keyring(context.state)

    def fit(self, parameters: NDArrays, config: dict[str, Scalar]) -> Message:
        refuse_privacy_wrappers()
        details: dict[str, Any] = {}
        try:
            arrays, rows, metrics = self._answer(parameters, config, details)
            reply: Message = arrays, rows, metrics | {wire.SITE: self.site}
        except Exception as error:
            if self._guard is None:
                raise
            reply = refusal(self._guard.shareable(error), self.site)
        if self._guard:
            details |= self._guard.circumstances()
        if self.context:
            audit.leave_details(self.context, details)
        if self._log:
            sent = reply[2] | {"arrays": flatten(reply[0]), "num_examples": reply[1]}
            audit.record(
                self._log, self.context.run_id if self.context else 0, config, sent, details
            )
        return reply

    def _answer(
        self, parameters: NDArrays, config: dict[str, Any], details: dict[str, Any]
    ) -> Message:
        """`details` gets what the audit log cannot see in the message."""
        if JOB not in config:
            raise InputError("the server does not run `sadmm fit`, which this client needs")
        site, query = self._site(config[JOB]), None
        try:
            if config.get(TASK) in STEPS:
                step = Step.from_config(config)
                details["discloses"] = step.discloses
                return [], 0, step.take(Party(site, self._guard, self._keyring, config))
            query = from_config(config) if TASK in config else Round(parameters, config)
            details["discloses"] = query.discloses().what
            return self._compute(query, site, config)
        finally:
            details["columns"] = site.columns_read()
            details |= self._guard.approval(site.job) if self._guard else {}
            if query and query.ends_run:
                self._runs.pop(site.job.run)[1].forget()

    def _compute(self, query: Query[Any], site: Site, config: dict[str, Any]) -> Message:
        peers = self._keyring.peers(config) if PEERS in config else None
        if self._guard:
            self._guard.admit(site, query.discloses(), list(peers.keys) if peers else None)
        answer = query.compute(site)
        merges = query.merges_cells and self._guard is not None
        if peers is None:
            least = site.least_count
            return query.reply(query.merge_cells(answer, least) if merges and least > 1 else answer)
        sums, least = query.summands(answer), int(config.get(LEAST, 1))
        if merges and least < site.least_count:
            raise InputError("it was asked for smaller counts than its rules allow")
        if merges and least > 1:  # the sites merge the pooled cells, and then one sends them
            if BLINDED not in config:
                return [], 0, {MASKED: peers.blind(sums)}
            pooled = query.merge_cells(peers.unblind(config[BLINDED], sums), least)
            sums = {name: values * peers.leads for name, values in pooled.items()}
        return [], 0, {ANSWER: layout(sums), MASKED: peers.mask(sums)}

    def _site(self, text: str) -> Site:
        if self._guard and (stamp := self._guard.source.stamp()) != self._stamp:
            self._stamp, self._runs = stamp, {}
        site = next((site for known, site in self._runs.values() if known == text), None)
        if site is None:
            job = Job.decode(text)
            earlier = self._runs.pop(job.run, None)
            site = (
                earlier[1].under(job) if earlier else Site(self.site, job, self._load, self._cache)
            )
            self._runs = dict(list(self._runs.items())[1 - _KEPT_RUNS :]) | {job.run: (text, site)}
        site.context = self.context
        return site
