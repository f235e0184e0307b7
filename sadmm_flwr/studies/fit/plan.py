"""What is to be fitted, from the sites' summaries and the options, or from a checkpoint."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.common.text import alphabetical, listed
from sadmm_flwr.common.validation import validated
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.protocol.layout import Layout
from sadmm_flwr.server.rounds import checkpoint
from sadmm_flwr.studies import families
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.declarations import part_of
from sadmm_flwr.studies.fit import formulas
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.inference import random_intercept
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.preparation import Feature, Preparation
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import part_name
from sadmm_flwr.studies.tables.selection import SITE, Selection

CHECKPOINT = "checkpoint.npz"
_MOST_PARAMETERS = 2 * 10**6
# A checkpoint of format 1 has these, and the later options count only if they are set.
_ALWAYS_TAGGED = ("target", "task", "ignore", "categorical", "holdout", "seed")
_ONE_DRAW = "one draw of test rows"


@dataclass
class Plan:
    family: families.Family
    network: Network
    penalized: Array  # 1 where the penalty applies
    tag: dict[str, Any]  # what a resumed run must share with this one
    one_sided: list[str]  # the sites whose own effect is infinite
    random: random_intercept.RandomIntercept | None

    @property
    def shapes(self) -> list[Shape]:
        return self.family.shapes(self.network)

    def initial(self, seed: int) -> Array:
        return np.pad(self.network.initial(seed), (0, len(self.family.extras)))


def checkpoint_of(options: FitOptions) -> Path | None:
    return Path(options.out) / CHECKPOINT if options.out else None


def resumed(options: FitOptions) -> dict[str, Any]:
    """The settings of the run that this one goes on with, if any."""
    path = checkpoint_of(options)
    if not (path and options.resume):
        return {}
    identity = checkpoint.identity_of(path)
    if "data" not in identity:
        raise InputError(f"the checkpoint {path} is not from a fit on tables")
    return identity


def parts_draw_test_rows(options: FitOptions) -> bool:
    """Up to checkpoint format 2, a file was split first. Such a run keeps its test rows."""
    earlier = resumed(options)
    return bool(earlier and options.holdout and _ONE_DRAW not in earlier)


def make_plan(
    channel: Channel, summaries: dict[str, Summary], options: FitOptions, notes: list[str]
) -> Plan:
    formula, closed = options.resolved, channel.federation.least is None  # no site may come or go
    family = families.prepare(summaries, options.task, notes, options.complete, formula)
    preparation, made_up = family.preparation, any(own.made_up for own in summaries.values())
    if made_up and family.stratified:
        raise InputError(f"made-up sites would change a {family.task} model; use a single one")
    if options.groups_are_sites:
        _require_real_sites(summaries, options, notes)
    preparation.na, preparation.recode = options.na, part_of(options, Format).at(None).recode
    if formula:
        preparation.columns, preparation.named = formulas.header_of(summaries)
        if options.site_effects and not formula.intercept:
            raise InputError("--site-effects needs a formula with an intercept")
        if not (formula.terms or formula.intercept):
            raise InputError("the formula has neither a term nor an intercept")
        formulas.standardize(channel, preparation, notes)
    one_sided = []
    if options.site_effects and not made_up and len(summaries) > 1:
        one_sided = [site for site, own in summaries.items() if _is_one_sided(family, own)]
        preparation.features.append(_site_feature(summaries, options, preparation, one_sided))
    random = None
    if formula and formula.group:
        preparation.group = formula.group
        preparation.origins = random_intercept.starting_deviation(family)
        channel.job = replace(channel.job, preparation=preparation)
        random = random_intercept.prepare(channel, family)
    stored = {"preparation": asdict(preparation), "data": dict.fromkeys(summaries)}
    if earlier := resumed(options):
        # The preparation must not change even if other sites are online.
        if family.stratified and len(summaries) == 1 and part_name(1) in earlier["data"]:
            raise InputError(
                "the checkpoint is from a release that stratified this model by made-up sites, "
                "which changes its estimates; start again with --overwrite"
            )
        _require_same_sites(list(earlier["data"]), list(summaries), closed)
        stored = {key: earlier[key] for key in stored}
        family = families.family_of(validated(Preparation, stored["preparation"]))
    network = family.network(options.widths(), options.activation)
    _require_trainable(network, options)
    layout = Layout(unflatten(np.zeros(network.size), network.shapes))
    penalized = layout.penalized(None, options.penalize_bias)
    if (last := family.preparation.features[-1]).site:
        network.layers(penalized)[0][0][:, -len(last.inputs) :] = 0
    elif options.site_effects:
        notes.append(
            "the rows are all of one site, so there are no site effects; see --site-column"
        )
    penalized = np.pad(penalized, (0, len(family.extras)))
    tag = _tag(options) | asdict(network) | stored
    return Plan(family, network, penalized, tag, one_sided, random)


def _require_real_sites(
    summaries: dict[str, Summary], options: FitOptions, notes: list[str]
) -> None:
    """For the site as the cluster or the group."""
    count = sum(len(own.members) or 1 for own in summaries.values())
    if count < 2 or any(own.made_up for own in summaries.values()):
        raise InputError(
            "the site as the cluster or the group needs two real sites or more: a file each, or "
            "one file with --site-column"
        )
    names = {cells.name_key(n) for own in summaries.values() for n in own.other_names or own.names}
    if SITE in names - {cells.name_key(options.site_column)} and (
        cells.name_key(options.clustering) == SITE
    ):
        notes.append(f"as the cluster or the group, '{SITE}' means the site, and not that column")


def _tag(options: FitOptions) -> dict[str, Any]:
    given = asdict(part_of(options, Selection))
    given["statistics"] = (given.pop("parsed") or {}).get("statistics")
    given |= {"task": options.task, "site_effects": options.site_effects}
    given["complete"] = bool(given.pop("errors"))  # their kind may change
    given[_ONE_DRAW] = bool(options.holdout) and not parts_draw_test_rows(options)
    return {key: value for key, value in given.items() if value or key in _ALWAYS_TAGGED}


def _require_trainable(network: Network, options: FitOptions) -> None:
    if network.size > _MOST_PARAMETERS:
        raise InputError(
            f"the model would have {network.size:,} parameters, and the limit is "
            f"{_MOST_PARAMETERS:,}; use narrower layers"
        )
    if options.errors and not (network.activations or options.l1 or options.l2):
        require_dense_fits(network.size, "--errors", "use fewer inputs")


def _require_same_sites(earlier: list[str], now: list[str], closed: bool) -> None:
    """Whether each still has the same rows shows in its first reply."""
    changed = sorted(set(earlier) ^ set(now))
    if (closed and changed) or not set(earlier) & set(now):
        raise InputError(
            f"the checkpoint is from other data: only one of the two runs has {listed(changed)}"
        )


def _is_one_sided(family: families.Family, summary: Summary) -> bool:
    return family.is_one_sided(next(own for own in summary.columns if own.role == "target"))


def _site_feature(
    summaries: dict[str, Summary],
    options: FitOptions,
    preparation: Preparation,
    one_sided: list[str],
) -> Feature:
    name = "site"
    if options.site_column:
        roles = options.roles_in(preparation.columns, preparation.named, "the table")
        name = preparation.columns[roles["site_column"]]
    elif name in map(cells.name_key, preparation.columns):
        name = "site of the federation"
    sites = alphabetical(summaries)
    # Against a site whose own effect is infinite, all the others' would be too.
    sites.insert(0, next((site for site in sites if site not in one_sided), sites[0]))
    feature = Feature.of_counts(
        name, {site: summaries[site].rows for site in sites}, reference=True
    )
    feature.site = True
    return feature
