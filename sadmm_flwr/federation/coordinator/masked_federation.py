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
    """A site was silent during secure aggregation, or lost its key, so the sum is unreadable."""


class MaskedFederation:
    """This wrapper around a set of sites does secure aggregation, so that they look like one site.

    Each site hides its answer with random masks, which cancel when this class adds the answers up.
    """

    least: int | None = None  # The masks cancel only if every site answers.

    def __init__(self, sites: Federation) -> None:
        self.min_count = 1  # the largest of the sites' rules `min_count`
        self._sites = sites
        self._exchange_number = 0
        self._keys: dict[str, str] = {}  # the entries of the config that every masked request has
        self._outlined_job = ""
        self._outlines: dict[str, Summary] = {}  # of that job, by site

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send the sites the query in `config`, and return a list of one reply: their answers' sum.

        A query that asks for no statistics, such as one for names of columns, gets a reply from
        each site.
        """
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
        """Train the model from `initial` under secure aggregation, and return the result.

        The strategy sees one stand-in client, whose replies are the sums over all sites.
        """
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
        """Send the sites a request, and return the sum of their answers by secure aggregation.

        The sum has the form of one site's reply metrics. With `merges_cells`, the sites first add
        up their counts where the coordinator cannot see them, and merge counts that are too small
        to reveal with their neighbours.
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
        """Have the sites check an analysis against their privacy rules, counting all their rows.

        The coordinator only adds up and passes on encrypted counts. Raise an error if a site
        refuses. The sites also compare the analysis with earlier ones: `earlier` has, by the hash
        of each, the numbers of columns that it summed over each set of rows.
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
        """Return the counts, means and sums of squares of the columns, over all sites together."""

        def total(query: Moments) -> Sums:
            return query.read(self.total({JOB: job_text} | query.config()))

        codes = Job.decode(job_text).format.codes()
        return pooled_summary(self._outlines_for(job_text), codes, total)

    def _outlines_for(self, job_text: str) -> dict[str, Summary]:
        """Return each site's names of columns and categories, in a summary that has no statistics.

        The sites first agree to all name any category that is rare at one of them, so that a name
        does not show where it is rare. The result is cached for `job_text`, the analysis as JSON.
        """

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
        """Set up the sites' keys for secure aggregation if needed, and return `exchanges()`.

        That function sends the requests. If a site drops out, the others' masked answers cannot be
        read, so it is called again with new keys. After a few attempts, an error is raised.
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
        """Collect and store the keys for secure aggregation, which go out with every later request.

        They are a new public key from every site, and a key for all sites to share, which one of
        them makes and encrypts for each.
        """
        self._keys = {PUBLIC_KEYS: json.dumps(self._answers(job_text, PublicKey()))}
        dealt = self._answers(job_text, DealGroupKey())
        self._keys[GROUP_KEY] = json.dumps(max(dealt.values(), key=len))

    def _blinded_total(self, config: dict[str, Any]) -> bytes:
        """Send the sites a request, and add up their answers to a total that is still encrypted.

        Only the sites can decrypt it, when it is sent back to them in the next request.
        """
        shares = [reply[MASKED] for reply in self._exchange(config).values()]
        return masks.blinded_total(shares, self._exchange_number)

    def _answers(self, job_text: str, query: Query[Answer]) -> dict[str, Answer]:
        """Return every site's own answer to a query that sets up secure aggregation.

        An example is the query for its public key.
        """
        replies = self._exchange({JOB: job_text} | query.config())
        return {site: query.read(metrics) for site, metrics in replies.items()}

    def _exchange(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> MetricsBySite:
        """Send all sites a request under secure aggregation, and return their replies by site.

        The request gets the sites' keys and a new serial number, so that no random mask is used
        twice. If a site refuses, raise a `SADMMError`. If one is silent or has lost its key, raise
        `_Dropout`, after which the caller can try again.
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
    """This Flower client stands in for all sites, so that the strategy sees only their sums.

    It answers each round of training by secure aggregation of the real sites' replies.
    """

    site = ALL_SITES

    def __init__(self, federation: MaskedFederation) -> None:
        self._federation = federation
        self.error: SADMMError | None = None

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        """Pass a round's request on to all sites, and return their replies' sum as one reply."""
        # A ceiling is meant for the sum of the losses, which no single site knows.
        config = {key: value for key, value in config.items() if key != f"{wire.REQUEST}-ceiling"}
        try:
            total = as_floats(self._federation.total(config, parameters)[SUMS])
        except SADMMError as error:
            self.error = error
            raise
        reply = summation.from_vector(TrainingRound(parameters, config).request, total)
        return parameters, reply.sender.rows, wire.encode_reply(reply)
