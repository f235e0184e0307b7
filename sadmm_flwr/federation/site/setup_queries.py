"""This module has the queries that set up a run, before any site sends a statistic.

They ask for the sites' versions, their consent and, for secure aggregation, their keys and names of
categories. Under secure aggregation the privacy rules apply to the counts of all sites together.
The sites encrypt those with a key that only they have, so the coordinator can add them up and pass
them on, but cannot read them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from sadmm_flwr.common.arrays import Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.federation import releases
from sadmm_flwr.federation.capabilities import Capabilities
from sadmm_flwr.federation.masking.keys import MASKED
from sadmm_flwr.federation.releases import COORDINATOR, SECOND_RELEASE, SITE, THIS_RELEASE, Release
from sadmm_flwr.federation.site.disclosure import judgement
from sadmm_flwr.federation.site.disclosure.evidence import Evidence, TableColumn
from sadmm_flwr.federation.site.disclosure.gathering import levels_by_cluster
from sadmm_flwr.federation.site.disclosure.levels import MaskedLevels, Tally
from sadmm_flwr.federation.site.disclosure.objections import Objection, Remedy
from sadmm_flwr.federation.site.participant import Participant, as_participant
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, Disclosure, FitReply, Query, RecordQuery
from sadmm_flwr.studies.queries.site import SiteData
from sadmm_flwr.studies.queries.summary import ColumnToSum, outline
from sadmm_flwr.studies.tables.design.summary import Summary

SEALED = wire.PREFIX + "sealed"  # the key of a reply that only the other sites can decrypt


@dataclass
class Introduction:
    """This is a site's answer on first contact: the features that its version of sadmm-flwr has.

    It also has `min_count`, the fewest rows that the site's privacy rules allow behind any count.
    """

    capabilities: Capabilities
    min_count: int | None = None  # It is None at a site without rules.


@dataclass(frozen=True)
class Greeting(RecordQuery[Introduction]):
    """This query opens a run. Each site answers with the features that its version supports.

    A site that cannot work with the coordinator's version, or read the run's options, says so here.
    `release` and `protocol` give the coordinator's version, since under `flwr run` nothing else in
    a message does. They default to those of 0.2.0, the last version that did not send them.
    """

    name = "greeting"
    record = Introduction
    release: str = SECOND_RELEASE.name
    protocol: int = SECOND_RELEASE.protocol

    def discloses(self) -> Disclosure:
        what = "its name, what its release can do, and its rule min_count if it has rules"
        return Disclosure(what, figures=False)

    def compute(self, site: SiteData) -> Introduction:
        theirs = Release.of_sender(vars(self))
        if theirs.protocol != THIS_RELEASE.protocol:
            raise InputError(releases.mismatch_message(theirs, COORDINATOR, THIS_RELEASE, SITE))
        guard = as_participant(site).guard
        min_count = guard.rules.min_count if guard and guard.rules else None
        return Introduction(Capabilities.installed(), min_count)

    def read(self, metrics: Mapping[str, Any]) -> Introduction:
        if isinstance(json.loads(metrics[ANSWER]), int | None):  # 0.2.0 sends only `min_count`.
            raise ValueError(
                releases.mismatch_message(SECOND_RELEASE, SITE, THIS_RELEASE, COORDINATOR)
            )
        return super().read(metrics)


@dataclass
class MaskedJob:
    """This record has the sites and the numbers of columns of an earlier, securely aggregated run.

    A site reports it when asked for consent. All sites, even those that took no part, can then lay
    out the same sums, to check that subtracting that run's totals from a new run's reveals no row.
    """

    sites: list[str]
    widths: list[list[int]]  # the numbers of columns in each of its subsets of rows


@dataclass(frozen=True)
class Consent(RecordQuery[dict[str, MaskedJob]]):
    """This query asks a site whether its privacy rules allow an analysis. If not, the site raises.

    Under secure aggregation it covers only the options, and `PooledConsent` then covers the rows.
    For that step, the answer lists the site's earlier secure analyses by their hashes.
    """

    name = "consent"
    record = dict[str, MaskedJob]

    def discloses(self) -> Disclosure:
        what = "yes or no, and under masks which masked runs it has been in"
        return Disclosure(what, figures=False)

    def compute(self, site: SiteData) -> dict[str, MaskedJob]:
        guard = as_participant(site).required_guard()
        if not site.job.secure:
            guard.consent_alone(site)
            return {}
        guard.consent_to_options(site)
        masked_jobs = {}
        for past in guard.comparable_jobs(site.job):
            earlier = Job.decode(past.job)
            if earlier.secure:
                masked_jobs[past.key] = MaskedJob(earlier.sites, past.widths)
        return masked_jobs


@dataclass(frozen=True)
class PublicKey(RecordQuery[str]):
    """This query asks a site to make a key pair for secure aggregation, and send the public key."""

    name = "keys"
    record = str

    def discloses(self) -> Disclosure:
        return Disclosure("a public key", figures=False)

    def compute(self, site: SiteData) -> str:
        return as_participant(site).keyring.new_public_key()


@dataclass(frozen=True)
class DealGroupKey(RecordQuery[dict[str, str]]):
    """This query asks one site to make a key that all sites will share, encrypted for each of them.

    With it they can hide from the coordinator what they tell each other. The site with the smallest
    public key makes it, and the others answer with an empty dictionary.
    """

    name = "group key"
    record = dict[str, str]

    def discloses(self) -> Disclosure:
        return Disclosure("a key that only the other sites can read", figures=False)

    def compute(self, site: SiteData) -> dict[str, str]:
        return as_participant(site).required_exchange().deal_group_key()


class SealedQuery(Query[str]):
    """This is a query whose answer is encrypted, for the coordinator to pass on to the sites."""

    content: ClassVar[str]  # what is encrypted, in words for the audit log

    def discloses(self) -> Disclosure:
        return Disclosure(f"{self.content}, which only the other sites can read", figures=False)

    def reply(self, answer: str) -> FitReply:
        return [], 0, {SEALED: answer}

    def read(self, metrics: Mapping[str, Any]) -> str:
        return str(metrics[SEALED])


@dataclass(frozen=True)
class LevelTally(SealedQuery):
    """This query asks a site how many rows each category has, with hashes in place of their names.

    The answer is encrypted for the other sites, which use it to find categories that are rare
    overall.
    """

    name = "level tally"
    content = "the number of rows of each level"

    def compute(self, site: SiteData) -> str:
        participant = as_participant(site)
        group_key = participant.required_exchange().group_key()
        return group_key.seal(_masked_levels(participant).tally())


@dataclass(frozen=True)
class RareLevels(SealedQuery):
    """This query asks a site to tell the other sites which categories few of its rows have.

    The answer is encrypted. All sites then name those categories to the coordinator, which hides
    where they are rare. The site refuses if one is rare even at all sites together.
    """

    name = "rare levels"
    content = "the names of the levels that few of its rows have"
    tallies: list[str]  # all sites' answers to `LevelTally`, in an order that shows no site

    def compute(self, site: SiteData) -> str:
        participant = as_participant(site)
        levels = _masked_levels(participant)
        tallies = _checked_tallies(participant, levels, self.tallies)
        return participant.required_exchange().group_key().seal(levels.locally_rare(tallies))


@dataclass(frozen=True)
class Outline(RecordQuery[Summary]):
    """This query asks for what secure aggregation cannot sum: the names of columns and categories.

    Every site names all sites' rare categories beside its own, so no name shows who has a few rows.
    """

    name = "outline"
    record = Summary
    tallies: list[str]  # all sites' answers to `LevelTally`
    rare_levels: list[str]  # all sites' answers to `RareLevels`

    def discloses(self) -> Disclosure:
        what = "the names and kinds of the columns, their levels' names, and the reader's warnings"
        return Disclosure(what, figures=False)

    def compute(self, site: SiteData) -> Summary:
        participant = as_participant(site)
        levels = _masked_levels(participant)
        tallies = _checked_tallies(participant, levels, self.tallies)
        group_key = participant.required_exchange().group_key()
        return outline(levels.summary(tallies, list(map(group_key.unseal, self.rare_levels))))


def _masked_levels(site: Participant) -> MaskedLevels:
    """Return the object that counts and lists this site's categories under secure aggregation.

    First raise an `InputError` unless the site's privacy rules allow the run's options.
    """
    hashing_key = site.required_exchange().group_key().hashing_key
    if site.guard:
        site.guard.consent_to_options(site)
    return MaskedLevels(levels_by_cluster(site), hashing_key, site.least_count)


def _checked_tallies(site: Participant, levels: MaskedLevels, sealed: list[str]) -> list[Tally]:
    """Decrypt and return all sites' counts of their categories, which are in `sealed`.

    Raise an `InputError` if one of this site's categories is, even at all sites together, rarer
    than its privacy rules allow.
    """
    tallies = list(map(site.required_exchange().group_key().unseal, sealed))
    if site.guard and (columns := levels.columns_with_rare_levels(tallies)):
        units = "rows" if site.sample.ids is None else "clusters"
        text = (
            f"a level of {listed(columns)} has fewer than {site.least_count} {units} at all sites "
            "together"
        )
        objection = Objection("min_count", text, Remedy.COLUMN, columns)
        site.guard.raise_first_objection(site.job, lambda: iter([objection]))
    return tallies


@dataclass(frozen=True)
class PooledConsent(Query[bytes | None]):
    """This query lets the sites check an analysis against their privacy rules, on all their rows.

    It serves under secure aggregation, and is asked three times. The first two answers are
    encrypted sums, such as counts and Gram matrices, which the coordinator adds up and sends back
    unread. The third time, a site agrees or raises an error.
    """

    name = "pooled consent"
    columns: list[ColumnToSum]  # the table's columns; the list is empty once the job has a model
    earlier: dict[str, list[list[int]]]  # for each earlier masked job's key, its `widths`
    first_total: bytes = b""  # Only the sites can read these two.
    second_total: bytes = b""

    def discloses(self) -> Disclosure:
        what = "counts and products of its columns that only the sites can unmask, or yes or no"
        return Disclosure(what, figures=False)

    def compute(self, site: SiteData) -> bytes | None:
        participant = as_participant(site)
        guard = participant.required_guard()
        exchange = participant.required_exchange()
        columns = [TableColumn(each.positions[site.name], each.levels) for each in self.columns]
        evidence, first_share = self._first_pass(participant, columns)
        if not self.first_total:
            return exchange.blind(first_share)
        first_total = exchange.unblind(self.first_total, first_share)
        judge = judgement.Judge(evidence, first_total)
        second_share = judge.second_pass()
        if not self.second_total:
            return exchange.blind(second_share)
        second_total = exchange.unblind(self.second_total, second_share)
        if rules := guard.rules:
            guard.raise_first_objection(
                site.job, lambda: judge.objections(second_total, rules, masked=True)
            )
        flags = zip(site.job.sites, first_total["protected"], strict=True)
        guard.record_agreement(site, columns, [name for name, is_set in flags if is_set])
        return None

    def _first_pass(self, site: Participant, columns: list[TableColumn]) -> tuple[Evidence, Sums]:
        """Return the rows and columns that the privacy checks examine, and this site's first sums.

        The sums also flag whether this site agrees only because of secure aggregation. Both results
        are cached over the query's three requests, because earlier analyses are slow to rebuild.
        """
        if not self.first_total or self.name not in site.memo:
            guard = site.required_guard()
            evidence = guard.evidence(site, columns, self.earlier)
            relies = guard.relies_on_masks(site, columns)
            flags = as_sums(protected=[relies and name == site.name for name in site.job.sites])
            site.memo[self.name] = evidence, judgement.first_pass(evidence) | flags
        return site.memo.pop(self.name) if self.second_total else site.memo[self.name]

    def reply(self, answer: bytes | None) -> FitReply:
        return [], 0, {} if answer is None else {MASKED: answer}

    def read(self, metrics: Mapping[str, Any]) -> bytes | None:
        return metrics.get(MASKED)
