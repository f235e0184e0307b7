"""A site's side of the exchanges that come before any figure: keys, outline and consent.

Under masks the sites judge pooled counts. Those are sealed or blinded with a key that only the
sites have, so that the coordinator adds them up and passes them on, and cannot read them.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar

from sadmm_flwr.common.arrays import Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.masking.keys import MASKED, Keyring, Peers
from sadmm_flwr.federation.site.disclosure import judgement
from sadmm_flwr.federation.site.disclosure.evidence import Evidence, Variable, levels_by_cluster
from sadmm_flwr.federation.site.disclosure.levels import Levels
from sadmm_flwr.federation.site.disclosure.objections import Objection, Way
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, ARGUMENTS, TASK
from sadmm_flwr.studies.queries.site import Site
from sadmm_flwr.studies.queries.summary import Wanted, outline

SEALED = wire.PREFIX + "sealed"
STEPS: dict[str, type["Step"]] = {}


@dataclass
class Party:
    """The site that takes a step. On this machine it has no guard."""

    site: Site
    guard: Guard | None
    keyring: Keyring
    config: Mapping[str, Any]

    @property
    def peers(self) -> Peers:
        return self.keyring.peers(self.config)


@dataclass(frozen=True)
class Step(ABC):
    """A subclass is a dataclass of the request's arguments: JSON values, and bytes."""

    name: ClassVar[str]
    discloses: ClassVar[str]  # for the audit log

    def __init_subclass__(cls) -> None:
        STEPS[cls.name] = cls

    @abstractmethod
    def take(self, party: Party) -> dict[str, Any]:
        """The metrics of the reply."""

    def config(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        blocks = {name: v for name, v in values.items() if isinstance(v, bytes)}
        plain = json.dumps({k: v for k, v in values.items() if k not in blocks}, default=asdict)
        return {TASK: self.name, ARGUMENTS: plain} | {
            f"{ARGUMENTS}-{k}": v for k, v in blocks.items()
        }

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Step":
        prefix = f"{ARGUMENTS}-"
        blocks = {k.removeprefix(prefix): v for k, v in config.items() if k.startswith(prefix)}
        return validated(STEPS[config[TASK]], json.loads(config[ARGUMENTS]) | blocks)


@dataclass(frozen=True)
class Greeting(Step):
    name, discloses = "greeting", "its name, and its rule min_count if it has rules"

    def take(self, party: Party) -> dict[str, Any]:
        rules = party.guard.rules if party.guard else None
        return {ANSWER: json.dumps(rules.min_count if rules else None)}


@dataclass(frozen=True)
class Consent(Step):
    """Under masks this covers the options, and `PooledConsent` the rows."""

    name, discloses = "consent", "yes or no, and under masks which masked runs it has been in"

    def take(self, party: Party) -> dict[str, Any]:
        guard, job, masked = _guard(party), party.site.job, {}
        if job.secure:
            guard.consent_to_options(party.site)
            for entry in guard.earlier(job):
                if (earlier := Job.decode(entry.job)).secure:
                    masked[entry.key] = {"sites": earlier.sites, "widths": entry.widths}
        else:
            guard.consent_alone(party.site)
        return {ANSWER: json.dumps(masked)}


@dataclass(frozen=True)
class PublicKey(Step):
    name, discloses = "keys", "a public key"

    def take(self, party: Party) -> dict[str, Any]:
        return {ANSWER: party.keyring.fresh()}


@dataclass(frozen=True)
class GroupKey(Step):
    name, discloses = "group key", "a key that only the other sites can read"

    def take(self, party: Party) -> dict[str, Any]:
        return {ANSWER: json.dumps(party.peers.deal_group_key())}


@dataclass(frozen=True)
class Outline(Step):
    """It is taken three times: without arguments, with the tallies, and with the names too."""

    name = "outline"
    discloses = "the names and kinds of the columns, their levels' names, and the reader's warnings"
    tallies: list[str] = field(default_factory=list)  # sealed, and in no site's order
    names: list[str] = field(default_factory=list)

    def take(self, party: Party) -> dict[str, Any]:
        site, guard, group = party.site, party.guard, party.peers.group()
        if guard:
            guard.consent_to_options(site)
        least = guard.rules.min_count if guard and guard.rules else 1
        levels = Levels(levels_by_cluster(site), group.hashing_key, least)
        if not self.tallies:
            return {SEALED: group.seal(levels.tally())}
        tallies = list(map(group.unseal, self.tallies))
        if guard and (rare := levels.rare_columns(tallies)):
            units = "rows" if site.sample.ids is None else "clusters"
            text = f"a level of {listed(rare)} has fewer than {least} {units} at all sites together"
            guard.refuse(site.job, lambda: iter([Objection("min_count", text, Way.COLUMN, rare)]))
        if not self.names:
            return {SEALED: group.seal(levels.rare_at_home(tallies))}
        summary = levels.summary(tallies, list(map(group.unseal, self.names)))
        return {ANSWER: json.dumps(asdict(outline(summary)))}


@dataclass(frozen=True)
class PooledConsent(Step):
    """It is taken three times: each of the judgement's two passes, and then the answer."""

    name = "pooled consent"
    discloses = "counts and products of its columns that only the sites can unmask, or yes or no"
    columns: list[Wanted]  # until the job has a design
    earlier: dict[str, list[list[int]]]  # masked jobs, with the widths of their subsets
    first: bytes = b""  # the blinded sums
    second: bytes = b""

    def take(self, party: Party) -> dict[str, Any]:
        site, guard, peers = party.site, _guard(party), party.peers
        variables = [Variable(own.positions[site.name], own.levels) for own in self.columns]
        evidence, own = self._evidence(party, variables)
        if not self.first:
            return {MASKED: peers.blind(own)}
        first = peers.unblind(self.first, own)
        judge = judgement.Judgement(evidence, first)
        own = judge.second_pass()
        if not self.second:
            return {MASKED: peers.blind(own)}
        second = peers.unblind(self.second, own)
        if rules := guard.rules:
            guard.refuse(site.job, lambda: judge.objections(second, rules, masked=True))
        flags = zip(site.job.sites, first["protected"], strict=True)
        guard.agree(site, variables, [name for name, flag in flags if flag])
        return {}

    def _evidence(self, party: Party, variables: list[Variable]) -> tuple[Evidence, Sums]:
        """With its first pass. Both are kept for all turns, as earlier jobs are slow to read."""
        site, guard = party.site, _guard(party)
        if not self.first or self.name not in site.memo:
            evidence, rules = guard.evidence(site, variables, self.earlier), guard.rules
            # A site relies on the masks if it would not send these sums without them.
            relies = rules and (rules.require_masking or any(guard.own_objections(site, variables)))
            site.memo[self.name] = (
                evidence,
                judgement.first_pass(evidence)
                | as_sums(
                    protected=[bool(relies) and name == site.name for name in site.job.sites],
                ),
            )
        return site.memo.pop(self.name) if self.second else site.memo[self.name]


def _guard(party: Party) -> Guard:
    if party.guard is None:
        raise InputError("a simulated site cannot take part beside sites with rules")
    return party.guard
