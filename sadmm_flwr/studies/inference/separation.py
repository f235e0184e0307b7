"""Tells the user which columns or sites separate the outcomes, so that no finite optimum exists."""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed
from sadmm_flwr.server.verdicts import separation_message
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.design.preparation import Feature

# A column or a site is named if its part in the separation exceeds this share of the largest part.
_SMALLEST_SHARE = 0.2


def explain(model: Model, direction: Array) -> str:
    """Return a message that names the columns or sites which separate the outcomes.

    `direction` has the shape of the first layer's weights, and the loss falls for ever along it.
    """
    if len(direction) > 1:  # A shift of all classes' logits by the same amount has no effect.
        direction = direction - direction.mean(axis=0)
    features = model.preparation.features
    ends = np.cumsum([len(feature.inputs) for feature in features])
    by_feature = np.split(direction, ends[:-1], axis=1)
    sizes = [_logit_sd(*pair) for pair in zip(features, by_feature, strict=True)]
    threshold = _SMALLEST_SHARE * max(sizes)
    named = [index for index in np.argsort(sizes)[::-1] if sizes[index] > threshold]
    if len(named) == 1 and features[named[0]].site:
        return message_for_sites(_diverging_sites(features[named[0]], by_feature[named[0]]))
    names = [features[index].name for index in named]
    return separation_message(f"the column(s) {listed(names)}")


def message_for_sites(sites: list[str]) -> str:
    """Return the message for sites whose effects are infinite because they lack an outcome.

    Unlike the message for columns, it advises no penalty, since none applies to site effects.
    """
    return (
        f"at the site(s) {listed(sites)} some outcome never occurs, so their effects have no "
        "finite estimate; the predictions and the other terms are usable; merge those sites, "
        "leave them out with --without, or do without --site-effects"
    )


def _logit_sd(feature: Feature, weights: Array) -> float:
    """Return the standard deviation over rows of what a feature adds to the logits at `weights`."""
    if feature.categories:
        effects = weights / feature.scales
        level_shares = np.array(feature.means)
        variances = effects**2 @ level_shares - (effects @ level_shares) ** 2
    else:
        variances = weights**2  # The input is standardised.
    return float(np.sqrt(abs(variances.sum())))


def _diverging_sites(feature: Feature, weights: Array) -> list[str]:
    """Return the sites whose effects under `weights` lie far from the median site's effect.

    The median is over rows. The reference site cannot serve instead, since it may be one of them.
    """
    effects = np.c_[np.zeros(len(weights)), weights / feature.scales]
    row_shares = np.array([max(1 - sum(feature.means), 0.0), *feature.means])
    median = np.quantile(effects, 0.5, axis=1, weights=row_shares, method="inverted_cdf")
    distances = np.abs(effects - median[:, None]).max(axis=0)
    by_site = zip(feature.categories or (), distances, strict=True)
    return [site for site, distance in by_site if distance > _SMALLEST_SHARE * distances.max()]
