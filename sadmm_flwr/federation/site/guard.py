"""A site's rules at work: its consent to a job, and the check of every request."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.errors import InputError, UnknownColumnError
from sadmm_flwr.common.text import listed, printable, quoted
from sadmm_flwr.federation.site.approvals import Approvals, token_of
from sadmm_flwr.federation.site.disclosure import evidence as summed
from sadmm_flwr.federation.site.disclosure import judgement, levels
from sadmm_flwr.federation.site.disclosure.evidence import Evidence, Subset, Variable
from sadmm_flwr.federation.site.disclosure.objections import Objection, Way
from sadmm_flwr.federation.site.history import Entry, History
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.federation.site.source import Source, among
from sadmm_flwr.studies.queries.job import DESCRIBE, Job
from sadmm_flwr.studies.queries.query import Disclosure
from sadmm_flwr.studies.queries.site import Site

logger = logging.getLogger(__name__)

WAITING = "it waits for its operator to run"


class Guard:
    """`state` is a folder that lasts. A site without rules only keeps its rows from being named."""

    def __init__(self, source: Source, state: Path) -> None:
        self.source, self.rules, self._name = source, source.rules, source.name
        self.history, self._approvals = History(state), Approvals(state)
        self._logged = ""  # the last error, which a waiting run repeats

    def profile(self) -> dict[str, Any]:
        """For `sadmm status`."""
        rules = {"rules": self.rules and asdict(self.rules)}
        try:
            return rules | {"columns": self.source.kinds()}
        except Exception as error:
            return rules | {"error": self.shareable(error)}

    def shareable(self, error: Exception) -> str:
        """Log the whole error here, and return what of it may leave the site."""
        if not isinstance(error, InputError):
            logger.exception("Site %s failed", self._name)
            return f"{type(error).__name__}; the site's own log has the details"
        if str(error) != self._logged:
            logger.error("%s", error)
        self._logged, known = str(error), ""
        if isinstance(error, UnknownColumnError):
            with suppress(InputError):
                known = f"; the columns that it offers are {listed(list(self.source.kinds()), 30)}"
        return self.source.without_path(error.shareable) + known

    def admit(self, site: Site, disclosure: Disclosure, peers: list[str] | None) -> None:
        """Raise unless the answer may leave. `peers` are the sites of a masked sum."""
        job, stamp = site.job, self.source.stamp()
        site.least_count = self.rules.min_count if self.rules else 1
        if not disclosure.figures:
            return
        if job.secure != (peers is not None) or set(peers or job.sites) != set(job.sites):
            raise InputError("the request is not masked as its run was said to be")
        self.refuse(job, lambda: self._methods([disclosure.methods]))
        if disclosure.own_estimates and self.rules and not self.rules.own_estimates:
            raise InputError("its rule own_estimates forbids them")
        if self.history.begin(job, stamp):
            self._approvals.use(job)
        elif self.rules is None:
            if not site.is_cached:  # or else an earlier request has passed, and the file stays shut
                self._require_no_rows_named(site)
        elif job.secure:
            raise InputError(
                "its consent no longer holds, since its file has changed or another run has "
                "begun; run again"
            )
        else:
            self.consent_alone(site)
            self.admit(site, disclosure, peers)

    def consent_alone(self, site: Site) -> None:
        """To a job whose figures leave unmasked."""
        variables = summed.own_variables(site)
        self.refuse(site.job, lambda: self._on_options(site))
        self.refuse(site.job, lambda: self.own_objections(site, variables))
        self._require_no_rows_named(site)
        self.require_approval(site.job)
        self.agree(site, variables, [])

    def consent_to_options(self, site: Site) -> None:
        """The first step under masks, before even the names of levels leave."""
        self.refuse(site.job, lambda: self._on_options(site))
        if self.rules is None:
            self._require_no_rows_named(site)
        elif not self.rules.pooled_counts:
            self.refuse(site.job, lambda: self.own_objections(site, summed.own_variables(site)))
        self.require_approval(site.job)

    def agree(self, site: Site, variables: list[Variable], protected: list[str]) -> None:
        widths = [subset.widths for subset in summed.subsets_of(site, variables)]
        entry = Entry.of(site.job, self.source.digest(), variables, widths)
        self.history.agree(site.job, self.source.stamp(), replace(entry, protected=protected))

    def refuse(self, job: Job, objections: Callable[[], Iterator[Objection]]) -> None:
        """Raise the first objection, unless the operator has allowed this run in spite of one."""
        if self.rules is None or ((granted := self._approvals.granted(job)) and granted.objection):
            return
        if objection := next(objections(), None):
            self._approvals.request(self._name, job, str(objection))
            words = objection.explained(
                self._name, job, self.rules, token_of(job), self._name not in self._protected()
            )
            raise InputError(f"{words} with --state {self._approvals.directory}", words)

    def require_approval(self, job: Job) -> None:
        if self.rules and self.rules.require_approval and not self._approvals.granted(job):
            self._approvals.request(self._name, job, None)
            words = f"{WAITING} `sadmm allow {token_of(job)}`"
            raise InputError(f"{words} with --state {self._approvals.directory}", words)

    def _require_no_rows_named(self, site: Site) -> None:
        """What holds whatever the rules, and that no operator can allow."""
        levels.require_no_ids(summed.levels_by_cluster(site))
        counts = summed.counts_of(site, levels.FEWEST_ROWS) if self.rules is None else {}
        if few := [what for what, rows in counts.items() if 0 < rows < levels.FEWEST_ROWS]:
            raise InputError(
                f"{few[0]} meets fewer than {levels.FEWEST_ROWS} rows; the site can set it itself"
            )

    def _on_options(self, site: Site) -> Iterator[Objection]:
        rules, job = self.rules or Rules(), site.job
        if rules.require_masking and not job.secure:
            yield Objection("require_masking", "its sums may leave only under masks", Way.SECURE)
        # Each site's mean enters REML's sums with a factor of its own, at dozens of variances.
        by_site = job.preparation and job.preparation.group and job.selection.groups_are_sites
        if rules.require_masking and by_site and site.family.least_squares:
            text = "a linear model's random intercept for the site gives its size and means away"
            yield Objection("require_masking", text, Way.CLUSTER)
        yield from self._methods([(method,) for method in job.methods])
        if rules.targets is not None and job.purpose != DESCRIBE:
            for name in _targets(site):
                if not among(name, rules.targets):
                    text = f"it does not allow the target {quoted(name)}"
                    yield Objection("targets", text, Way.ALLOWED, rules.targets)
        # Such a site is not asked, so those that were masked with it refuse in its place.
        if absent := sorted(self._protected() - {*job.sites, self._name}):
            text = (
                f"an earlier masked run had the site(s) {listed(absent)}, whose sums the "
                "difference would give away"
            )
            yield Objection("require_masking", text, Way.SAME_SITES)

    def _methods(self, needs: list[tuple[str, ...]]) -> Iterator[Objection]:
        allowed = self.rules.methods if self.rules else None
        for either in filter(None, needs) if allowed is not None else ():
            if not set(either) & set(allowed or ()):
                also = ", which --errors, --l1 auto and --secure need too" * (either == ("newton",))
                text = f"it does not allow the method {printable(either[0], 20)}{also}"
                yield Objection("methods", text, Way.ALLOWED, allowed or [])

    def _protected(self) -> set[str]:
        """The sites that relied on the masks. A new export of this site's file changes nothing."""
        protected: set[str] = set()
        for entry in self.history.entries():
            # One that an allowed run has lacked already has nothing more to lose.
            protected = protected & set(Job.decode(entry.job).sites) | set(entry.protected)
        return protected

    def own_objections(self, site: Site, variables: list[Variable]) -> Iterator[Objection]:
        """As if this site's sums left by themselves."""
        rules, evidence = self.rules or Rules(), self.evidence(site, variables)
        yield from judgement.alone(replace(evidence, earlier=evidence.known, known=[]), rules)
        entries = [own for own in self.earlier(site.job) if Job.decode(own.job).secure]
        if masked := [subset for entry in entries for subset in self._rebuilt(entry)]:
            yield from judgement.alone(
                replace(evidence, earlier=evidence.known + masked, known=[]), rules
            )

    def earlier(self, job: Job) -> list[Entry]:
        """Summaries are held against earlier summaries, and a design against earlier designs."""
        entries, designed = self.history.entries(), job.preparation is not None
        return [e for e in entries if (Job.decode(e.job).preparation is not None) == designed]

    def evidence(
        self,
        site: Site,
        variables: list[Variable],
        masked: dict[str, list[list[int]]] | None = None,
    ) -> Evidence:
        """`masked` has the earlier masked jobs of all sites, with their subsets' widths."""
        digest = self.source.digest()
        entries = {entry.key: entry for entry in self.earlier(site.job) if entry.table == digest}
        unmasked = [entry for entry in entries.values() if not Job.decode(entry.job).secure]
        known = [subset for entry in unmasked for subset in self._rebuilt(entry)]
        known += [Subset.bare("", rows) for rows in self.history.released_row_sets(digest)]
        earlier = [
            subset
            for key, widths in (masked or {}).items()
            for subset in (self._rebuilt(entries[key]) if key in entries else _no_rows(widths))
        ]
        parameters, counts = (
            summed.parameters_of(site, variables),
            summed.counts_of(site, self.source.least),
        )
        return Evidence(
            summed.subsets_of(site, variables), parameters, counts, earlier, known, site.sample.ids
        )

    def _rebuilt(self, entry: Entry) -> list[Subset]:
        """An earlier job's columns, from its options. None of its rows if the file has changed."""
        if entry.table == self.source.digest():
            with suppress(InputError, KeyError):  # the site's own options or rules have changed
                site = Site(self._name, Job.decode(entry.job), self.source.load)
                subsets = summed.subsets_of(site, entry.variables)
                if [subset.widths for subset in subsets] == entry.widths:
                    return subsets
        return _no_rows(entry.widths)

    def approval(self, job: Job) -> dict[str, Any]:
        """For the audit log."""
        if (granted := self._approvals.granted(job)) is None:
            return {}
        return {"allowed": granted.token, "rules_set_aside": bool(granted.objection)}

    def circumstances(self) -> dict[str, Any]:
        """For the audit log."""
        found: dict[str, Any] = {"file_sha256": None, "rules": self.rules and asdict(self.rules)}
        with suppress(InputError, OSError):
            found["file_sha256"] = self.source.digest()
        return found


def _no_rows(widths: list[list[int]]) -> list[Subset]:
    return [Subset.bare("", np.zeros(0, dtype=int), *own) for own in widths]


def _targets(site: Site) -> list[str]:
    sample, preparation = site.sample, site.job.preparation
    target = sample.table.columns[sample.roles["target"]]
    if preparation and preparation.column(sample.table, preparation.target) is not target:
        raise InputError("the run's preparation does not fit its table; start the run anew")
    return site.job.selection.target_columns(sample.header.names, sample.header.named, "its table")
