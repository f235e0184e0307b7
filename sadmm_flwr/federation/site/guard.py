"""This module applies a site's privacy rules: it accepts or refuses each analysis and request."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.errors import InputError, UnknownColumnError
from sadmm_flwr.common.text import listed, printable, quoted
from sadmm_flwr.federation.capabilities import Capabilities
from sadmm_flwr.federation.site.approvals import Approvals, token_of
from sadmm_flwr.federation.site.disclosure import judgement, levels
from sadmm_flwr.federation.site.disclosure.evidence import Evidence, Subset, TableColumn
from sadmm_flwr.federation.site.disclosure.gathering import (
    levels_by_cluster,
    parameter_count,
    rows_changed_by_codes,
    subsets_of,
    table_columns,
)
from sadmm_flwr.federation.site.disclosure.objections import Objection, Remedy
from sadmm_flwr.federation.site.history import History, PastJob
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.federation.site.source import TableSource, is_listed
from sadmm_flwr.studies.queries.job import DESCRIBE, Job
from sadmm_flwr.studies.queries.query import Disclosure
from sadmm_flwr.studies.queries.site import SiteData

logger = logging.getLogger(__name__)

AWAITS_APPROVAL = "it waits for its operator to run"  # The coordinator looks for these words.


class Guard:
    """A guard applies a site's privacy rules to each request, before any statistic leaves.

    `source` reads the site's table and has its rules. The earlier runs and the operator's approvals
    are kept in the folder `state`. If there are no rules, the guard only keeps a run from naming
    single rows, as by treating an id as a category.
    """

    def __init__(self, source: TableSource, state: Path) -> None:
        self.source = source
        self.rules = source.rules
        self._name = source.name
        self._history = History(state)
        self._approvals = Approvals(state)
        self._last_logged = ""  # A waiting run repeats its error, which is logged only once.

    def profile(self) -> dict[str, Any]:
        """Return what the site tells `sadmm status`: its rules, its columns and what it can do."""
        installed = Capabilities.installed()
        profile: dict[str, Any] = {
            "rules": self.rules and asdict(self.rules),
            "queries": installed.queries,
            "families": installed.families,
        }
        try:
            return profile | {"columns": self.source.column_kinds()}
        except Exception as error:
            return profile | {"error": self.shareable_cause(error)}

    def shareable_cause(self, error: Exception) -> str:
        """Log an error in full at the site, and return a text on it that the coordinator may see.

        That text has no file path and no value from the table.
        """
        if not isinstance(error, InputError):
            logger.exception("Site %s failed", self._name)
            return f"{type(error).__name__}; the site's own log has the details"
        if str(error) != self._last_logged:
            logger.error("%s", error)
        self._last_logged = str(error)
        cause = self.source.without_path(error.shareable)
        if isinstance(error, UnknownColumnError):
            with suppress(InputError):
                offered = list(self.source.column_kinds())
                cause += f"; the columns that it offers are {listed(offered, 30)}"
        return cause

    def admit(self, site: SiteData, disclosure: Disclosure, masked_with: list[str] | None) -> None:
        """Raise an `InputError` unless the site's privacy rules let the answer to a query leave.

        `disclosure` says what the answer reveals. `masked_with` names the sites with whose answers
        it is securely aggregated, or is None. Before its first statistic leaves, the analysis is
        added to the site's history. This also sets `site.least_count`, the smallest count of rows
        that the answer may show.
        """
        job = site.job
        site.least_count = self.rules.min_count if self.rules else 1
        if not disclosure.figures:
            return
        is_masked = masked_with is not None
        if job.secure != is_masked or set(masked_with or job.sites) != set(job.sites):
            raise InputError("the request is not masked as its run was said to be")
        self.raise_first_objection(job, lambda: self._method_objections([disclosure.methods]))
        if disclosure.own_estimates and self.rules and not self.rules.own_estimates:
            raise InputError("its rule own_estimates forbids them")
        if self._history.begin(job, self.source.stamp()):
            self._approvals.use(job)
        elif self.rules is None:
            # If the rows are cached, an earlier request has passed, and the file can stay shut.
            if not site.is_cached:
                self._require_no_rows_named(site)
        elif job.secure:
            raise InputError(
                "its consent no longer holds, since its file has changed or another run has "
                "begun; run again"
            )
        else:
            self.consent_alone(site)
            self.admit(site, disclosure, masked_with)

    def consent_alone(self, site: SiteData) -> None:
        """Check an analysis without secure aggregation against the site's privacy rules.

        Only this site's rows count. If it passes, the consent is stored, and otherwise an
        `InputError` is raised.
        """
        columns = table_columns(site)
        self.raise_first_objection(site.job, lambda: self._option_objections(site))
        self.raise_first_objection(site.job, lambda: self._unmasked_objections(site, columns))
        self._require_no_rows_named(site)
        self._require_approval(site.job)
        self.record_agreement(site, columns, [])

    def consent_to_options(self, site: SiteData) -> None:
        """Raise an `InputError` unless the site's privacy rules allow the options of a secure run.

        This comes before even the names of categories leave. The rows are checked later, together
        with all sites' rows, and also here if the rule `pooled_counts` is off.
        """
        self.raise_first_objection(site.job, lambda: self._option_objections(site))
        if self.rules is None:
            self._require_no_rows_named(site)
        elif not self.rules.pooled_counts:
            self.raise_first_objection(
                site.job, lambda: self._unmasked_objections(site, table_columns(site))
            )
        self._require_approval(site.job)

    def relies_on_masks(self, site: SiteData, columns: list[TableColumn]) -> bool:
        """Return whether the privacy rules would refuse the analysis without secure aggregation."""
        if self.rules is None:
            return False
        return self.rules.require_masking or any(self._unmasked_objections(site, columns))

    def record_agreement(
        self, site: SiteData, columns: list[TableColumn], protected: list[str]
    ) -> None:
        """Store the site's consent to its current analysis, so later requests need no check.

        `protected` names the sites whose rules allow the analysis only under secure aggregation.
        Later runs must include them, or the difference of two totals would reveal their sums.
        """
        widths = [subset.widths for subset in subsets_of(site, columns)]
        past = PastJob.of(site.job, self.source.digest(), columns, widths)
        self._history.agree(site.job, self.source.stamp(), replace(past, protected=protected))

    def raise_first_objection(
        self, job: Job, objections: Callable[[], Iterator[Objection]]
    ) -> None:
        """Raise an `InputError` for the first breach of a privacy rule that `objections()` yields.

        It also files a request, with which the site's operator can allow the analysis `job` anyway.
        Nothing is refused at a site without rules, or if the operator has waived them for it.
        """
        if self.rules is None:
            return
        approval = self._approvals.approval_of(job)
        if approval and approval.objection:
            return
        if objection := next(objections(), None):
            self._approvals.request(self._name, job, str(objection))
            may_be_left_out = self._name not in self._protected_sites()
            words = objection.refusal(self._name, job, self.rules, token_of(job), may_be_left_out)
            raise InputError(f"{words} with --state {self._approvals.directory}", words)

    def _require_approval(self, job: Job) -> None:
        """Raise an `InputError` if the site's operator has yet to approve the analysis `job`.

        This applies only under the rule `require_approval`. It also files the request that `sadmm
        allow` shows to the operator.
        """
        if self.rules and self.rules.require_approval and not self._approvals.approval_of(job):
            self._approvals.request(self._name, job, None)
            words = f"{AWAITS_APPROVAL} `sadmm allow {token_of(job)}`"
            raise InputError(f"{words} with --state {self._approvals.directory}", words)

    def _require_no_rows_named(self, site: SiteData) -> None:
        """Raise an `InputError` if the analysis treats a column of ids as categories.

        Their names would be sent to the coordinator, so not even the operator can allow that. A
        site without privacy rules also refuses a replacement by `--na` or `--recode` that changes
        very few rows.
        """
        levels.require_no_ids(levels_by_cluster(site))
        if self.rules is not None:
            return
        for code, rows in rows_changed_by_codes(site, levels.FEWEST_ROWS).items():
            if 0 < rows < levels.FEWEST_ROWS:
                raise InputError(
                    f"{code} meets fewer than {levels.FEWEST_ROWS} rows; the site can set it itself"
                )

    def _option_objections(self, site: SiteData) -> Iterator[Objection]:
        """Yield each way in which an analysis's options break the site's privacy rules.

        It may lack secure aggregation, use a forbidden training method or target, or leave out a
        site whose sums the difference from an earlier total would reveal.
        """
        rules = self.rules or Rules()
        job = site.job
        if rules.require_masking:
            yield from _masking_objections(site)
        yield from self._method_objections([(method,) for method in job.methods])
        if rules.targets is not None and job.purpose != DESCRIBE:
            for name in _target_columns(site):
                if not is_listed(name, rules.targets):
                    text = f"it does not allow the target {quoted(name)}"
                    yield Objection("targets", text, Remedy.ALLOWED, rules.targets)
        # A site that is left out is not asked, so those that were masked with it refuse for it.
        if absent := sorted(self._protected_sites() - {*job.sites, self._name}):
            text = (
                f"an earlier masked run had the site(s) {listed(absent)}, whose sums the "
                "difference would give away"
            )
            yield Objection("require_masking", text, Remedy.SAME_SITES)

    def _method_objections(self, needs: list[tuple[str, ...]]) -> Iterator[Objection]:
        """Yield an objection for each needed training method that the site's rules forbid.

        Each tuple in `needs` lists alternatives, of which one must be allowed.
        """
        allowed = self.rules.methods if self.rules else None
        if allowed is None:
            return
        for alternatives in needs:
            if alternatives and set(alternatives).isdisjoint(allowed):
                text = f"it does not allow the method {printable(alternatives[0], 20)}"
                if alternatives == ("newton",):
                    text += ", which --errors, --l1 auto and --secure need too"
                yield Objection("methods", text, Remedy.ALLOWED, allowed)

    def _protected_sites(self) -> set[str]:
        """Return the sites that agreed to an earlier run only because it used secure aggregation.

        Later runs must include them, or the difference of two totals would reveal their sums.
        """
        protected: set[str] = set()
        for past in self._history.past_jobs():
            # A site that an allowed run has left out already has nothing more to lose.
            protected = protected & set(Job.decode(past.job).sites) | set(past.protected)
        return protected

    def _unmasked_objections(
        self, site: SiteData, columns: list[TableColumn]
    ) -> Iterator[Objection]:
        """Yield the privacy rules that the analysis breaks if this site's own sums are seen.

        That is the case without secure aggregation. The earlier analyses are taken into account.
        """
        rules = self.rules or Rules()
        evidence = self.evidence(site, columns)
        unmasked = evidence.unmasked
        yield from judgement.judge_alone(replace(evidence, earlier=unmasked, unmasked=[]), rules)
        masked_jobs = [past for past in self.comparable_jobs(site.job) if _was_masked(past)]
        if masked := [subset for past in masked_jobs for subset in self._subsets_of_past(past)]:
            with_masked = replace(evidence, earlier=unmasked + masked, unmasked=[])
            yield from judgement.judge_alone(with_masked, rules)

    def comparable_jobs(self, job: Job) -> list[PastJob]:
        """Return the site's earlier analyses with which the privacy checks compare `job`.

        A run first asks for summaries of the columns, and then fits a model. Only records of the
        same stage as `job` are returned.
        """
        has_model = job.preparation is not None
        return [
            past
            for past in self._history.past_jobs()
            if (Job.decode(past.job).preparation is not None) == has_model
        ]

    def evidence(
        self,
        site: SiteData,
        columns: list[TableColumn],
        masked_jobs: dict[str, list[list[int]]] | None = None,
    ) -> Evidence:
        """Return what the privacy checks examine: the rows and columns that the analysis sums.

        Those of earlier analyses are included. `masked_jobs` lists, by hash, the earlier analyses
        that any of the sites did under secure aggregation. Its values are their numbers of columns,
        with which a site that took no part in one makes an empty stand-in of the same shape.
        """
        digest = self.source.digest()
        on_this_file = {p.key: p for p in self.comparable_jobs(site.job) if p.table == digest}
        unmasked = []
        for past in on_this_file.values():
            if not _was_masked(past):
                unmasked += self._subsets_of_past(past)
        unmasked += [Subset.of_rows("", rows) for rows in self._history.first_row_sets(digest)]
        masked = []
        for key, widths in (masked_jobs or {}).items():
            is_known = key in on_this_file
            masked += self._subsets_of_past(on_this_file[key]) if is_known else _empty(widths)
        parameters = parameter_count(site, columns)
        changed_rows = rows_changed_by_codes(site, self.source.min_count)
        subsets = subsets_of(site, columns)
        return Evidence(subsets, parameters, changed_rows, masked, unmasked, site.sample.ids)

    def _subsets_of_past(self, past: PastJob) -> list[Subset]:
        """Rebuild the sets of rows and the columns that an earlier analysis summed, for comparison.

        If the site's file or settings have changed since, they have the same columns but no rows.
        """
        if past.table == self.source.digest():
            # Either error means that the site's own options or rules have changed.
            with suppress(InputError, KeyError):
                site = SiteData(self._name, Job.decode(past.job), self.source.load)
                subsets = subsets_of(site, past.variables)
                if [subset.widths for subset in subsets] == past.widths:
                    return subsets
        return _empty(past.widths)

    def approval_for_audit(self, job: Job) -> dict[str, Any]:
        """Return the audit log's fields on the operator's approval of an analysis, if any."""
        approval = self._approvals.approval_of(job)
        if approval is None:
            return {}
        return {"allowed": approval.token, "rules_set_aside": bool(approval.objection)}

    def file_and_rules_for_audit(self) -> dict[str, Any]:
        """Return the audit log's fields on the hash of the site's file and the rules in force."""
        digest = None
        with suppress(InputError, OSError):
            digest = self.source.digest()
        return {"file_sha256": digest, "rules": self.rules and asdict(self.rules)}


def _was_masked(past: PastJob) -> bool:
    return Job.decode(past.job).secure


def _empty(widths: list[list[int]]) -> list[Subset]:
    """Return empty stand-ins for the sets of rows of an earlier analysis that cannot be rebuilt.

    This site's sums for the privacy checks then have the same shapes as the other sites', and can
    be added to them. `widths` has each set's numbers of model columns and of other columns.
    """
    return [Subset.of_rows("", np.zeros(0, dtype=int), *pair) for pair in widths]


def _masking_objections(site: SiteData) -> Iterator[Objection]:
    """Yield the breaches of `require_masking`, the rule that a site's own sums must stay hidden.

    A run breaks it if it lacks secure aggregation. So does a linear model with a random intercept
    for each site, whose totals would give a site's size and means away.
    """
    job = site.job
    if not job.secure:
        yield Objection("require_masking", "its sums may leave only under masks", Remedy.SECURE)
    # Each site's mean enters REML's sums with a factor of its own, at dozens of variances.
    has_site_intercept = (
        job.preparation and job.preparation.group and job.selection.groups_are_sites
    )
    if has_site_intercept and site.family.least_squares:
        text = "a linear model's random intercept for the site gives its size and means away"
        yield Objection("require_masking", text, Remedy.CLUSTER)


def _target_columns(site: SiteData) -> list[str]:
    """Return the names of the file's columns from which the model's target is computed.

    The site's rules can restrict those. Raise an `InputError` if the coordinator's description of
    the model names another target than its options do.
    """
    sample = site.sample
    preparation = site.job.preparation
    target = sample.table.columns[sample.roles["target"]]
    if preparation and preparation.column(sample.table, preparation.target) is not target:
        raise InputError("the run's preparation does not fit its table; start the run anew")
    return site.job.selection.target_columns(sample.header.names, sample.header.named, "its table")
