"""The coordinator asks all sites for their consent to a job before any of them sends a figure."""

import json
import logging
import secrets
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.federation.coordinator.masked_federation import MaskedFederation
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.guard import WAITING
from sadmm_flwr.federation.site.steps import Consent, Greeting, Step
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.channel import SILENT, Federation, complaint, gather
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, JOB, from_config

logger = logging.getLogger(__name__)

_ATTEMPTS = 3
_LONGEST_PAUSE = 10.0


class ConsentingFederation:
    """The sites as a job sees them, masked if the run is secure.

    A site judges a job against those that have begun. So `turn`, a lock, is held from the consent
    until the first figures are in. `patience` is the seconds to wait for an operator's approval.
    """

    def __init__(
        self,
        sites: Federation,
        job: Job,
        patience: float = 0.0,
        turn: AbstractContextManager[Any] | None = None,
    ) -> None:
        self._sites, self._patience, self._turn = sites, patience, turn or nullcontext()
        self._without = job.without
        self._masked = MaskedFederation(sites) if job.secure else None
        self._inner: Federation = self._masked or sites
        self.least = self._inner.least
        self._run, self._agreed = secrets.token_hex(8), ""
        self._addresses: dict[str, str] = {}  # the latest job's, since a wide one is slow to decode
        self._min_counts: dict[str, int | None] = {}  # by site; None for one without rules

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        config = self._addressed(config)
        with ExitStack() as turn:
            if from_config(config).discloses().figures:
                self._obtain(config, turn)
            return self._inner.ask(config, arrays)

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        config, report = self._addressed(config), options["on_round"]
        with ExitStack() as turn:
            self._obtain(config, turn)

            def on_round(record: Record) -> None:
                turn.close()
                if report:
                    report(record)

            return self._inner.train(initial, config, options | {"on_round": on_round}, rounds)

    def _addressed(self, config: dict[str, Any]) -> dict[str, Any]:
        """With the run's name and its sites in the job."""
        if not self._min_counts:
            self._min_counts = self._answers(config, Greeting())
            if self._masked and (count := len(self._min_counts)) < FEWEST_SITES:
                raise InputError(
                    f"--secure needs {FEWEST_SITES} sites or more, and there are {count}"
                )
            if self._masked:
                self._masked.least_count = max(int(n or 1) for n in self._min_counts.values())
        if config[JOB] not in self._addresses:
            sites, job = alphabetical(self._min_counts), Job.decode(config[JOB])
            job = replace(job, run=self._run, sites=sites, without=self._without)
            self._addresses = {config[JOB]: job.encode()}
        return config | {JOB: self._addresses[config[JOB]]}

    def _obtain(self, config: dict[str, Any], turn: ExitStack) -> None:
        if self._agreed == config[JOB] or not any(self._min_counts.values()):
            return
        job = {JOB: config[JOB]}
        answers = self._answers(job, Consent(), turn)
        if self._masked:
            self._masked.obtain_consent(job, _shared_past(answers))
        self._agreed = config[JOB]

    def _answers(
        self, config: dict[str, Any], step: Step, turn: ExitStack | None = None
    ) -> dict[str, Any]:
        """Of all sites that are needed. It waits for approvals, and meanwhile gives up its turn."""
        started, silences, told = time.monotonic(), 0, set[str]()
        while True:
            if turn is not None:
                turn.close()
                turn.enter_context(self._turn)
            asked = {JOB: config[JOB]} | step.config()
            answers, causes = gather(self._sites, asked, lambda own: json.loads(own[ANSWER]))
            waiting = {name: cause for name, cause in causes.items() if cause.startswith(WAITING)}
            refusals = {n: c for n, c in causes.items() if c != SILENT and n not in waiting}
            needed = None if self._masked else self._sites.least
            if refusals and (needed is None or len(answers) + len(waiting) < needed):
                raise SADMMError(complaint(refusals))
            waited, silences = time.monotonic() - started, silences + (not waiting)
            if not waiting and (len(causes) == len(refusals) or needed or silences >= _ATTEMPTS):
                return self._without_silent(answers, causes)
            if waiting and waited >= self._patience:
                raise SADMMError(f"{complaint(waiting)}; then run again, or raise --wait-timeout")
            for name in waiting.keys() - told:
                logger.warning("%s", complaint({name: waiting[name]}))
            told |= waiting.keys()
            if turn is not None:
                turn.close()
            time.sleep(min(0.2 + waited / 10, _LONGEST_PAUSE) if waiting else 0)

    def _without_silent(self, answers: dict[str, Any], causes: dict[str, str]) -> dict[str, Any]:
        """A site that drops out of an unmasked run that has begun judges for itself when back."""
        if causes and (self._masked or not (self._agreed or (self._sites.least and answers))):
            raise SADMMError(complaint(causes))
        return answers


def _shared_past(answers: dict[str, Any]) -> dict[str, list[list[int]]]:
    """The earlier masked jobs. One that some of its sites never began was never unmasked."""
    return {
        key: job["widths"]
        for own in answers.values()
        for key, job in own.items()
        if all(key in answers[site] for site in job["sites"] if site in answers)
    }
