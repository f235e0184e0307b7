"""A table's site. Every request takes the same way: rules, compute, mask, audit."""

from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.arrays import flatten
from sadmm_flwr.deployment import audit
from sadmm_flwr.deployment.guard import Guard
from sadmm_flwr.deployment.keys import KEYS, PEERS, Keyring
from sadmm_flwr.errors import InputError
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.queries.cache import RowCache
from sadmm_flwr.queries.job import Job
from sadmm_flwr.queries.query import ANSWER, JOB, TASK, Message, Query, from_config
from sadmm_flwr.queries.site import Loader, Site
from sadmm_flwr.queries.training import Round

_KEPT_JOBS = 2  # so that two runs at once do not read the table for every message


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
        self._load = source.load if isinstance(source, Guard) else source
        self._keyring, self._sites = Keyring(), dict[str, Site]()
        self.context: Context | None = None

    def attach(self, context: Context) -> None:
        self.context, self._keyring = context, Keyring(context.state)

    def fit(self, parameters: NDArrays, config: dict[str, Scalar]) -> Message:
        refuse_privacy_wrappers()
        try:
            arrays, rows, metrics = self._answer(parameters, config)
            reply: Message = arrays, rows, metrics | {wire.SITE: self.site}
        except Exception as error:
            if self._guard is None:
                raise
            reply = refusal(self._guard.shareable(error), self.site)
        if self._log:
            run = self.context.run_id if self.context else 0
            audit.record(self._log, run, config, reply[2] | {"arrays": flatten(reply[0])})
        return reply

    def _answer(self, parameters: NDArrays, config: dict[str, Any]) -> Message:
        if JOB not in config:
            raise InputError("the server does not run `sadmm fit`, which this client needs")
        if config.get(TASK) == KEYS:
            return [], 0, {ANSWER: self._keyring.fresh()}
        query: Query[Any] = from_config(config) if TASK in config else Round(parameters, config)
        site, masked = self._site(config[JOB]), PEERS in config
        if self._guard:
            self._guard.admit(query, site, masked)
        answer = query.compute(site)
        if query.ends_run:
            self._sites.pop(config[JOB]).forget()
        return self._keyring.mask(query.summands(answer), config) if masked else query.reply(answer)

    def _site(self, text: str) -> Site:
        if self._guard and self._guard.file_has_changed():
            self._sites.clear()
        if text not in self._sites:
            job, site = Job.decode(text), None
            for earlier in [key for key, own in self._sites.items() if own.job.reads_as(job)]:
                site = self._sites.pop(earlier).under(job)
            self._sites = dict(list(self._sites.items())[1 - _KEPT_JOBS :])
            self._sites[text] = site or Site(self.site, job, self._load, self._cache)
        self._sites[text].context = self.context
        return self._sites[text]
