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
    """Return a message that names the columns or sites which predict the outcome perfectly.

    Under such separation, some estimates are infinite. `direction` is a change to the first layer's
    weights along which the loss falls for ever, and the inputs with most part in it are named.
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
    """Return the message for sites whose own intercepts are infinite, as when they have no event.

    It does not suggest a penalty as a remedy, since none applies to the sites' intercepts.
    """
    return (
        f"at the site(s) {listed(sites)} some outcome never occurs, so their effects have no "
        "finite estimate; the predictions and the other terms are usable; merge those sites, "
        "leave them out with --without, or do without --site-effects"
    )


def _logit_sd(feature: Feature, weights: Array) -> float:
    """Return the standard deviation over the rows of what one column adds to the logits.

    `weights` are the coefficients of that column's standardised inputs. The result measures how
    large a part the column has in predicting an outcome perfectly (separation).
    """
    if feature.categories:
        effects = weights / feature.scales
        level_shares = np.array(feature.means)
        variances = effects**2 @ level_shares - (effects @ level_shares) ** 2
    else:
        variances = weights**2  # The input is standardised.
    return float(np.sqrt(abs(variances.sum())))


def _diverging_sites(feature: Feature, weights: Array) -> list[str]:
    """Return the sites whose own intercepts run off to infinity along the direction `weights`.

    `feature` is the category whose levels are the sites. A site is named if its intercept moves
    much more or less than the median site's, with the sites weighted by their rows. The reference
    site cannot serve for this comparison, since its own intercept may be infinite.
    """
    effects = np.c_[np.zeros(len(weights)), weights / feature.scales]
    row_shares = np.array([max(1 - sum(feature.means), 0.0), *feature.means])
    median = np.quantile(effects, 0.5, axis=1, weights=row_shares, method="inverted_cdf")
    distances = np.abs(effects - median[:, None]).max(axis=0)
    by_site = zip(feature.categories or (), distances, strict=True)
    return [site for site, distance in by_site if distance > _SMALLEST_SHARE * distances.max()]
