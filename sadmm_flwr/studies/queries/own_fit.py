"""Defines the query of `--by-site`, for which each site fits the model to its own rows alone."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, flatten, symmetric_from_triangle
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families import Family, family_of
from sadmm_flwr.studies.families.likelihoods.information import NoInference, analyse, uncertainty
from sadmm_flwr.studies.families.likelihoods.reml import fit_reml
from sadmm_flwr.studies.queries.information import information_sums
from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery
from sadmm_flwr.studies.queries.random_intercept import GroupProducts
from sadmm_flwr.studies.queries.site import SiteData

# A site sends no estimates if it has fewer rows than this, or fewer clusters where there are any.
_FEWEST_UNITS = 10
_FEWEST_UNITS_PER_PARAMETER = 3
# A Newton step is tried at so many lengths, since near an inflection point it is far too long.
_STEP_TRIES = 12


@dataclass
class OwnFit:
    """Holds the coefficients that one site estimated from its own rows alone, and their covariance.

    They are for standardised inputs. If the site has no estimates, `left_out` gives the reason.
    """

    left_out: str = ""  # the reason, if the site has no estimates
    x: list[float] = field(default_factory=list)  # the estimates
    covariance: list[float] = field(default_factory=list)  # the upper triangle of their covariance
    # These are the directions in which the site's rows give no estimate or no standard error, one
    # after another, each as long as `x`.
    unknown: list[float] = field(default_factory=list)
    df: float | None = None  # the degrees of freedom of Student's t; None for normal intervals

    def __post_init__(self) -> None:
        size = len(self.x)
        has_content = bool(size or self.left_out)
        covariance_fits = len(self.covariance) == size * (size + 1) // 2
        directions_fit = len(self.unknown) % max(size, 1) == 0
        is_finite = np.isfinite([*self.x, *self.covariance, *self.unknown]).all()
        if not (has_content and covariance_fits and directions_fit and is_finite):
            raise ValueError("its estimates are malformed or not finite")


@dataclass(frozen=True)
class OwnEstimates(RecordQuery[OwnFit]):
    """Asks each site to fit the model to its own rows, so that the sites' effects can be compared.

    The answer has the estimates and their covariance. These do not add up over the sites, so secure
    aggregation cannot hide them.
    """

    name = "own estimates"
    record = OwnFit
    start: Array  # the pooled estimate, without the family's extra parameters

    def discloses(self) -> Disclosure:
        what = "the estimates from this site's rows alone, and their covariance"
        return Disclosure(what, methods=("newton",), own_estimates=True)

    def compute(self, site: SiteData) -> OwnFit:
        if not site.job.by_site:
            raise InputError("it was asked for its own estimates in a run without --by-site")
        try:
            return _fit_alone(site, self.start)
        except NoInference as error:
            return OwnFit(left_out=str(error))


def _fit_alone(site: SiteData, start: Array) -> OwnFit:
    """Return the estimates, with their covariance, that the site's own training rows alone give.

    Newton's method finds them, beginning at the parameters `start`. Raise `NoInference` if the site
    has too few rows, if the fit does not converge, or if no standard errors can be computed.
    """
    unit_count, units = _independent_units(site)
    if unit_count < _FEWEST_UNITS:
        raise NoInference(f"it has fewer than {_FEWEST_UNITS} {units}")
    try:
        family = _family_at_site(site)
    except InputError as error:
        raise NoInference(str(error)) from error
    problem = family.objective(site.network, site.training)
    sums_at = partial(_sums_for_descent, site, family, problem)
    start = np.pad(start, (0, problem.size - start.size))
    with np.errstate(all="ignore"):  # A trial step may overflow.
        analysis = analyse(sums_at, start, problem.separable, _STEP_TRIES)
    if unit_count < _FEWEST_UNITS_PER_PARAMETER * len(analysis.basis):
        raise NoInference(
            f"it has fewer than {_FEWEST_UNITS_PER_PARAMETER} {units} for each parameter"
        )
    if not analysis.converged:
        raise NoInference("its own fit does not converge")
    errors = uncertainty(analysis, family.least_squares)
    return OwnFit(
        x=analysis.x.tolist(),
        covariance=errors.covariance[np.triu_indices(problem.size)].tolist(),
        unknown=flatten([analysis.collinear, analysis.unbounded, errors.unsupported]).tolist(),
        df=errors.df if np.isfinite(errors.df) else None,
    )


def _independent_units(site: SiteData) -> tuple[int, str]:
    """Return the number of the site's independent observations, and what messages call them.

    They are "rows", unless related rows form "clusters", or "groups" that share a random intercept.
    """
    rows = site.training
    if "cluster" not in rows.outcomes:
        return len(rows), "rows"
    return len(np.unique(rows.clusters)), "clusters" if site.job.selection.cluster else "groups"


def _family_at_site(site: SiteData) -> Family:
    """Return the kind of model (its `Family`), adapted to a fit on this site's rows alone.

    A random intercept for the site is dropped, since the site's own intercept takes its place. In a
    linear model with a random intercept for groups within the site, that intercept's variance is
    estimated anew from this site's rows, by restricted maximum likelihood.
    """
    preparation = site.family.preparation
    if preparation.group and site.job.selection.groups_are_sites:
        preparation = replace(preparation, group="", origins=[])
    elif preparation.group and site.family.least_squares:

        def products_at(ratios: Array) -> Sums:
            return GroupProducts(ratios).compute(site)

        rows = site.training
        reml = fit_reml(products_at, site.network.size, len(rows), rows["weights"].sum())
        preparation = replace(preparation, variance_ratio=reml.variance_ratio)
    return family_of(preparation)


def _sums_for_descent(site: SiteData, family: Family, problem: Problem, x: Array) -> Sums:
    """Return the site's loss, gradient and Hessian at `x`, adjusted so that Newton's step descends.

    The loss is made infinite if anything overflowed. If it is not convex, the Hessian's negative
    eigenvalues are made positive.
    """
    robust = site.job.selection.errors == "robust"
    sums = information_sums(family, problem, site.training, x, robust)
    if not all(np.isfinite(values).all() for values in sums.values()):
        return sums | {"loss": np.array(np.inf)}
    if not problem.convex:
        eigenvalues, vectors = np.linalg.eigh(symmetric_from_triangle(sums["hessian"], x.size))
        sums["hessian"] = (vectors * np.abs(eigenvalues) @ vectors.T)[np.triu_indices(x.size)]
    return sums
