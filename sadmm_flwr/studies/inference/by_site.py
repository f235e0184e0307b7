"""Collects each site's own estimates for `--by-site`, and compares them with the pooled ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten, symmetric_from_triangle
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.inference.aliasing import changed_by
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.heterogeneity import cochran_q, tau_squared
from sadmm_flwr.studies.inference.terms import Term, TermKind, TermMap
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.own_fit import OwnEstimates, OwnFit


@dataclass(frozen=True)
class Heterogeneity:
    """Holds the statistics that say how much the sites' estimates of one term differ."""

    q: float  # Cochran's Q
    df: int  # the degrees of freedom of Q, which are one less than the sites
    p_value: float  # of Cochran's test that all sites have the same true effect
    i_squared: float  # Higgins and Thompson's (2002) I² = 1 − df / Q, from 0 to 1
    tau_squared: float  # the variance of the sites' true effects, estimated by REML

    @classmethod
    def of(cls, estimates: Array, variances: Array) -> "Heterogeneity":
        """Compute Q, I² and τ² from two or more sites' estimates and their sampling variances."""
        from scipy.special import chdtrc

        q = cochran_q(estimates, variances)
        df = len(estimates) - 1
        i_squared = 1 - df / q if q > df else 0.0
        return cls(q, df, float(chdtrc(df, q)), i_squared, tau_squared(estimates, variances))


@dataclass
class SiteComparison:
    """Holds one term's pooled estimate, each site's own estimate, and how much those differ."""

    name: str
    pooled: Term
    sites: dict[str, Term]  # A site's estimate is None if its own rows do not determine it.
    heterogeneity: Heterogeneity | None  # This is None unless two sites or more have an estimate.


@dataclass
class BySite:
    """Holds the result of `--by-site`: a comparison of the sites' estimates for each term."""

    comparisons: list[SiteComparison]
    left_out: dict[str, str]  # This maps each site that has no estimates to the reason.

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of by_site.csv, one for each site's estimate of each term."""
        keys = ("estimate", "std_error", "lower", "upper", "p_value")
        return [
            {"term": comparison.name, "site": site} | {key: getattr(term, key) for key in keys}
            for comparison in self.comparisons
            for site, term in comparison.sites.items()
        ]

    def summary(self) -> dict[str, Any]:
        """Return each site's estimates and how much they differ, as entries of summary.json."""
        by_term = {each.name: each.heterogeneity for each in self.comparisons if each.heterogeneity}
        return {
            "by_site": self.rows(),
            "by_site_left_out": self.left_out,
            "cochran_q": {name: each.q for name, each in by_term.items()},
            "cochran_p": {name: each.p_value for name, each in by_term.items()},
            "i_squared": {name: each.i_squared for name, each in by_term.items()},
            "tau_squared": {name: each.tau_squared for name, each in by_term.items()},
        }


def compare(channel: Channel, model: Model, table: Coefficients) -> BySite:
    """Ask each site to fit the model to its own rows, and compare the estimates term by term.

    `table` has the estimates from all sites' rows together. Only ordinary coefficients are
    compared, and not intercepts or the columns of splines. A model without any has its splines'
    columns compared instead, or else its intercept.
    """
    start = flatten(model.parameters)[: model.network.size]
    fits, left_out = channel.ask(OwnEstimates(start))
    left_out |= {site: fit.left_out for site, fit in fits.items() if fit.left_out}
    term_map = TermMap(model, against_references=True)
    terms_by_site = {
        site: _site_terms(term_map, fits[site])
        for site in alphabetical(fits)
        if site not in left_out
    }
    kind = _kind_to_compare(table)
    comparisons = []
    for index, (name, pooled) in enumerate(zip(table.names, table.terms, strict=True)):
        if pooled.kind == kind and pooled.estimate is not None:
            at_sites = {site: terms[index] for site, terms in terms_by_site.items()}
            comparisons.append(SiteComparison(name, pooled, at_sites, _heterogeneity(at_sites)))
    return BySite(comparisons, {site: left_out[site] for site in alphabetical(left_out)})


def _kind_to_compare(table: Coefficients) -> TermKind:
    """Return which kind of coefficient is compared between the sites' own fits.

    It is the ordinary effects if the table has any, or else splines' columns, or else intercepts.
    """
    kinds = {term.kind for term in table.terms}
    return next(
        (kind for kind in (TermKind.EFFECT, TermKind.SPLINE) if kind in kinds), TermKind.BASELINE
    )


def _heterogeneity(at_sites: dict[str, Term]) -> Heterogeneity | None:
    """Return how much the sites' estimates of a term differ, or None if fewer than two have one."""
    estimated = [term for term in at_sites.values() if term.std_error]
    if len(estimated) < 2:
        return None
    estimates = np.array([term.estimate for term in estimated])
    errors = np.array([term.std_error for term in estimated])
    return Heterogeneity.of(estimates, errors**2)


def _site_terms(term_map: TermMap, fit: OwnFit) -> list[Term]:
    """Return the rows of a table of coefficients from the fit of one site to its own data alone.

    `term_map` converts the standardised parameters to the data's own units. A coefficient that the
    site's data do not determine is left without an estimate and a standard error.
    """
    # If the sites are the groups of a random intercept, a site's own fit lacks the last parameter.
    size = len(fit.x)
    pooled_matrix = term_map.matrix()
    matrix = pooled_matrix[:, :size]
    estimates = term_map.values(np.pad(fit.x, (0, pooled_matrix.shape[1] - size)))
    variances = np.einsum(
        "ij,ij->i", matrix @ symmetric_from_triangle(np.array(fit.covariance), size), matrix
    )
    is_determined = (variances > 0) & ~changed_by(matrix, np.reshape(fit.unknown, (-1, size)))
    terms = [replace(term) for term in term_map.terms]
    for index in np.flatnonzero(is_determined):
        terms[index].estimate = float(estimates[index])
        terms[index].add_error(float(np.sqrt(variances[index])), fit.df or np.inf)
    return terms
