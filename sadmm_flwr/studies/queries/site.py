"""Defines the object through which a query reaches a site's data."""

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

FOLDS = 5  # the number of folds in cross-validation

Loader = Callable[[Job], Sample]  # This reads a site's table, and returns the rows that a job uses.


class SiteData:
    """Gives a query one site's data under one job: as a table, as arrays, and as the model's loss.

    Each of these forms is computed when it is first needed, and then kept. `load` reads the table.
    `cache` keeps the arrays on disk, for a site whose process starts afresh for every message.
    """

    def __init__(self, name: str, job: Job, load: Loader, cache: RowCache | None = None) -> None:
        self.name = name
        self.job = job
        self._load = load
        self._cache = cache
        self.least_count = 1  # the smallest count of rows that the site's rules let it reveal
        self.context: Context | None = None  # Flower's context, if the site runs in a Flower app
        self.client: SADMMClient | None = None  # This is set once the training has begun.
        self.memo: dict[str, Any] = {}  # A request can leave values here for a later one.

    def under(self, job: Job) -> "SiteData":
        """Return the same site under a later job of the run.

        If both jobs use the same rows and columns, the table is not read again.
        """
        site = SiteData(self.name, job, self._load, self._cache)
        if job.reads_as(self.job):
            for name in vars(self).keys() & {"sample", "summary"}:
                setattr(site, name, getattr(self, name))
        return site

    @cached_property
    def sample(self) -> Sample:
        """Return the table of the rows that the job uses, with a mask of the test rows."""
        return self._load(self.job)

    @cached_property
    def summary(self) -> Summary:
        """Return the sample's row counts, and each column's moments or level counts."""
        return summarize(self.sample, target_of(self.job.task))

    @cached_property
    def family(self) -> Family:
        """Return the family of the job's model. Raises an `InputError` if it has no model yet."""
        if self.job.preparation is None:
            raise InputError("it was asked about a model before the run had one")
        return family_of(self.job.preparation)

    @cached_property
    def network(self) -> Network:
        """Return the layers of the job's model, of which a linear model has one."""
        return self.family.network(self.job.hidden, self.job.activation)

    @property
    def training(self) -> Rows:
        """Return the standardised inputs and the outcomes of the site's training rows."""
        return self._training_and_test_rows[0]

    @property
    def held_out(self) -> Rows:
        """Return the standardised inputs and the outcomes of the site's test rows."""
        return self._training_and_test_rows[1]

    @cached_property
    def problem(self) -> Problem:
        """Return the loss that the site minimises, which is that of all its training rows."""
        return self.problem_on(self.training)

    def problem_on(self, rows: Rows) -> Problem:
        """Return the model's loss on some of the site's rows, such as those outside one fold."""
        return self.family.objective(self.network, rows)

    def folds(self, first: int) -> Array:
        """Return each training row's fold for cross-validation.

        The rows, or whole clusters, go to the folds in turn, beginning with the fold `first`. A
        masked run ignores `first`, because the rules check the pooled folds only once.
        """
        if self.job.secure:
            first = self.job.sites.index(self.name) if self.sample.whole is None else 0
        return (self.training["turn"].astype(int) + first) % FOLDS

    def grouping_columns(self) -> list[int]:
        """Return the positions of the columns by whose levels the job divides the rows into groups.

        That is the column of `--by` for `describe`, and the formula's right-hand side for `curves`.
        """
        sample = self.sample
        if self.job.purpose != CURVES:
            return [sample.roles["by"]] if "by" in sample.roles else []
        if self.awaits_statistics:
            return []
        return [index for index in sample.table.columns if index not in sample.roles.values()]

    @property
    def awaits_statistics(self) -> bool:
        """Return whether the formula still lacks pooled statistics, such as a mean or a knot.

        Until they are known, the sample's columns are only the arguments of those statistics.
        """
        formula = self.job.selection.resolved
        return bool(formula and formula.statistics)

    @property
    def is_cached(self) -> bool:
        """Return whether an earlier request of this job left the encoded rows in the disk cache."""
        return bool(self._cache and self.job.preparation and self._cache.get(self.job.encode()))

    def columns_read(self) -> list[str] | None:
        """Return the names of the columns that the job has read, or None before it reads any."""
        if "sample" not in vars(self):
            return None
        table = self.sample.source or self.sample.table
        selection = self.job.selection
        names = [table.names[index] for index in table.columns]
        if selection.cluster_column:
            names.append(selection.cluster_column)
        if selection.parsed:
            names += selection.parsed.columns
        return list(dict.fromkeys(names))

    def forget(self) -> None:
        """Delete this job's encoded rows from the disk cache, as is done when a run ends."""
        if self._cache:
            self._cache.discard(self.job.encode())

    @cached_property
    def _training_and_test_rows(self) -> tuple[Rows, Rows]:
        """Return the encoded training rows and test rows, from the disk cache if it has them."""
        key = self.job.encode()
        if self._cache and (arrays := self._cache.get(key)):
            return _from_arrays(*arrays[:2]), _from_arrays(*arrays[2:])
        training, held_out = self._encode()
        if self._cache:
            self._cache.put(key, [*_to_arrays(training), *_to_arrays(held_out)])
        return training, held_out

    def _encode(self) -> tuple[Rows, Rows]:
        """Turn the sample's table into arrays, and return its training rows and its test rows."""
        family, sample = self.family, self.sample
        site_feature = family.preparation.site_feature
        if site_feature and self.name not in (site_feature.categories or ()):
            raise InputError(
                "it joined after the run began, so the model has no site effect for it"
            )
        rows = family.encode(sample.table, self.name)
        if sample.ids is not None:
            rows.outcomes["cluster"] = sample.clusters
        if self.job.folds:
            rows.outcomes["turn"] = self._fold_order()
        training = rows.take(~sample.held_out) if sample.held_out.any() else rows
        return training, rows.take(sample.held_out)

    def _fold_order(self) -> Array:
        """Return for each row when its cluster's turn comes, as clusters are assigned to the folds.

        The training clusters come first, sorted by the family's strata, so that every fold gets its
        share of each stratum. Simulated sites take the order of the whole file that they are from.
        """
        whole = self.sample.whole or self.sample
        clusters = whole.clusters
        row_strata = self.family.strata(self.family.outcomes(whole.table))
        cluster_strata = np.zeros(whole.cluster_count, dtype=int)
        np.maximum.at(cluster_strata, clusters, row_strata)
        is_held_out = np.zeros(whole.cluster_count, dtype=int)
        is_held_out[clusters] = whole.held_out
        turns = np.lexsort((cluster_strata, is_held_out)).argsort()[clusters].astype(float)
        return turns[self.sample.row_indices] if self.sample.whole else turns


def _to_arrays(rows: Rows) -> list[Array]:
    """Return rows as two arrays for the disk cache: the inputs, and the outcomes by name."""
    outcomes = np.empty(len(rows), [(role, float) for role in rows.outcomes])
    for role, values in rows.outcomes.items():
        outcomes[role] = values
    return [rows.features, outcomes]


def _from_arrays(features: Array, outcomes: Array) -> Rows:
    """Return the rows that `_to_arrays` turned into these two arrays."""
    return Rows(features, {role: np.array(outcomes[role]) for role in outcomes.dtype.names or ()})
