"""The model fitted to one site's rows alone. It is no sum, so it cannot be masked."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families import Family, family_of
from sadmm_flwr.studies.families.likelihoods import information as inference
from sadmm_flwr.studies.families.likelihoods import linear_mixed
from sadmm_flwr.studies.queries.information import information
from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery
from sadmm_flwr.studies.queries.random_intercept import GroupProducts
from sadmm_flwr.studies.queries.site import Site

_FEWEST, _FEWEST_EACH = 10, 3  # rows, or clusters; in all, and for each parameter
_TRIES = 12  # near an inflection, Newton's step is far too long


@dataclass
class OwnFit:
    """In the standardised parameters."""

    left_out: str = ""  # why it has no estimates
    x: list[float] = field(default_factory=list)
    covariance: list[float] = field(default_factory=list)  # its upper triangle
    unknown: list[float] = field(default_factory=list)  # directions without an error, end to end
    freedom: float | None = None  # of Student's t

    def __post_init__(self) -> None:
        size, numbers = len(self.x), [*self.x, *self.covariance, *self.unknown]
        fits = len(self.covariance) == size * (size + 1) // 2 and not len(self.unknown) % (
            size or 1
        )
        if not (fits and np.isfinite(numbers).all() and (size or self.left_out)):
            raise ValueError("its estimates are not sound")


@dataclass(frozen=True)
class OwnEstimates(RecordQuery[OwnFit]):
    name = "own estimates"
    record = OwnFit
    start: Array  # the pooled estimate, without the family's extra parameters

    def discloses(self) -> Disclosure:
        what = "the estimates from this site's rows alone, and their covariance"
        return Disclosure(what, methods=("newton",), own_estimates=True)

    def compute(self, site: Site) -> OwnFit:
        if not site.job.by_site:
            raise InputError("it was asked for its own estimates in a run without --by-site")
        rows, selection = site.training, site.job.selection
        clustered = "cluster" in rows.outcomes
        units = len(np.unique(rows.clusters)) if clustered else len(rows)
        kind = "rows" if not clustered else "clusters" if selection.cluster else "groups"
        if units < _FEWEST:
            return OwnFit(f"it has fewer than {_FEWEST} {kind}")
        try:
            family = _own_family(site)
        except InputError as error:
            return OwnFit(str(error))
        problem, robust = family.objective(site.network, rows), selection.errors == "robust"
        measure = partial(_measure, site, family, problem, robust)
        with np.errstate(all="ignore"):  # a step may overshoot
            start = np.pad(self.start, (0, problem.size - self.start.size))
            analysis = inference.analyse(measure, start, problem.separable, _TRIES)
        if units < _FEWEST_EACH * len(analysis.basis):
            return OwnFit(f"it has fewer than {_FEWEST_EACH} {kind} for each parameter")
        if not analysis.settled:
            return OwnFit("its own fit does not converge")
        try:
            found = inference.uncertainty(analysis, family.least_squares)
        except inference.NoInference as error:
            return OwnFit(left_out=str(error))
        unknown = (analysis.collinear, analysis.unbounded, found.unsupported)
        return OwnFit(
            x=analysis.x.tolist(),
            covariance=found.covariance[np.triu_indices(problem.size)].tolist(),
            unknown=[value for own in unknown for value in own.ravel().tolist()],
            freedom=found.freedom if np.isfinite(found.freedom) else None,
        )


def _own_family(site: Site) -> Family:
    """A random intercept for the site is its own intercept. Its groups get their own variance."""
    preparation, rows = site.family.preparation, site.training
    if preparation.group and site.job.selection.groups_are_sites:
        preparation = replace(preparation, group="", origins=[])
    elif preparation.group and site.family.least_squares:
        found = linear_mixed.estimate(
            lambda ratios: GroupProducts(ratios).compute(site),
            *(site.network.size, len(rows), rows["weights"].sum()),
        )
        preparation = replace(preparation, variance_ratio=found.ratio)
    return family_of(preparation)


def _measure(site: Site, family: Family, problem: Problem, robust: bool, x: Array) -> Sums:
    """Far from its optimum a loss may curve down. Newton's step must still descend."""
    sums = information(family, problem, site.training, x, robust)
    if not all(np.isfinite(values).all() for values in sums.values()):
        return sums | {"loss": np.array(np.inf)}
    if not problem.convex:
        values, vectors = np.linalg.eigh(symmetric(sums["hessian"], x.size))
        sums["hessian"] = (vectors * np.abs(values) @ vectors.T)[np.triu_indices(x.size)]
    return sums
