"""This module makes sure that all sites can and will do an analysis, before any sends data.

A site can if its version of sadmm-flwr is new enough, and will if its privacy rules allow it.
"""

import json
import logging
import secrets
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.federation.capabilities import Capabilities, needs_of_job, needs_of_query
from sadmm_flwr.federation.coordinator.masked_federation import MaskedFederation
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.releases import THIS_RELEASE
from sadmm_flwr.federation.site.guard import AWAITS_APPROVAL
from sadmm_flwr.federation.site.setup_queries import Consent, Greeting, Introduction, MaskedJob
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.channel import NO_ANSWER, Federation, collect_answers, failure_message
from sadmm_flwr.studies.queries.encoding import MUST_UPGRADE, upgrade_message
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import JOB, Query, decode_query
from sadmm_flwr.studies.queries.summary import Summarize

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")

_GREETING = Greeting(THIS_RELEASE.name, THIS_RELEASE.protocol)
_ATTEMPTS = 3  # how often a site that is needed is asked, if it stays silent
_LONGEST_PAUSE = 10.0  # seconds between two requests to a site that waits for its operator


@dataclass
class _Poll(Generic[Answer]):
    """A poll holds the sites' answers to one request and, for each site without one, the reason."""

    answers: dict[str, Answer]
    causes: dict[str, str]

    @property
    def waiting(self) -> dict[str, str]:
        """Return the message of each site that waits for its operator to approve the run."""
        return {site: why for site, why in self.causes.items() if why.startswith(AWAITS_APPROVAL)}

    @property
    def refusals(self) -> dict[str, str]:
        """Return, by site, the reasons of the sites that refused the request or failed at it.

        Sites that were silent, or that wait for their operator's approval, are not among them.
        """
        waiting = self.waiting
        return {s: why for s, why in self.causes.items() if why != NO_ANSWER and s not in waiting}


class ConsentingFederation:
    """This wrapper around a set of sites gets their consent before it asks for any statistic.

    It also stops a run for which a site's version is too old, and applies secure aggregation if
    `job`, the analysis, asks for that. `patience` is the number of seconds to wait for a site's
    operator to approve.

    A site compares each analysis with the earlier ones, since their difference could reveal rows.
    So that two runs cannot both pass unseen by each other, a run holds the lock `turn` from its
    consent until its first statistics are in.
    """

    def __init__(
        self,
        sites: Federation,
        job: Job,
        patience: float = 0.0,
        turn: AbstractContextManager[Any] | None = None,
    ) -> None:
        self._sites = sites
        self._masked = MaskedFederation(sites) if job.secure else None
        self._carrier: Federation = self._masked or sites
        self.least = self._carrier.least
        self._patience = patience
        self._turn = turn or nullcontext()
        self._without = job.without
        self._run = secrets.token_hex(8)
        self._introductions: dict[str, Introduction] = {}  # by site
        # These are texts of jobs. The run's job changes as the run learns more about the tables.
        self._first_job = ""
        self._latest_job = ""
        self._latest_job_as_sent = ""
        self._agreed_job = ""

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send every site the query in `config`, and return the metrics of the replies.

        If it asks for statistics of their rows, the sites must first consent to the analysis. Raise
        an error if one refuses, or if its version does not know the query.
        """
        config = config | {JOB: self._job_to_send(config[JOB])}
        query = decode_query(config)
        # Under masks the summary is put together from other queries, which the job's needs cover.
        if not (self._masked and isinstance(query, Summarize)):
            self._require_capable(needs_of_query(query))
        with ExitStack() as turn:
            if query.discloses().figures:
                self._obtain_consent(config[JOB], turn)
            return self._carrier.ask(config, arrays)

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Get the sites' consent to the model, then train it from `initial`, and return the result.

        `options` are the strategy's arguments, and `config` is added to every request.
        """
        config = config | {JOB: self._job_to_send(config[JOB])}
        report = options["on_round"]
        with ExitStack() as turn:
            self._obtain_consent(config[JOB], turn)

            def on_round(record: Record) -> None:
                turn.close()
                if report:
                    report(record)

            return self._carrier.train(initial, config, options | {"on_round": on_round}, rounds)

    def _job_to_send(self, job_text: str) -> str:
        """Add the run's identifier and sites to an analysis's options, given and returned as JSON.

        The first call contacts the sites, to learn their names and what their versions support. Any
        call raises an error if a site's version is too old for the analysis.
        """
        if not self._introductions:
            self._greet(job_text)
        if job_text != self._latest_job:  # A wide table's job is slow to decode.
            sites = alphabetical(self._introductions)
            job = replace(Job.decode(job_text), run=self._run, sites=sites, without=self._without)
            self._require_capable(needs_of_job(job))
            self._latest_job = job_text
            self._latest_job_as_sent = job.encode()
        return self._latest_job_as_sent

    def _greet(self, job_text: str) -> None:
        """Make first contact with the sites, and store which features each one's version has.

        Each also says whether it has privacy rules. Under secure aggregation, raise an `InputError`
        if there are too few sites, and adopt the largest of their minimum counts of rows.
        """
        self._first_job = job_text
        # Release 0.2.0 fails on a job without these keys, before its answer can show its age.
        padded = json.dumps({"format": {}, "preparation": None} | json.loads(job_text))
        introductions = self._ask_all(padded, _GREETING)
        if self._masked:
            count = len(introductions)
            if count < FEWEST_SITES:
                raise InputError(
                    f"--secure needs {FEWEST_SITES} sites or more, and there are {count}"
                )
            self._masked.min_count = max(each.min_count or 1 for each in introductions.values())
        self._introductions = introductions

    def _require_capable(self, needs: Capabilities) -> None:
        """Raise an error that names each site whose version lacks a feature in `needs`."""
        causes = {
            site: upgrade_message(" or ".join(lacking))
            for site, introduction in self._introductions.items()
            if (lacking := introduction.capabilities.lacking(needs))
        }
        if causes:
            raise SADMMError(failure_message(causes))

    def _obtain_consent(self, job_text: str, turn: ExitStack) -> None:
        """Have all sites check an analysis against their privacy rules, unless they have already.

        `job_text` is the analysis as JSON. Raise an error if a site refuses. If any site has rules,
        the lock that keeps other runs from asking for consent is left held, until the caller closes
        `turn`.
        """
        if self._agreed_job == job_text:
            return
        if any(introduction.min_count for introduction in self._introductions.values()):
            answers = self._ask_all(job_text, Consent(), turn)
            if self._masked:
                self._masked.obtain_pooled_consent(job_text, _jobs_that_were_unmasked(answers))
        elif not self._agreed_job and self._latest_job != self._first_job:
            # A formula was parsed after the greeting, and a site may lack one of its operations.
            self._ask_all(job_text, _GREETING)
        self._agreed_job = job_text

    def _ask_all(
        self, job_text: str, query: Query[Answer], turn: ExitStack | None = None
    ) -> dict[str, Answer]:
        """Put a query to the sites until all that are needed have answered. Return answers by site.

        It asks again while a site waits for its operator's approval, and a few times if one is
        silent. With `turn`, it takes the lock that keeps other runs from asking for consent, frees
        it while it waits, and leaves it held in `turn` on return.
        """
        config = {JOB: job_text} | query.config()
        started = time.monotonic()
        attempts = 0
        announced: set[str] = set()
        while True:
            if turn is not None:
                turn.enter_context(self._turn)
            poll = _Poll(*collect_answers(self._sites, config, query.read))
            self._stop_if_refused(poll)
            if not poll.waiting:
                attempts += 1
                if NO_ANSWER not in poll.causes.values() or self.least or attempts >= _ATTEMPTS:
                    self._stop_if_incomplete(poll)
                    return poll.answers
            if turn is not None:
                turn.close()
            if poll.waiting:
                self._pause_for_operators(poll.waiting, time.monotonic() - started, announced)

    def _stop_if_refused(self, poll: _Poll[Any]) -> None:
        """Raise an error with the sites' refusals in `poll`, unless enough other sites are willing.

        A site whose version of sadmm-flwr is too old always stops the run.
        """
        if outdated := {site: why for site, why in poll.refusals.items() if MUST_UPGRADE in why}:
            raise SADMMError(failure_message(outdated))
        willing = len(poll.answers) + len(poll.waiting)
        if poll.refusals and (self.least is None or willing < self.least):
            raise SADMMError(failure_message(poll.refusals))

    def _stop_if_incomplete(self, poll: _Poll[Any]) -> None:
        """Raise an error if a site that the run needs has no answer in `poll`.

        Secure aggregation needs every site. Any other run goes on if the sites have consented once,
        or if sites are optional and one has answered. An absent site applies its rules on its
        return.
        """
        can_go_on = self._agreed_job or (self.least and poll.answers)
        if poll.causes and (self._masked or not can_go_on):
            raise SADMMError(failure_message(poll.causes))

    def _pause_for_operators(
        self, waiting: dict[str, str], seconds_waited: float, announced: set[str]
    ) -> None:
        """Sleep briefly while sites wait for approval, or raise an error if time has run out.

        Each waiting site is announced to the user once, and is then added to `announced`.
        """
        if seconds_waited >= self._patience:
            raise SADMMError(f"{failure_message(waiting)}; then run again, or raise --wait-timeout")
        for site in waiting.keys() - announced:
            logger.warning("%s", failure_message({site: waiting[site]}))
            announced.add(site)
        time.sleep(min(0.2 + seconds_waited / 10, _LONGEST_PAUSE))


def _jobs_that_were_unmasked(
    answers: dict[str, dict[str, MaskedJob]],
) -> dict[str, list[list[int]]]:
    """Return the earlier analyses under secure aggregation whose totals the coordinator has seen.

    `answers` has, by site and then by hash, the analyses that each site remembers. One that some of
    its sites never began revealed no total, so it is left out. The result maps each other hash to
    the numbers of columns summed over each set of rows, which the sites need to compare the new
    analysis with it.
    """
    return {
        key: job.widths
        for remembered in answers.values()
        for key, job in remembered.items()
        if all(key in answers[site] for site in job.sites if site in answers)
    }
