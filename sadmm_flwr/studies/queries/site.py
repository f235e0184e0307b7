"""A site's rows under one job, in each form that a query may need."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from flwr.app import Context

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families import Family, family_of, target_of
from sadmm_flwr.studies.families.family import Rows
from sadmm_flwr.studies.queries.cache import RowCache
from sadmm_flwr.studies.queries.job import CURVES, Job
from sadmm_flwr.studies.tables.design.summary import Summary, summarize
from sadmm_flwr.studies.tables.sample import Sample

FOLDS = 5

Loader = Callable[[Job], Sample]


class Site:
    """Each form is made when it is first needed.

    `cache` keeps the encoded rows for a process that lives for one message only.
    """

    def __init__(self, name: str, job: Job, load: Loader, cache: RowCache | None = None) -> None:
        self.name, self.job, self._load, self._cache = name, job, load, cache
        self.least_count = 1  # of the rows behind a count that it sends
        self.context: Context | None = None
        self.client: SADMMClient | None = None  # once the training has begun
        self.memo: dict[str, Any] = {}  # what a request leaves for the next one

    def under(self, job: Job) -> "Site":
        """The same site for the run's next job, without reading the table again."""
        site = Site(self.name, job, self._load, self._cache)
        if job.reads_as(self.job):
            vars(site).update({k: v for k, v in vars(self).items() if k in ("sample", "summary")})
        return site

    @cached_property
    def sample(self) -> Sample:
        return self._load(self.job)

    @cached_property
    def summary(self) -> Summary:
        return summarize(self.sample, target_of(self.job.task))

    @cached_property
    def family(self) -> Family:
        if self.job.preparation is None:
            raise InputError("it was asked about a model before the run had one")
        return family_of(self.job.preparation)

    @cached_property
    def network(self) -> Network:
        return self.family.network(self.job.hidden, self.job.activation)

    @property
    def training(self) -> Rows:
        return self._rows[0]

    @property
    def held_out(self) -> Rows:
        return self._rows[1]

    @cached_property
    def problem(self) -> Problem:
        """On the training rows."""
        return self.problem_on(self.training)

    def problem_on(self, rows: Rows) -> Problem:
        return self.family.objective(self.network, rows)

    def folds(self, first: int) -> Array:
        """Each training row's fold, if the first is dealt to the fold `first`."""
        if self.job.secure:  # the pooled folds are judged once, so they must not change
            first = self.job.sites.index(self.name) if self.sample.whole is None else 0
        return (self.training["turn"].astype(int) + first) % FOLDS

    def grouping(self) -> list[int]:
        """The places of the columns whose levels' rows get sums of their own."""
        sample = self.sample
        if self.job.purpose == CURVES:
            inputs = [place for place in sample.table.columns if place not in sample.roles.values()]
            return [] if self.awaits_statistics else inputs
        return [sample.roles["by"]] if "by" in sample.roles else []

    @property
    def awaits_statistics(self) -> bool:
        """Then its columns are only the arguments of a formula's means and quantiles."""
        formula = self.job.selection.resolved
        return bool(formula and formula.statistics)

    @property
    def is_cached(self) -> bool:
        """Whether this job's rows were encoded for an earlier request."""
        return bool(self._cache and self.job.preparation and self._cache.get(self.job.encode()))

    def columns_read(self) -> list[str] | None:
        """None as long as the table has not been read."""
        if "sample" not in vars(self):
            return None
        table, parsed = self.sample.source or self.sample.table, self.job.selection.parsed
        names = [table.names[place] for place in table.columns]
        names += filter(None, [self.job.selection.cluster_column])
        return list(dict.fromkeys([*names, *(parsed.columns if parsed else ())]))

    def forget(self) -> None:
        """At the end of a run."""
        if self._cache:
            self._cache.discard(self.job.encode())

    @cached_property
    def _rows(self) -> tuple[Rows, Rows]:
        key = self.job.encode()
        if self._cache and (arrays := self._cache.get(key)):
            return _unpacked(*arrays[:2]), _unpacked(*arrays[2:])
        training, held_out = self._encode()
        if self._cache:
            self._cache.put(key, [*_packed(training), *_packed(held_out)])
        return training, held_out

    def _encode(self) -> tuple[Rows, Rows]:
        family, sample = self.family, self.sample
        site_feature = family.preparation.site_feature
        if site_feature and self.name not in (site_feature.categories or ()):
            raise InputError("it joined after the site effects were laid out")
        rows, held = family.encode(sample.table, self.name), sample.held_out
        if sample.ids is not None:
            rows.outcomes["cluster"] = sample.clusters
        if self.job.folds:
            rows.outcomes["turn"] = self._turns()
        return rows.take(~held) if held.any() else rows, rows.take(held)

    def _turns(self) -> Array:
        """The order in which the training clusters are dealt to the folds: stratum by stratum."""
        whole = self.sample.whole or self.sample
        clusters, (strata, held_out) = whole.clusters, np.zeros((2, whole.units), dtype=int)
        np.maximum.at(strata, clusters, self.family.strata(self.family.outcomes(whole.table)))
        held_out[clusters] = whole.held_out
        turns = np.lexsort((strata, held_out)).argsort()[clusters].astype(float)
        return turns[self.sample.places] if self.sample.whole else turns


def _packed(rows: Rows) -> list[Array]:
    outcomes = np.empty(len(rows), [(role, float) for role in rows.outcomes])
    for role, values in rows.outcomes.items():
        outcomes[role] = values
    return [rows.features, outcomes]


def _unpacked(features: Array, outcomes: Array) -> Rows:
    return Rows(features, {role: np.array(outcomes[role]) for role in outcomes.dtype.names or ()})
