"""This module is the coordinator's side of `--secure`, under which it sees only sums over sites."""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from flwr.client import NumPyClient
from flwr.common import NDArrays

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import printable
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.federation.coordinator.masked_summary import columns_to_count, pooled_summary
from sadmm_flwr.federation.masking import masks
from sadmm_flwr.federation.masking.keys import (
    BLINDED_TOTAL,
    EXCHANGE_NUMBER,
    GROUP_KEY,
    LOST_KEY,
    MASKED,
    MIN_COUNT,
    PUBLIC_KEYS,
)
from sadmm_flwr.federation.site.setup_queries import (
    DealGroupKey,
    LevelTally,
    Outline,
    PooledConsent,
    PublicKey,
    RareLevels,
)
from sadmm_flwr.flower import wire
from sadmm_flwr.protocol import summation
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import Record, site_order
from sadmm_flwr.studies.channel import NO_ANSWER, Federation, collect_answers, failure_message
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import (
    ANSWER,
    JOB,
    SUMS,
    Query,
    as_bytes,
    as_floats,
    decode_query,
)
from sadmm_flwr.studies.queries.summary import Moments, Summarize
from sadmm_flwr.studies.queries.training import TrainingRound
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.summary import Summary

ALL_SITES = "all sites"  # the name under which the sum of the sites' answers appears
_ATTEMPTS = 4  # how often the sites begin again under new keys, if one drops out

Answer = TypeVar("Answer")
MetricsBySite = dict[str, dict[str, Any]]


class _Dropout(Exception):
    """A site was silent in a masked exchange, or has lost its key."""


class MaskedFederation:
    """This federation adds up the sites' masked answers, so that they look like one single site."""

    least: int | None = None  # The masks cancel only if every site answers.

    def __init__(self, sites: Federation) -> None:
        self.min_count = 1  # the largest of the sites' rules `min_count`
        self._sites = sites
        self._exchange_number = 0
        self._keys: dict[str, str] = {}  # the entries of the config that every masked request has
        self._outlined_job = ""
        self._outlines: dict[str, Summary] = {}  # of that job, by site

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Return one reply for all sites together, unless the query asks only for names."""
        query = decode_query(config)
        if not query.discloses().figures:
            return self._sites.ask(config, arrays)
        if isinstance(query, Summarize):
            _, _, metrics = query.reply(self._summary(config[JOB]))
        else:
            metrics = self.total(config, merges_cells=query.merges_cells and self.min_count > 1)
        return [metrics | {wire.SITE: ALL_SITES}]

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Run the strategy with one stand-in client, whose replies are the sites' masked sums."""
        client = _AllSitesAsOne(self)
        report = options["on_round"]

        def on_round(record: Record) -> None:
            if client.error is not None:  # The strategy would only note that a client failed.
                raise client.error
            if report:
                report(record)

        options = options | {"on_round": on_round}
        return simulated.run(lambda sites: sites.train(initial, config, options, rounds), [client])

    def total(
        self, config: dict[str, Any], arrays: Sequence[Array] = (), merges_cells: bool = False
    ) -> dict[str, Any]:
        """Ask for a masked sum, and return the metrics that one site with all rows would send.

        With `merges_cells`, the sites first pool their counts unseen, and merge the small ones.
        """

        def exchanges() -> dict[str, Any]:
            request = config
            if merges_cells:
                request = request | {MIN_COUNT: self.min_count}
                request = request | {BLINDED_TOTAL: self._blinded_total(request)}
            replies = list(self._exchange(request, arrays).values())
            total = masks.unmask(reply[MASKED] for reply in replies)
            return {ANSWER: replies[0][ANSWER], SUMS: as_bytes(total)}

        return self._under_keys(config[JOB], exchanges)

    def obtain_pooled_consent(self, job_text: str, earlier: dict[str, list[list[int]]]) -> None:
        """Let the sites judge a job by their pooled counts. Raise an error if one of them refuses.

        `earlier` has the widths of the earlier masked jobs, against which they judge it too.
        """
        columns = []
        if Job.decode(job_text).preparation is None:
            columns = columns_to_count(PooledSummaries.of(self._outlines_for(job_text), []))

        def request(*totals: bytes) -> dict[str, Any]:
            return {JOB: job_text} | PooledConsent(columns, earlier, *totals).config()

        def exchanges() -> None:
            first_total = self._blinded_total(request())
            second_total = self._blinded_total(request(first_total))
            self._exchange(request(first_total, second_total))

        self._under_keys(job_text, exchanges)

    def _summary(self, job_text: str) -> Summary:
        """Return one summary of the columns of all sites together."""

        def total(query: Moments) -> Sums:
            return query.read(self.total({JOB: job_text} | query.config()))

        codes = Job.decode(job_text).format.codes()
        return pooled_summary(self._outlines_for(job_text), codes, total)

    def _outlines_for(self, job_text: str) -> dict[str, Summary]:
        """Return each site's names of columns and levels. They are asked for once for each job."""

        def exchanges() -> dict[str, Summary]:
            # Once they are sorted, the encrypted texts do not show which site sent each.
            tallies = sorted(self._answers(job_text, LevelTally()).values())
            rare_levels = sorted(self._answers(job_text, RareLevels(tallies)).values())
            return self._answers(job_text, Outline(tallies, rare_levels))

        if self._outlined_job != job_text:
            self._outlines = self._under_keys(job_text, exchanges)
            self._outlined_job = job_text
        return self._outlines

    def _under_keys(self, job_text: str, exchanges: Callable[[], Answer]) -> Answer:
        """Have the sites agree on keys if they have none, and return what `exchanges` returns.

        If a site drops out, the other sites' shares are useless, so all begin again with new keys.
        """
        cause = ""
        for attempt in range(_ATTEMPTS):
            time.sleep(attempt)
            try:
                if not self._keys:
                    self._agree_on_keys(job_text)
                return exchanges()
            except _Dropout as dropout:
                self._keys = {}
                cause = str(dropout)
            except SADMMError:
                raise
            except (KeyError, TypeError, ValueError) as error:
                raise SADMMError(f"a masked answer is malformed: {printable(str(error))}") from None
        raise SADMMError(
            f"{cause}; a masked sum needs every site, so nothing was unmasked; "
            "--resume goes on once it is back"
        )

    def _agree_on_keys(self, job_text: str) -> None:
        """Collect a new public key from every site, and then the group key from the leading one."""
        self._keys = {PUBLIC_KEYS: json.dumps(self._answers(job_text, PublicKey()))}
        dealt = self._answers(job_text, DealGroupKey())
        self._keys[GROUP_KEY] = json.dumps(max(dealt.values(), key=len))

    def _blinded_total(self, config: dict[str, Any]) -> bytes:
        """Ask for shares of a sum that only the sites can read, and return their total."""
        shares = [reply[MASKED] for reply in self._exchange(config).values()]
        return masks.blinded_total(shares, self._exchange_number)

    def _answers(self, job_text: str, query: Query[Answer]) -> dict[str, Answer]:
        """Return every site's answer to a query that prepares the masked sums."""
        replies = self._exchange({JOB: job_text} | query.config())
        return {site: query.read(metrics) for site, metrics in replies.items()}

    def _exchange(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> MetricsBySite:
        """Send the job's sites a request with the keys and a new number, and return the replies.

        No subset of the sites is ever asked. A refusal ends the run, and silence is a `_Dropout`.
        """
        self._exchange_number += 1
        request = config | self._keys | {EXCHANGE_NUMBER: self._exchange_number}
        replies, causes = collect_answers(self._sites, request, dict, arrays)
        sites = json.loads(config[JOB])["sites"]  # To decode a wide table's whole job is slow.
        absent = {site: causes.get(site, NO_ANSWER) for site in sites if site not in replies}
        if refusals := {s: why for s, why in absent.items() if why not in (NO_ANSWER, LOST_KEY)}:
            raise SADMMError(failure_message(refusals))
        if absent:
            raise _Dropout(failure_message(absent))
        return {site: replies[site] for site in sorted(sites, key=site_order)}


class _AllSitesAsOne(NumPyClient):
    """This client answers a round of training with the sum of all sites' masked replies."""

    site = ALL_SITES

    def __init__(self, federation: MaskedFederation) -> None:
        self._federation = federation
        self.error: SADMMError | None = None

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        """Pass the strategy's request on to all sites, and return their unmasked sum."""
        # A ceiling is meant for the sum of the losses, which no single site knows.
        config = {key: value for key, value in config.items() if key != f"{wire.REQUEST}-ceiling"}
        try:
            total = as_floats(self._federation.total(config, parameters)[SUMS])
        except SADMMError as error:
            self.error = error
            raise
        reply = summation.from_vector(TrainingRound(parameters, config).request, total)
        return parameters, reply.sender.rows, wire.encode_reply(reply)
