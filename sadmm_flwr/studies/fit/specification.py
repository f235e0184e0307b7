"""Decides on the model's kind, columns, scaling and penalised parameters before it is trained.

It goes by the options and the sites' summaries of their tables, or by a resumed run's checkpoint.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import TABLE_MODEL_LIMIT, require_dense_fits
from sadmm_flwr.common.text import alphabetical, format_number, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.studies import families
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.declarations import part_of
from sadmm_flwr.studies.families import Family, family_of
from sadmm_flwr.studies.fit import resuming
from sadmm_flwr.studies.fit.ignored_options import no_effect
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.inference import random_intercept
from sadmm_flwr.studies.queries.design_moments import DesignMoments
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.pooling import ROUNDING_ERROR
from sadmm_flwr.studies.tables.design.preparation import Feature, Preparation
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import default_site_name
from sadmm_flwr.studies.tables.selection import SITE


@dataclass
class Specification:
    """Describes the model that is about to be trained: all of it but the parameters' values.

    That is its kind, its layers, its penalised parameters and any random intercept. It also has the
    settings that a checkpoint records, to check a resumed run against.
    """

    family: Family
    network: Network
    penalized: Array  # for each parameter, 1 if the penalty applies to it and otherwise 0
    tag: dict[str, Any]  # what the checkpoint records, and a resumed run must share with this one
    one_sided: list[str]  # the sites that lack an outcome, so that their own effect is infinite
    random: random_intercept.RandomIntercept | None
    inherited: dict[str, Any]  # the settings without effect that a resumed run takes over

    @property
    def shapes(self) -> list[Shape]:
        """Return the shapes of the weights, biases and further parameters, such as a dispersion."""
        return self.family.shapes(self.network)

    def initial(self, seed: int) -> Array:
        """Return the parameters from which training starts, as one vector."""
        return np.pad(self.network.initial(seed), (0, len(self.family.extras)))


def specify(
    channel: Channel, summaries: dict[str, Summary], options: FitOptions, notes: list[str]
) -> tuple[Channel, Specification]:
    """Decide on the model to train, from the options and the sites' summaries of their columns.

    This settles the inputs' coding and scaling, any site effects or random intercept, and the
    penalised parameters, for which it may query the sites. A resumed run keeps the coding of its
    checkpoint. Return a connection to the sites whose requests carry that coding, and the model's
    description. Whatever the user should know about the model is appended to `notes`.
    """
    preparation = _preparation(summaries, options, notes)
    if preparation.formula:
        channel = channel.with_job(preparation=preparation)
        preparation = _standardized(channel, preparation, notes)
    one_sided: list[str] = []
    if options.site_effects and len(summaries) > 1 and not _are_simulated(summaries):
        one_sided = _one_sided_sites(family_of(preparation), summaries)
        site_feature = _site_feature(summaries, options, preparation, one_sided)
        preparation = replace(preparation, features=[*preparation.features, site_feature])
    random = None
    if preparation.formula and preparation.formula.group:
        origins = random_intercept.starting_standard_deviation(family_of(preparation))
        preparation = replace(preparation, group=preparation.formula.group, origins=origins)
        channel = channel.with_job(preparation=preparation)
        random = random_intercept.prepare(channel, family_of(preparation))
    if earlier := resuming.earlier_settings(options):
        # The preparation must not change, even if other sites are online by now.
        _require_resumable(channel, family_of(preparation), list(earlier["data"]), list(summaries))
        recorded = {"preparation": earlier["preparation"], "data": earlier["data"]}
        preparation = validated(Preparation, earlier["preparation"])
    else:
        recorded = {"preparation": preparation.as_dict(), "data": dict.fromkeys(summaries)}
    if options.site_effects and not preparation.site_feature:
        notes.append(
            "the rows are all of one site, so there are no site effects; see --site-column"
        )
    family = family_of(preparation)
    network = family.network(options.widths(), options.activation)
    _require_trainable(network, options)
    if options.penalize_bias and (options.l1 or options.l2) and not any(network.biases):
        notes.append(no_effect("--penalize-bias", "this model has no intercept"))
    tag = resuming.recorded_options(options) | asdict(network) | recorded
    inherited = resuming.inherited_settings(options, any(network.biases))
    penalized = _penalized(family, network, inherited.get("penalize_bias", options.penalize_bias))
    specification = Specification(family, network, penalized, tag, one_sided, random, inherited)
    return channel.with_job(preparation=preparation), specification


def _preparation(
    summaries: dict[str, Summary], options: FitOptions, notes: list[str]
) -> Preparation:
    """Choose the kind of model and how its columns are coded, from the sites' column summaries.

    The columns that a formula builds are not yet standardised in the result. Raises an `InputError`
    if the model does not suit the options or the sites, and appends warnings to `notes`.
    """
    formula = options.resolved
    family = families.prepare(summaries, options.task, notes, options.complete, formula)
    if family.stratified and _are_simulated(summaries):
        raise InputError(f"simulated sites would change a {family.task} model; use a single one")
    if options.groups_are_sites:
        _require_real_sites(summaries)
        if _has_other_site_column(summaries, options):
            notes.append(
                f"as the cluster or the group, '{SITE}' means the site, and not that column"
            )
    recode_at_all_sites = part_of(options, Format).at(None).recode
    preparation = replace(family.preparation, na=options.na, recode=recode_at_all_sites)
    if formula is None:
        return preparation
    if options.site_effects and not formula.intercept:
        raise InputError("--site-effects needs a formula with an intercept")
    if not (formula.terms or formula.intercept):
        raise InputError("the formula has neither a term nor an intercept")
    # The summaries are of the model frame, but predictions are made from files like the first.
    first = next(iter(summaries.values()))
    names = list(dict.fromkeys(first.file_names)) or first.names
    named = names != [f"column {position}" for position in range(len(names))]
    return replace(preparation, columns=names, named=named)


def _standardized(channel: Channel, preparation: Preparation, notes: list[str]) -> Preparation:
    """Ask the sites for the mean and standard deviation of each input that a formula builds.

    `preparation` describes the model's columns, so far without scaling. Return a copy that
    standardises them by those pooled values. A constant column that is of no use gets a note.
    """
    if preparation.features == [Feature.blank()]:
        return preparation
    means = np.zeros(len(preparation.features))
    for _ in range(2):  # Squares about the mean lose no digits, so the first pass finds the mean.
        sums = channel.total(DesignMoments(means))
        means = means + sums["totals"] / sums["rows"]
    scales = np.sqrt(np.abs(sums["squares"]) / max(float(sums["rows"]) - 1, 1))
    features = []
    for name, mean, scale in zip(preparation.inputs, means.tolist(), scales.tolist(), strict=True):
        if not scale > ROUNDING_ERROR * abs(mean):
            # Without an intercept, a constant column is of use as one.
            scale = 0.0 if preparation.centered else abs(mean)
        if not scale:
            notes.append(f"{quoted(name)} is always {format_number(mean)}, so it has no effect")
        features.append(Feature(name, [mean], [scale or math.inf]))
    return replace(preparation, features=features)


def _are_simulated(summaries: dict[str, Summary]) -> bool:
    """Return whether the sites are arbitrary parts of one file, and not real sites."""
    return any(summary.simulated for summary in summaries.values())


def _require_real_sites(summaries: dict[str, Summary]) -> None:
    """Raise an `InputError` unless there are enough real sites to serve as clusters or groups."""
    count = sum(len(summary.members) or 1 for summary in summaries.values())
    if count < 2 or _are_simulated(summaries):
        raise InputError(
            "the site as the cluster or the group needs two real sites or more: a file each, or "
            "one file with --site-column"
        )


def _has_other_site_column(summaries: dict[str, Summary], options: FitOptions) -> bool:
    """Return whether "site", as the name of the clusters or groups, could be misunderstood.

    It means that each site is one cluster. If the tables also have an ordinary column of that name,
    the user may have meant the column, and should be told.
    """
    if cells.name_key(options.clustering) != SITE or cells.name_key(options.site_column) == SITE:
        return False
    names = (name for s in summaries.values() for name in s.file_names or s.names)
    return SITE in map(cells.name_key, names)


def _one_sided_sites(family: Family, summaries: dict[str, Summary]) -> list[str]:
    """Return the sites whose own intercept would be infinite, such as those without any event."""
    targets = {
        site: next(column for column in summary.columns if column.role == "target")
        for site, summary in summaries.items()
    }
    return [site for site, target in targets.items() if family.is_one_sided(target)]


def _site_feature(
    summaries: dict[str, Summary],
    options: FitOptions,
    preparation: Preparation,
    one_sided: list[str],
) -> Feature:
    """Return a categorical input whose levels are the sites, which gives each its own intercept.

    The reference level is the first site in alphabetical order that is not in `one_sided`. That
    lists the sites whose intercept is infinite, such as those without any event.
    """
    name = SITE
    if options.site_column:
        roles = options.roles_in(preparation.columns, preparation.named, "the table")
        name = preparation.columns[roles["site_column"]]
    elif name in map(cells.name_key, preparation.columns):
        name = "site of the federation"
    sites = alphabetical(summaries)
    # Against a reference whose own effect is infinite, all other sites' effects would be too.
    reference = next((site for site in sites if site not in one_sided), sites[0])
    counts = {site: summaries[site].rows for site in [reference, *sites]}
    return replace(Feature.of_counts(name, counts, reference=True), site=True)


def _require_resumable(
    channel: Channel, family: Family, earlier_sites: list[str], sites: list[str]
) -> None:
    """Raise an `InputError` unless a run with `sites` may resume a checkpoint of `earlier_sites`.

    The sites must be the same, or have one in common if sites may come and go. An old checkpoint of
    a Cox model that was stratified by simulated sites is refused too.
    """
    if family.stratified and len(sites) == 1 and default_site_name(1) in earlier_sites:
        raise InputError(
            "the checkpoint is from a release that stratified this model by simulated sites, "
            "which changes its estimates; start again with --overwrite"
        )
    resuming.require_same_sites(earlier_sites, sites, channel.federation.least is not None)


def _require_trainable(network: Network, options: FitOptions) -> None:
    """Raise an `InputError` if the model is too large to train, or to have standard errors."""
    if network.size > TABLE_MODEL_LIMIT:
        raise InputError(
            f"the model would have {network.size:,} parameters, and the limit is "
            f"{TABLE_MODEL_LIMIT:,}; use narrower layers"
        )
    if options.errors and not (network.activations or options.l1 or options.l2):
        require_dense_fits(network.size, "--errors", "use fewer inputs")


def _penalized(family: Family, network: Network, penalize_bias: bool) -> Array:
    """Return 1 for each parameter that a penalty applies to, and 0 for the others.

    It applies to the biases only with `penalize_bias`. It never applies to the sites' own
    intercepts, or to parameters such as a dispersion or ordinal cut points.
    """
    layout = ParameterLayout(unflatten(np.zeros(network.size), network.shapes))
    penalized = layout.penalized(None, penalize_bias)
    if site_feature := family.preparation.site_feature:
        first_weights = network.layers(penalized)[0][0]  # This is a view of `penalized`.
        first_weights[:, -len(site_feature.inputs) :] = 0
    return np.pad(penalized, (0, len(family.extras)))
