"""Each site's own estimates beside the pooled ones, and how far they differ."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten, symmetric
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.terms import Kind, Term, TermMap, moved_by
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.own_fit import OwnEstimates, OwnFit


@dataclass(frozen=True)
class Heterogeneity:
    q: float  # Cochran's
    df: int
    p_value: float
    i_squared: float  # Higgins's, as a share
    tau_squared: float  # the variance of the sites' true effects, by REML

    @classmethod
    def of(cls, estimates: Array, variances: Array) -> "Heterogeneity":
        from scipy.special import chdtrc

        q, df = _scatter(estimates, variances), len(estimates) - 1
        share = 1 - df / q if q > df else 0.0
        return cls(q, df, float(chdtrc(df, q)), share, _tau_squared(estimates, variances))


def _scatter(estimates: Array, variances: Array) -> float:
    mean = np.average(estimates, weights=1 / variances)
    return float((np.square(estimates - mean) / variances).sum())


def _tau_squared(estimates: Array, variances: Array) -> float:
    from scipy.optimize import minimize_scalar

    def criterion(tau: float) -> float:
        own = variances + tau**2
        return _scatter(estimates, own) + float(np.log(own).sum() + np.log((1 / own).sum()))

    grid = np.append(0.0, np.ptp(estimates) * np.geomspace(1e-6, 2, 60))
    if (best := int(np.argmin([criterion(tau) for tau in grid]))) == 0:
        return 0.0
    bounds, options = grid[[best - 1, min(best + 1, 60)]], {"xatol": 1e-8 * grid[best]}
    return float(minimize_scalar(criterion, bounds=bounds, options=options).x ** 2)


@dataclass
class Comparison:
    """One term. A site's estimate is None if its own rows do not determine it."""

    name: str
    pooled: Term
    sites: dict[str, Term]
    heterogeneity: Heterogeneity | None  # None unless two sites have an estimate


@dataclass
class BySite:
    comparisons: list[Comparison]
    left_out: dict[str, str]  # by site, the cause

    def rows(self) -> list[dict[str, Any]]:
        keys = ("estimate", "std_error", "lower", "upper", "p_value")
        return [
            {"term": own.name, "site": site} | {key: getattr(term, key) for key in keys}
            for own in self.comparisons
            for site, term in own.sites.items()
        ]

    def summary(self) -> dict[str, Any]:
        tested = {own.name: own.heterogeneity for own in self.comparisons if own.heterogeneity}
        return {
            "by_site": self.rows(),
            "by_site_left_out": self.left_out,
            "cochran_q": {name: own.q for name, own in tested.items()},
            "cochran_p": {name: own.p_value for name, own in tested.items()},
            "i_squared": {name: own.i_squared for name, own in tested.items()},
            "tau_squared": {name: own.tau_squared for name, own in tested.items()},
        }


def compare(channel: Channel, model: Model, table: Coefficients) -> BySite:
    """Of the effects; of the intercept only if the model has no others."""
    answers, left_out = channel.ask(OwnEstimates(flatten(model.parameters)[: model.network.size]))
    left_out |= {site: own.left_out for site, own in answers.items() if own.left_out}
    terms = TermMap(model, compared=True)
    sites = {
        site: _own_terms(terms, answers[site])
        for site in alphabetical(answers)
        if site not in left_out
    }
    kinds = {term.kind for term in table.terms}
    shown = next((kind for kind in (Kind.EFFECT, Kind.SPLINE) if kind in kinds), Kind.BASELINE)
    comparisons = []
    for place, (name, pooled) in enumerate(zip(table.names, table.terms, strict=True)):
        if pooled.kind == shown and pooled.estimate is not None:
            own = {site: found[place] for site, found in sites.items()}
            known = np.array([(t.estimate, t.std_error) for t in own.values() if t.std_error])
            spread = Heterogeneity.of(known[:, 0], known[:, 1] ** 2) if len(known) > 1 else None
            comparisons.append(Comparison(name, pooled, own, spread))
    return BySite(comparisons, {site: left_out[site] for site in alphabetical(left_out)})


def _own_terms(terms: TermMap, fit: OwnFit) -> list[Term]:
    whole, size = terms.matrix(), len(fit.x)
    matrix = whole[:, :size]  # the site's own model has no random intercept for the site
    variances = np.einsum("ij,ij->i", matrix @ symmetric(np.array(fit.covariance), size), matrix)
    known = (variances > 0) & ~moved_by(matrix, np.reshape(fit.unknown, (-1, size)))
    values = terms.values(np.pad(fit.x, (0, whole.shape[1] - size)))
    found = [replace(term) for term in terms.terms]
    for place in np.flatnonzero(known):
        found[place].estimate = float(values[place])
        found[place].add_error(float(np.sqrt(variances[place])), fit.freedom or np.inf)
    return found
