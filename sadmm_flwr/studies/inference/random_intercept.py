"""The coordinator's part in `(1 | group)`: what the groups allow, REML, and the deviations."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import counted, quoted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.families import Family
from sadmm_flwr.studies.families.likelihoods import linear_mixed
from sadmm_flwr.studies.queries.random_intercept import GroupProducts, GroupSpread

# Deviations on the scale of the index: the start, and those that cannot be told from 0 or infinity.
_START, _NIL, _BOUNDLESS = 0.5, 1e-4, 10.0
_CONSTANT = 1e-10  # the share of a sum of squares that lies within the groups
_MOST_PARAMETERS, _MOST_NUMBERS = 1000, 200_000  # the second is for one answer
_FEW_GROUPS = 5


@dataclass
class RandomIntercept:
    name: str
    groups: int
    # As rows, the directions of the parameters that change a whole group's index alike.
    between: Array
    freedom: int  # that the groups leave to those
    reml: linear_mixed.Reml | None = None

    def deviation(self, family: Family) -> float:
        """In the outcome's units, or those of its logit or logarithm."""
        if self.reml:
            return math.sqrt(self.reml.ratio * self.reml.variance) * family.preparation.target_scale
        return size if (size := abs(float(family.extras[0]))) > _NIL else 0.0

    def figures(self, family: Family, score: Sums) -> dict[str, float]:
        deviation = self.deviation(family)
        found = {"groups": self.groups, "random_sd": deviation}
        if self.reml:
            found["residual_sd"] = math.sqrt(self.reml.variance) * family.preparation.target_scale
        rest = found["residual_sd"] ** 2 if self.reml else family.latent_variance(score)
        return found | {"icc": deviation**2 / (deviation**2 + rest)}

    def log_likelihood(self, family: Family, score: Sums) -> float | None:
        """REML's depends on the units of the inputs, and is given in the data's own."""
        if self.reml is None:
            return family.log_likelihood(score | {"loss": score["objective"]})
        preparation, kept = family.preparation, self.reml.kept
        scales = [*(scale for feature in preparation.features for scale in feature.scales), 1.0]
        by_target = (float(score["rows"]) - len(kept)) * math.log(preparation.target_scale)
        return -self.reml.criterion / 2 - sum(math.log(scales[k]) for k in kept) - by_target

    def remarks(self, family: Family) -> list[str]:
        name, deviation, found = quoted(self.name), self.deviation(family), []
        if not deviation:
            found.append(
                f"the groups of {name} differ no more than chance would make them, so the random "
                "intercept's deviation is 0, and the estimates are those without it"
            )
        elif deviation > _BOUNDLESS and not self.reml:
            found.append(
                f"the outcome hardly varies within the groups of {name}, so the deviation and the "
                "estimates may grow without bound; do not rely on them, and use --cluster instead"
            )
        if self.groups < _FEW_GROUPS:
            found.append(f"{self.groups} groups say little about the random intercept's deviation")
        return found


def prepare(channel: Channel, family: Family) -> RandomIntercept:
    """Ask about the groups. A linear model's preparation gets its ratio of variances."""
    preparation, size = family.preparation, family.network([], "").size
    if size > _MOST_PARAMETERS:
        raise InputError(f"a random intercept allows {_MOST_PARAMETERS:,} terms, not {size:,}")
    sums = channel.total(GroupSpread())
    groups, rows = round(float(sums["groups"])), round(float(sums["rows"]))
    between, term = _between(sums, size), f"(1 | {preparation.group})"
    if groups <= max(len(between), 1):
        raise InputError(
            f"{term} has {counted(groups, 'group')}, and the other terms leave no difference "
            "between them; take out either"
        )
    # Counts and shares show a variance of their own even in one row.
    if sums["varied"] < 0.5 and (family.least_squares or preparation.labels):
        raise InputError(
            f"{term} needs groups in whose rows the outcome varies, and it does in none; "
            "--cluster does without that"
        )
    found = RandomIntercept(preparation.group, groups, between, groups - len(between))
    if family.least_squares:
        products = partial(_products, channel, size)
        found.reml = linear_mixed.estimate(products, size, rows, float(sums["weight"]))
        preparation.variance_ratio = found.reml.ratio
    return found


def starting_deviation(family: Family) -> list[float]:
    """As the family's extra parameter. REML settles a linear model's before the training."""
    return [] if family.least_squares else [_START]


def _between(sums: Sums, size: int) -> Array:
    from scipy.linalg import eigh

    total, within = symmetric(sums["total"], size), symmetric(sums["within"], size)
    if not (kept := linear_mixed.independent_columns(total)):
        return np.zeros((0, size))
    shares, vectors = eigh(within[np.ix_(kept, kept)], total[np.ix_(kept, kept)])
    return vectors.T[shares < _CONSTANT] @ np.eye(size)[kept]


def _products(channel: Channel, size: int, ratios: Array) -> Sums:
    count = min(math.ceil(len(ratios) * (size + 2) ** 2 / 2 / _MOST_NUMBERS), len(ratios))
    parts = [channel.total(GroupProducts(own)) for own in np.array_split(ratios, count)]
    return {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}
