"""What is to be fitted, from the sites' summaries and the options, or from a checkpoint."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, unflatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting.options import FitOptions, require_trainable
from sadmm_flwr.fitting.tasks import network_for
from sadmm_flwr.layout import Layout
from sadmm_flwr.models.network import Network
from sadmm_flwr.rounds import checkpoint
from sadmm_flwr.tables import cells, codes
from sadmm_flwr.tables.pooling import pool
from sadmm_flwr.tables.preparation import Feature, Preparation
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import alphabetical, listed, printable, quoted
from sadmm_flwr.validation import validated

# A checkpoint of format 1 has these, and the selection's later fields count only if they are set.
_ALWAYS_TAGGED = ("target", "task", "ignore", "categorical", "holdout", "seed")


@dataclass
class Plan:
    summaries: dict[str, Summary]
    preparation: Preparation
    network: Network
    penalized: Array  # 1 where the penalty applies
    tag: dict[str, Any]  # what a resumed run must share with this one


def make_plan(
    summaries: dict[str, Summary],
    options: FitOptions,
    path: Path | None,
    closed: bool,
    notes: list[str],
) -> Plan:
    """`closed` says that no site may come or go."""
    for name, summary in summaries.items():
        where = "" if summary.part else f"{printable(name)}: "
        notes += [where + printable(note) for note in summary.notes]
    _require_named_columns(summaries, options)
    preparation = pool(summaries, options.task, notes, references=bool(options.errors))
    preparation.na, preparation.recode = options.na, options.format().at(None).recode
    if options.site_effects and len(summaries) > 1:
        preparation.features.append(_site_feature(summaries, options, preparation))
    stored = {
        "preparation": asdict(preparation),
        "data": {n: s.digest for n, s in summaries.items()},
    }
    if path and options.resume:
        stored = _recall(path, stored["data"], closed)
        preparation = validated(Preparation, stored["preparation"])
    network = network_for(preparation, options.widths(), options.activation)
    require_trainable(network.size)
    penalized = Layout(unflatten(np.zeros(network.size), network.shapes)).penalized(
        None, options.penalize_bias
    )
    if (last := preparation.features[-1]).site:
        network.layers(penalized)[0][0][:, -len(last.inputs) :] = 0
    given = asdict(options.selection()) | {"site_effects": options.site_effects}
    tag = {key: value for key, value in given.items() if value or key in _ALWAYS_TAGGED}
    return Plan(summaries, preparation, network, penalized, tag | asdict(network) | stored)


def _require_named_columns(summaries: dict[str, Summary], options: FitOptions) -> None:
    """A column that an option names may be at some sites only, but not at none."""
    names = list(
        {
            name: None
            for summary in summaries.values()
            for name in (*summary.names, *summary.other_names)
            if name
        }
    )
    keys, width = set(map(cells.name_key, names)), max(len(s.names) for s in summaries.values())
    hidden = any("" in summary.names + summary.other_names for summary in summaries.values())
    for name in (*options.selection().ignore, *codes.named_columns(options.na, options.recode)):
        placed = name.lstrip("-").isdigit() and -width <= int(name) < width
        if cells.name_key(name) not in keys and not placed and not hidden:
            raise InputError(
                f"there is no column {quoted(name)}; the sites have {listed(names, 20)}"
            )


def _site_feature(
    summaries: dict[str, Summary], options: FitOptions, preparation: Preparation
) -> Feature:
    reference = next(iter(summaries.values()))
    roles = (
        options.selection().roles_in(preparation.columns, preparation.named, "the table")
        if options.site_column
        else {}
    )
    name = reference.names[roles["site_column"]] if roles else "site"
    if not roles and name in map(cells.name_key, preparation.columns):
        name = "site of the federation"
    feature = Feature.of_counts(
        name, {site: summaries[site].rows for site in alphabetical(summaries)}, reference=True
    )
    feature.site = True
    return feature


def _recall(path: Path, digests: dict[str, Any], closed: bool) -> dict[str, Any]:
    """The interrupted run's preparation, which must not change even if other sites are online."""
    identity = checkpoint.identity_of(path)
    if "data" not in identity:
        raise InputError(f"the checkpoint {path} is not from a fit on tables")
    stored = identity["data"]
    names = stored.keys() | digests.keys() if closed else stored.keys() & digests.keys()
    changed = sorted(name for name in names if stored.get(name) != digests.get(name))
    if changed or not names:
        raise InputError(
            f"the checkpoint {path} is from other data or columns: "
            f"{listed(changed or list(digests))} differ from the run that wrote it"
        )
    return {"preparation": identity["preparation"], "data": stored}
