"""This module answers the coordinator's queries at a site that holds a table.

Every query takes the same steps: the site's privacy rules check it, the site computes the answer,
secure aggregation hides that if the run uses it, and the audit log records it.
"""

from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.common.arrays import flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.capabilities import require_known_choices
from sadmm_flwr.federation.masking.keys import (
    BLINDED_TOTAL,
    MASKED,
    MIN_COUNT,
    PUBLIC_KEYS,
    Keyring,
    MaskedExchange,
)
from sadmm_flwr.federation.site import audit, setup_queries  # noqa: F401 (It registers queries.)
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.participant import Participant
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.studies.queries.cache import RowCache
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import (
    ANSWER,
    JOB,
    QUERY_NAME,
    FitReply,
    Query,
    decode_query,
    shapes_of,
)
from sadmm_flwr.studies.queries.site import Loader
from sadmm_flwr.studies.queries.training import TrainingRound

_KEPT_RUNS = 2  # Two runs at once then do not make the site read its table for every message.


class TableSite(NumPyClient):
    """This Flower client answers the coordinator's queries and training rounds from a site's table.

    At a real site, `source` is the `Guard` that reads the table and applies the privacy rules. At a
    simulated one, it is a function that returns the rows for an analysis. `cache` keeps encoded
    rows on disk. With `log`, a folder, the client writes an audit log there; `sadmm join` writes
    its own.
    """

    def __init__(
        self,
        name: str,
        source: Guard | Loader,
        cache: RowCache | None = None,
        log: Path | None = None,
    ) -> None:
        self.site = name
        self.context: Context | None = None
        self._cache = cache
        self._log = log
        self._guard = source if isinstance(source, Guard) else None
        self._load = source.source.load if isinstance(source, Guard) else source
        self._keyring = Keyring()
        self._file_stamp = ""
        # For each run, this has the text of its latest job and the site's rows under that job.
        self._runs: dict[str, tuple[str, Participant]] = {}

    def attach(self, context: Context) -> None:
        """Have this client keep its secret keys and its solver's cache in a Flower context.

        Flower may make a new client for every message, while the context lasts for the whole run.
        """
        self.context = context
        self._keyring = Keyring(context.state)

    def fit(self, parameters: NDArrays, config: dict[str, Scalar]) -> FitReply:
        """Answer the coordinator's query or round of training, and record it for the audit log.

        At a real site, any error becomes a reply that says why, without showing any data.
        """
        refuse_privacy_wrappers()
        details: dict[str, Any] = {}
        try:
            arrays, rows, metrics = self._answer(parameters, config, details)
            metrics = metrics | {wire.SITE: self.site}
        except Exception as error:
            if self._guard is None:
                raise
            arrays, rows, metrics = refusal(self._guard.shareable_cause(error), self.site)
        if self._guard:
            details |= self._guard.file_and_rules_for_audit()
        if self.context:
            audit.leave_details(self.context, details)
        if self._log:
            sent = metrics | {"arrays": flatten(arrays), "num_examples": rows}
            run = self.context.run_id if self.context else 0
            audit.record_request(self._log, run, config, sent, details)
        return arrays, rows, metrics

    def _answer(
        self, parameters: NDArrays, config: dict[str, Any], details: dict[str, Any]
    ) -> FitReply:
        """Decode the query or round of training in a message, and return the site's reply to it.

        What the audit log cannot see in the message, such as the columns read, goes into `details`.
        After a run's last query, its rows are dropped from memory.
        """
        if JOB not in config:
            raise InputError("the server does not run `sadmm fit`, which this client needs")
        site = self._participant_for(config[JOB])
        query: Query[Any] | None = None
        try:
            is_training = QUERY_NAME not in config
            query = TrainingRound(parameters, config) if is_training else decode_query(config)
            details["discloses"] = query.discloses().what
            return self._reply_to(query, site, config)
        finally:
            details["columns"] = site.columns_read()
            if self._guard:
                details |= self._guard.approval_for_audit(site.job)
            if query and query.ends_run:
                del self._runs[site.job.run]
                site.forget()

    def _reply_to(self, query: Query[Any], site: Participant, config: dict[str, Any]) -> FitReply:
        """Check a query against the site's privacy rules, compute its answer, and return the reply.

        Under secure aggregation the answer is hidden by random masks. If the query supports it,
        counts that are too small to reveal are merged with their neighbours.
        """
        exchange = self._keyring.exchange_of(config) if PUBLIC_KEYS in config else None
        site.exchange = exchange
        disclosure = query.discloses()
        if self._guard:
            self._guard.admit(site, disclosure, list(exchange.public_keys) if exchange else None)
        answer = query.compute(site)
        if exchange and disclosure.figures:
            return [], 0, _masked_metrics(query, answer, site, exchange)
        if query.merges_cells and site.least_count > 1:
            answer = query.merge_cells(answer, site.least_count)
        return query.reply(answer)

    def _participant_for(self, job_text: str) -> Participant:
        """Return the site's data, rules and keys for the analysis in the JSON `job_text`.

        The data are reused from an earlier request, unless the options or the site's file have
        changed.
        """
        if self._guard and (stamp := self._guard.source.stamp()) != self._file_stamp:
            self._file_stamp = stamp
            self._runs = {}
        site = next((site for text, site in self._runs.values() if text == job_text), None)
        if site is None:
            site = self._take_on(job_text)
        site.context = self.context
        site.guard = self._guard
        site.keyring = self._keyring
        return site

    def _take_on(self, job_text: str) -> Participant:
        """Decode an analysis's new options from JSON. Cache and return the site's data for them.

        They replace the same run's earlier options, and the oldest other run may leave the cache.
        Raise an `InputError` if this version of sadmm-flwr cannot do the analysis.
        """
        job = Job.decode(job_text)
        require_known_choices(job)
        if job.run in self._runs:
            site = self._runs.pop(job.run)[1].under(job)
        else:
            site = Participant(self.site, job, self._load, self._cache)
        others = list(self._runs.items())[1 - _KEPT_RUNS :]
        self._runs = dict(others) | {job.run: (job_text, site)}
        return site


def _masked_metrics(
    query: Query[Any], answer: Any, site: Participant, exchange: MaskedExchange
) -> dict[str, Any]:
    """Return a reply's metrics, with `answer` hidden by masks that cancel in the sum over sites.

    A query that merges small counts is asked twice. First the sites add their counts up, hidden
    from the coordinator. Then each merges the small counts in that total. One site sends the result
    and the others send zeros, so that the sum holds it once.
    """
    sums = query.summands(answer)
    if query.merges_cells and site.guard:
        min_count = int(exchange.config.get(MIN_COUNT, 1))
        if min_count < site.least_count:
            raise InputError("it was asked for smaller counts than its rules allow")
        if min_count > 1:
            if BLINDED_TOTAL not in exchange.config:
                return {MASKED: exchange.blind(sums)}
            total = exchange.unblind(exchange.config[BLINDED_TOTAL], sums)
            weight = 1.0 if exchange.is_leader else 0.0
            merged = query.merge_cells(total, min_count)
            sums = {name: weight * values for name, values in merged.items()}
    return {ANSWER: shapes_of(sums), MASKED: exchange.mask(sums)}
