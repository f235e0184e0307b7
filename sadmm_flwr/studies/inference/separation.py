"""Names the columns or sites that separate the outcomes."""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed
from sadmm_flwr.server.verdicts import separation_message
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.design.preparation import Feature

_SHARE = 0.2  # of the largest effect, from which on another one counts


def explain(model: Model, runaway: Array) -> str:
    """`runaway` is a direction of the first layer's weights."""
    runaway = runaway - runaway.mean(axis=0) * (len(runaway) > 1)
    features = model.preparation.features
    parts = np.split(runaway, np.cumsum([len(feature.inputs) for feature in features]), axis=1)
    sizes = [_spread(feature, own) for feature, own in zip(features, parts, strict=False)]
    strong = [k for k in np.argsort(sizes)[::-1] if sizes[k] > _SHARE * max(sizes)]
    if len(strong) == 1 and features[strong[0]].site:
        return of_sites(_sites_apart(features[strong[0]], parts[strong[0]]))
    return separation_message(f"the column(s) {listed([features[k].name for k in strong])}")


def of_sites(sites: list[str]) -> str:
    """No penalty can help here, since it spares the sites' effects."""
    return (
        f"at the site(s) {listed(sites)} some outcome never occurs, so their effects have no "
        "finite estimate; the predictions and the other terms are usable; merge those sites, "
        "leave them out with --without, or do without --site-effects"
    )


def _spread(feature: Feature, weights: Array) -> float:
    """The standard deviation of what the feature adds to the logits."""
    variance = weights**2
    if feature.categories:  # a common shift of all levels does nothing
        effects, shares = weights / feature.scales, np.array(feature.means)
        variance = effects**2 @ shares - (effects @ shares) ** 2
    return float(np.sqrt(abs(variance.sum())))


def _sites_apart(feature: Feature, weights: Array) -> list[str]:
    """From the site of the median row, since the reference site may be one of them."""
    effects = np.c_[np.zeros(len(weights)), weights / feature.scales]
    shares = np.array([max(1 - sum(feature.means), 0.0), *feature.means])
    usual = np.quantile(effects, 0.5, axis=1, weights=shares, method="inverted_cdf")
    distances = np.abs(effects - usual[:, None]).max(axis=0)
    pairs = zip(feature.categories or (), distances, strict=True)
    return [site for site, distance in pairs if distance > _SHARE * distances.max()]
