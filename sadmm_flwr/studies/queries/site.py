"""Defines `SiteData`, through which the code that answers a query reads a site's data."""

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
    """Gives a query one site's data: as a table, as arrays, and as the model's loss.

    `job` holds the run's settings, which choose the rows, the columns and the model. Each form is
    computed when it is first needed, and then kept. `load` reads the table. `cache` keeps the
    arrays on disk, for a site whose process starts afresh for every message.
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
        """Return a new `SiteData` for this site, after the run's settings have changed to `job`.

        If the old and the new settings use the same rows and columns, the table is not read again.
        """
        site = SiteData(self.name, job, self._load, self._cache)
        if job.reads_as(self.job):
            for name in vars(self).keys() & {"sample", "summary"}:
                setattr(site, name, getattr(self, name))
        return site

    @cached_property
    def sample(self) -> Sample:
        """Return the site's rows and columns that the run uses, with the test rows marked."""
        return self._load(self.job)

    @cached_property
    def summary(self) -> Summary:
        """Return the site's row counts, and each used column's mean and spread or level counts."""
        return summarize(self.sample, target_of(self.job.task))

    @cached_property
    def family(self) -> Family:
        """Return the kind of model that the run fits, such as logistic regression, as an object.

        Raise an `InputError` if the coordinator has not yet specified a model.
        """
        if self.job.preparation is None:
            raise InputError("it was asked about a model before the run had one")
        return family_of(self.job.preparation)

    @cached_property
    def network(self) -> Network:
        """Return the layer sizes and activations of the model. A linear model has one layer."""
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

        The rows, or whole clusters of related rows, are dealt to the folds in turn, beginning with
        the fold `first`. Under secure aggregation the site chooses that fold itself, so that the
        folds cannot be changed once its privacy rules have checked their sizes.
        """
        if self.job.secure:
            first = self.job.sites.index(self.name) if self.sample.whole is None else 0
        return (self.training["turn"].astype(int) + first) % FOLDS

    def grouping_columns(self) -> list[int]:
        """Return the positions of the columns whose levels divide the rows into groups to compare.

        That is the column of `--by` for `sadmm describe`, and the right-hand side of the formula
        for `sadmm curves`. The list is empty if the formula cannot be evaluated yet, because it
        uses a statistic of all sites' rows, such as a mean, that the coordinator has still to send.
        """
        sample = self.sample
        if self.job.purpose != CURVES:
            return [sample.roles["by"]] if "by" in sample.roles else []
        if self.awaits_statistics:
            return []
        return [index for index in sample.table.columns if index not in sample.roles.values()]

    @property
    def awaits_statistics(self) -> bool:
        """Return whether the formula needs a statistic of all sites' rows that is not yet known.

        An example is the mean by which a column is centred, or a spline's knot. Until all are
        known, `sample` holds only the columns from which those statistics are computed.
        """
        formula = self.job.selection.resolved
        return bool(formula and formula.statistics)

    @property
    def is_cached(self) -> bool:
        """Return whether an earlier request with these settings saved the model's inputs on disk.

        If so, the site need not read its table again to compute the loss.
        """
        return bool(self._cache and self.job.preparation and self._cache.get(self.job.encode()))

    def columns_read(self) -> list[str] | None:
        """Return the names of the columns that the run uses, or None before the table is read."""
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
        """Delete the copy of the site's rows that this run cached on disk, when the run ends."""
        if self._cache:
            self._cache.discard(self.job.encode())

    @cached_property
    def _training_and_test_rows(self) -> tuple[Rows, Rows]:
        """Return the inputs and outcomes of the training rows and of the test rows, as arrays.

        They come from the disk cache if it has them. Otherwise they are computed and stored there.
        """
        key = self.job.encode()
        if self._cache and (arrays := self._cache.get(key)):
            return _from_arrays(*arrays[:2]), _from_arrays(*arrays[2:])
        training, held_out = self._encode()
        if self._cache:
            self._cache.put(key, [*_to_arrays(training), *_to_arrays(held_out)])
        return training, held_out

    def _encode(self) -> tuple[Rows, Rows]:
        """Turn the site's table into the model's inputs and outcomes, split into training and test.

        Where the run needs them, the outcomes also get each row's cluster, and its position in the
        order in which rows are dealt to the cross-validation folds.
        """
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
        """Return each row's position in a queue that is dealt in turn to cross-validation's folds.

        The rows of one cluster, such as a patient, share a position and thus a fold. The queue is
        sorted by outcome (such as the class), so that every fold gets its share of each, and test
        rows come last. Sites that are simulated by splitting one file use the queue of that whole
        file.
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
