"""This module lists the features that a site's version of sadmm-flwr has, and those a run needs.

A site sends its list on first contact. The coordinator can thus stop a run that some site cannot
finish, before any site has sent a statistic of its data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.networks.functions import ACTIVATIONS
from sadmm_flwr.protocol.requests import REQUEST_TYPES
from sadmm_flwr.studies import families
from sadmm_flwr.studies.queries.encoding import fields_to_send, upgrade_message
from sadmm_flwr.studies.queries.job import CURVES, DESCRIBE, FIT, PURPOSES, Job
from sadmm_flwr.studies.queries.query import QUERIES, Query
from sadmm_flwr.studies.tables.formula.tree import Formula

_NOUNS = {"queries": "query", "arguments": "argument", "families": "family", "requests": "request"}


@dataclass(frozen=True)
class Capabilities:
    """This record names features of sadmm-flwr, such as queries and model families.

    It lists either those that a site's version has, or those that a run needs at every site.
    Comparing the two shows whether a site must upgrade.
    """

    queries: list[str] = field(default_factory=list)
    arguments: list[str] = field(default_factory=list)  # of queries, as "information.robust"
    families: list[str] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)  # of the strategy, in a round of training

    @classmethod
    def installed(cls) -> "Capabilities":
        """Return the queries, model families and training requests that this process supports.

        They include those that the user's own modules have added.
        """
        arguments = [
            f"{name}.{argument.name}" for name, kind in QUERIES.items() for argument in fields(kind)
        ]
        return cls(
            sorted(QUERIES), sorted(arguments), sorted(families.FAMILIES), sorted(REQUEST_TYPES)
        )

    def lacking(self, needs: "Capabilities") -> list[str]:
        """Return the features in `needs` that this list lacks, as phrases for an error message.

        An example is "the query 'score'". The arguments of a missing query are not listed too.
        """
        unknown_queries = {name for name in needs.queries if name not in self.queries}
        phrases = []
        for kind, noun in _NOUNS.items():
            for name in getattr(needs, kind):
                is_implied = kind == "arguments" and name.rpartition(".")[0] in unknown_queries
                if name not in getattr(self, kind) and not is_implied:
                    phrases.append(f"the {noun} {quoted(name)}")
        return phrases


def _trains(job: Job) -> bool:
    """Return whether the analysis `job` fits a model, and so names a method of training."""
    return bool(job.methods)


def _summarizes(job: Job) -> bool:
    """Return whether the analysis `job` asks the sites for summaries of their columns.

    `fit`, `describe` and `curves` do, and a user's own query does not.
    """
    return _trains(job) or job.purpose != FIT


def _formula(job: Job) -> Formula | None:
    """Return the analysis's model formula, or None if it has none or that is not parsed yet."""
    return job.selection.parsed.formula if job.selection.parsed else None


def _has_quantiles(job: Job) -> bool:
    """Return whether the analysis's formula needs quantiles over all sites, as for spline knots."""
    expressions = job.selection.parsed.expressions if job.selection.parsed else []
    return any(node.operation == "quantile" for each in expressions for node in each.nodes())


def _has_random_intercept(job: Job) -> bool:
    formula = _formula(job)
    return bool(formula and formula.group)


def _may_be_least_squares(job: Job) -> bool:
    """Return whether the analysis is a linear regression, or may be one once the target is seen."""
    return any(family.least_squares for family in families.candidates(job.task))


def _has_events(job: Job) -> bool:
    """Return whether the analysis `job` is one of survival times, and so has an event column."""
    formula = _formula(job)
    return bool(job.selection.event or (formula and "event" in formula.roles))


# For each query of this package, this says whether a run with a given job may come to ask it. A new
# argument that only some runs send gets a line of its own, under a name like "information.robust".
WHEN_NEEDED: dict[str, Callable[[Job], bool]] = {
    "greeting": lambda job: True,
    "consent": lambda job: True,
    "header": lambda job: job.selection.awaits_parsing,
    "keys": lambda job: job.secure,
    "group key": lambda job: job.secure,
    "level tally": lambda job: job.secure,
    "rare levels": lambda job: job.secure,
    "outline": lambda job: job.secure,
    "pooled consent": lambda job: job.secure,
    "moments": lambda job: _summarizes(job) and job.secure,
    "summarize": lambda job: _summarizes(job) and not job.secure,
    "ranks": lambda job: job.purpose == CURVES or _has_quantiles(job),
    "design moments": lambda job: _trains(job) and _formula(job) is not None,
    "group spread": _has_random_intercept,
    "group products": lambda job: _has_random_intercept(job) and _may_be_least_squares(job),
    "path": lambda job: job.folds,
    "information": lambda job: _trains(job) and not (job.hidden or job.folds),
    "influence": lambda job: bool(job.selection.cluster) and job.selection.groups_are_sites,
    "time trends": lambda job: bool(job.selection.errors) and _has_events(job),
    "own estimates": lambda job: _trains(job) and job.by_site,
    "score": _trains,
    "group moments": lambda job: job.purpose == DESCRIBE,
    "group ranks": lambda job: job.purpose == DESCRIBE,
    "event counts": lambda job: job.purpose == CURVES,
    "log-rank": lambda job: job.purpose == CURVES,
}


def needs_of_job(job: Job) -> Capabilities:
    """Return the queries and model families that every site must support for the analysis `job`.

    If the data have yet to decide the family, all that could be chosen are included.
    """
    names = [name for name, is_needed in WHEN_NEEDED.items() if is_needed(job)]
    tasks = _chosen_tasks(job)
    if not tasks and _trains(job) and not job.selection.awaits_parsing:
        # The sites' summaries decide among these, and by then figures have left.
        tasks = [family.task for family in families.candidates(job.task)]
    return Capabilities(
        queries=[name for name in names if "." not in name],
        arguments=[name for name in names if "." in name],
        families=tasks,
    )


def needs_of_query(query: Query[Any]) -> Capabilities:
    """Return what a site's version must support to answer a query: its name and its arguments.

    Arguments that have their defaults are not sent, so they are not needed.
    """
    return Capabilities([query.name], [f"{query.name}.{name}" for name in fields_to_send(query)])


def _chosen_tasks(job: Job) -> list[str]:
    """Return the name of the analysis's model family in a list, or [] while it is still "auto"."""
    task = job.preparation.task if job.preparation else job.task
    return [] if task == families.AUTO else [task]


def require_known_choices(job: Job) -> None:
    """Raise an `InputError` that asks a site to upgrade, if it cannot do the analysis `job`.

    That is so if the job names a model family, a command or an activation function that is unknown
    here.
    """
    for task in _chosen_tasks(job):
        if task not in families.FAMILIES:
            raise InputError(upgrade_message(f"the family {quoted(task)}"))
    if job.purpose not in PURPOSES:
        raise InputError(upgrade_message(f"the command {quoted(job.purpose)}"))
    if job.hidden and job.activation not in ACTIVATIONS:
        raise InputError(upgrade_message(f"the activation {quoted(job.activation)}"))
