"""Does the coordinator's work for a random intercept, which a formula writes as `(1 | group)`.

Before the training, it checks that the groups allow one, and estimates a linear model's variances
by REML. Afterwards, it reports the intercept's standard deviation and the intraclass correlation.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, symmetric_from_triangle
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.common.sizes import RANDOM_INTERCEPT_LIMIT
from sadmm_flwr.common.text import counted, quoted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.families import Family
from sadmm_flwr.studies.families.likelihoods.reml import RemlFit, fit_reml, independent_columns
from sadmm_flwr.studies.queries.random_intercept import GroupProducts, GroupVariation

# These are standard deviations of a random intercept, on the scale of a logit or a log rate.
_STARTING_SD = 0.5
_ZERO_SD = 1e-4  # One that is no larger is reported as 0.
_DIVERGING_SD = 10.0  # A larger one gets a warning that it may be infinite.
# A combination of inputs is constant within the groups if less than this share of its sum of
# squares lies within them.
_CONSTANT_WITHIN_GROUPS = 1e-10
_MOST_NUMBERS_IN_ANSWER = 200_000  # More cross-products than this are asked for in several queries.
_FEWEST_GROUPS = 5  # With fewer groups, a note warns that the standard deviation is uncertain.


@former_names(deviation="standard_deviation", freedom="between_df", between="between_directions")
@dataclass
class RandomIntercept:
    """Holds the groups of a model's random intercept, and reports on that intercept after the fit.

    It has the groups' column and number, the degrees of freedom between them, and a linear model's
    estimated variances. It derives the standard deviation, the intraclass correlation and warnings.
    """

    name: str  # of the column that identifies the groups
    groups: int  # the number of groups at all sites together
    # Each row is a direction of the parameters that shifts all rows of any one group alike. Terms
    # that change in these directions, such as the intercept, vary only between the groups.
    between_directions: Array
    between_df: int  # those terms' degrees of freedom: the groups less the directions, as in `nlme`
    reml: RemlFit | None = None  # the variances of a linear model; None for other families

    def standard_deviation(self, family: Family) -> float:
        """Return the random intercept's fitted standard deviation.

        It is in the target's units for a linear model, and otherwise in logits or log rates.
        """
        if self.reml:
            variance = self.reml.variance_ratio * self.reml.residual_variance
            return math.sqrt(variance) * family.preparation.target_scale
        sd = abs(float(family.extras[0]))
        return sd if sd > _ZERO_SD else 0.0

    def figures(self, family: Family, score: Sums) -> dict[str, float]:
        """Return the number of groups, the standard deviations, and the intraclass correlation."""
        sd = self.standard_deviation(family)
        figures = {"groups": self.groups, "random_sd": sd}
        if self.reml:
            residual_sd = math.sqrt(self.reml.residual_variance) * family.preparation.target_scale
            figures["residual_sd"] = residual_sd
            within_variance = residual_sd**2
        else:
            within_variance = family.latent_variance(score)
        figures["icc"] = sd**2 / (sd**2 + within_variance)
        return figures

    def log_likelihood(self, family: Family, score: Sums) -> float | None:
        """Return the model's marginal log-likelihood, or for a linear model the restricted one.

        The restricted one depends on the units of the inputs. It is converted from the standardised
        columns to the data's own units, so that it agrees with `logLik` of R's `lmer`.
        """
        if self.reml is None:
            return family.log_likelihood(score | {"loss": score["objective"]})
        preparation = family.preparation
        inputs = self.reml.independent_inputs
        scales = [*preparation.scales, 1.0]  # The last input is that of the intercept.
        from_inputs = sum(math.log(scales[index]) for index in inputs)
        from_target = (float(score["rows"]) - len(inputs)) * math.log(preparation.target_scale)
        return -self.reml.criterion / 2 - from_inputs - from_target

    def remarks(self, family: Family) -> list[str]:
        """Return warnings for the user about the random intercept's fitted standard deviation.

        There is one if it is 0, if it is so large that it may be infinite, or if the groups are
        few.
        """
        sd = self.standard_deviation(family)
        notes = []
        if not sd:
            notes.append(
                f"the groups of {quoted(self.name)} differ no more than chance would make them, so "
                "the random intercept's standard deviation is 0, and the estimates are those "
                "without it"
            )
        elif sd > _DIVERGING_SD and not self.reml:
            notes.append(
                f"the outcome hardly varies within the groups of {quoted(self.name)}, so the "
                "random intercept's standard deviation and the estimates may grow without bound; "
                "do not rely on them, and use --cluster instead"
            )
        if self.groups < _FEWEST_GROUPS:
            notes.append(
                f"{self.groups} groups say little about the random intercept's standard deviation"
            )
        return notes


def prepare(channel: Channel, family: Family) -> RandomIntercept:
    """Check before the training that the sites' groups of rows can determine a random intercept.

    Return its description, with the number of groups, or raise an `InputError` if they cannot. For
    a linear model, also estimate the intercept's and the residual variance by restricted maximum
    likelihood (REML), and store their ratio in `family.preparation`, for the sites' loss to use.
    """
    preparation = family.preparation
    size = family.network([], "").size
    if size > RANDOM_INTERCEPT_LIMIT:
        raise InputError(
            f"a random intercept allows {RANDOM_INTERCEPT_LIMIT:,} terms, not {size:,}"
        )
    sums = channel.total(GroupVariation())
    groups = round(float(sums["groups"]))
    between = _between_group_directions(sums, size)
    term = f"(1 | {preparation.group})"
    if groups <= max(len(between), 1):
        raise InputError(
            f"{term} has {counted(groups, 'group')}, and the other terms leave no difference "
            "between them; remove the random intercept, or the terms that identify the groups"
        )
    # Counts and shares are exempt, since their own variance is known even in a group of one row.
    if sums["varied"] < 0.5 and (family.least_squares or preparation.labels):
        raise InputError(
            f"{term} needs groups in whose rows the outcome varies, but it is constant within "
            "every group; use --cluster instead"
        )
    reml = None
    if family.least_squares:
        products_at = partial(_pooled_cross_products, channel, size)
        reml = fit_reml(products_at, size, round(float(sums["rows"])), float(sums["weight"]))
        preparation.variance_ratio = reml.variance_ratio
    return RandomIntercept(preparation.group, groups, between, groups - len(between), reml)


def starting_standard_deviation(family: Family) -> list[float]:
    """Return, in a list, the value from which a random intercept's standard deviation is trained.

    The list is empty for a linear regression, whose variances are estimated before the training.
    """
    return [] if family.least_squares else [_STARTING_SD]


def _between_group_directions(sums: Sums, size: int) -> Array:
    """Return, as rows, the linear combinations of the inputs that are constant within every group.

    The groups are those of a random intercept. Only differences between groups inform such a
    combination, so its tests get fewer degrees of freedom. `sums` has the cross-products of the
    `size` inputs: as they are in "total", and less each group's means in "within".
    """
    from scipy.linalg import eigh

    total = symmetric_from_triangle(sums["total"], size)
    within = symmetric_from_triangle(sums["within"], size)
    independent = independent_columns(total)
    if not independent:
        return np.zeros((0, size))
    block = np.ix_(independent, independent)
    within_shares, vectors = eigh(within[block], total[block])
    return vectors.T[within_shares < _CONSTANT_WITHIN_GROUPS] @ np.eye(size)[independent]


def _pooled_cross_products(channel: Channel, size: int, ratios: Array) -> Sums:
    """Ask the sites for the sums that estimate a linear mixed model's variances, and add them up.

    These are cross-products of the `size` inputs and the target, for each of `ratios`, which are
    candidates for the random intercept's variance divided by the residual variance. With many
    inputs, the ratios are spread over several queries to keep the answers small.
    """
    numbers = len(ratios) * (size + 2) ** 2 / 2
    query_count = min(math.ceil(numbers / _MOST_NUMBERS_IN_ANSWER), len(ratios))
    answers = [channel.total(GroupProducts(part)) for part in np.array_split(ratios, query_count)]
    return {name: np.concatenate([answer[name] for answer in answers]) for name in answers[0]}
