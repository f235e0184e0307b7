"""Parses the model's R-style formula and the row filter `--where`, using the sites' column names.

This happens at the coordinator, so that the sites get expression trees and need no parser.
"""

from collections.abc import Collection
from dataclasses import replace

from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import listed
from sadmm_flwr.studies import families
from sadmm_flwr.studies.channel import Channel, failure_message
from sadmm_flwr.studies.queries.header import ColumnNames
from sadmm_flwr.studies.queries.job import CURVES, Job
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.formula.tree import (
    CATEGORIES,
    Expression,
    Formula,
    FormulaVariable,
    ParsedTrees,
)
from sadmm_flwr.studies.tables.read.layout import ROW_NAMES
from sadmm_flwr.studies.tables.sample import Header
from sadmm_flwr.studies.tables.selection import Selection
from sadmm_flwr.studies.tables.table import find_column

# The roles that only some families take, and how a formula writes each.
_NOTATION_BY_ROLE = {
    "event": "Surv()",
    "start": "Surv()",
    "trials": "cbind()",
    "offset": "offset()",
    "strata": "strata()",
}


def parse_at_sites(channel: Channel) -> Channel:
    """Ask the sites for their column names, and use those to parse the formula and the row filter.

    The parsing is done here, at the coordinator. Return a connection to the sites whose requests
    carry the parsed expressions. If there is nothing to parse, the sites are not asked.
    """
    if not channel.job.selection.awaits_parsing:
        return channel
    headers, causes = channel.ask(ColumnNames())
    if not headers or (causes and channel.federation.least is None):
        raise SADMMError(failure_message(causes) or "no site answers")
    job = parsed_job(channel.job, headers.values())
    return channel.with_job(selection=job.selection, task=job.task)


def parsed_job(job: Job, headers: Collection[Header]) -> Job:
    """Return the instructions for the sites, `job`, with the formula and the row filter parsed.

    `headers` has the sites' column names. The formula may also settle the kind of model, as
    `Surv()` calls for a Cox model. Raises an `InputError` if that kind cannot fit the formula.
    """
    # A site's install has no parser, so it is imported only here.
    from sadmm_flwr.studies.tables.formula.terms import parse_filter

    header = _merged(headers)
    selection = _as_target_or_formula(job.selection, header)
    formula = _parsed_formula(selection, header) if selection.formula else None
    where = parse_filter(selection.where, header.names) if selection.where else None
    task = job.task
    if formula:
        if job.purpose == CURVES:
            formula = _as_groups(formula)
        task = _implied_task(formula, task)
        _require_understood(formula, task)
        if not all(family.has_intercept() for family in families.candidates(task)):
            # A baseline hazard or cut points take its place, so categories are coded as with one.
            formula = replace(formula, intercept=True)
    return replace(job, selection=replace(selection, parsed=ParsedTrees(formula, where)), task=task)


def _merged(headers: Collection[Header]) -> Header:
    """Return one header with every column name that some site has, each name once.

    The made-up names of files without a header line are used only if no site's file has one.
    """
    named = [header for header in headers if header.named]
    names = [name for header in named or headers for name in header.names if name]
    return Header(list(dict.fromkeys(names)), bool(named))


def _as_target_or_formula(selection: Selection, header: Header) -> Selection:
    """Decide whether a target with a ~ in it, such as "y ~ x", is a column's name or a formula.

    `selection` has such a text as both its target and its formula, and is returned with one of them
    cleared. The text is the target only if a column in `header` has that very name.
    """
    if not selection.formula or selection.target != selection.formula:
        return selection
    if cells.name_key(selection.target) in map(cells.name_key, header.names):
        return replace(selection, formula="")
    return replace(selection, target="")


def _parsed_formula(selection: Selection, header: Header) -> Formula:
    """Parse the text of the model's formula, and attach the columns of weights and exposure to it.

    A `.` in the formula stands for the columns in `header` that are not ignored and have no other
    use. Raises an `InputError` if the formula names a column that `--ignore` leaves out.
    """
    from sadmm_flwr.studies.tables.formula.terms import parse_formula

    def name_of(column: str) -> str:
        return header.names[find_column(column, header.names, header.named, "the table")]

    given = {"weights": selection.weights, "exposure": selection.exposure}
    roles = {role: name_of(column) for role, column in given.items() if column}
    grouping = [name_of(c) for c in (selection.site_column, selection.cluster_column) if c]
    ignored = [header.names[k] for k in selection.ignored(header.names, header.named, "the table")]
    not_in_dot = [*roles.values(), *grouping, *ignored]
    if header.named:
        not_in_dot += [*ROW_NAMES, "column 0"]
    formula = parse_formula(selection.formula, header.names, not_in_dot)
    if clash := [name for name in ignored if name in formula.columns]:
        raise InputError(f"the formula names {listed(clash)}, which --ignore leaves out")
    if formula.group and formula.group not in not_in_dot:
        formula = parse_formula(selection.formula, header.names, [*not_in_dot, formula.group])
    variables = {role: FormulaVariable.of_column(name) for role, name in roles.items()}
    return replace(formula, roles=formula.roles | variables)


def _as_groups(formula: Formula) -> Formula:
    """Return the formula with each variable after its ~ made a factor, for Kaplan-Meier curves.

    Those variables divide the rows into groups that get a curve each. Raises an `InputError` unless
    the formula has the plain form `Surv(time, event) ~ groups`.
    """
    if formula.roles.keys() != {"target", "event"} or formula.strata or formula.group:
        raise InputError(
            "curves take Surv(time, event) ~ GROUPS, without a start, offset, strata or (1 | …)"
        )

    def as_factor(variable: FormulaVariable) -> FormulaVariable:
        if variable.expression.operation in CATEGORIES:
            return variable
        no_levels = no_labels = Expression("c")
        factor = Expression("factor", (variable.expression, no_levels, no_labels))
        return replace(variable, expression=factor)

    return replace(formula, variables=tuple(map(as_factor, formula.variables)))


def _implied_task(formula: Formula, task: str) -> str:
    """Return the name of the kind of model to fit, given the formula and the user's choice `task`.

    `Surv()` turns "auto" into "survival", and `cbind()` turns "auto" or "classification" into
    "binomial". In any other case the choice stands.
    """
    if "event" in formula.roles and task == families.AUTO:
        return "survival"
    if "trials" in formula.roles and task in (families.AUTO, "classification"):
        return "binomial"
    return task


def _require_understood(formula: Formula, task: str) -> None:
    """Raise an `InputError` unless the kind of model that `task` names can fit the formula.

    For example, only a survival model takes `Surv()` or `strata()`, and it cannot do without the
    first of them.
    """

    def takes(family: type[families.Family], role: str) -> bool:
        return role in (*family.needs, *family.takes, *family.understands)

    given = [*formula.roles, "strata"] if formula.strata else list(formula.roles)
    for family in families.candidates(task):
        if "event" in family.needs and "event" not in given:
            raise InputError(f"--task {family.task} needs Surv(time, event) before the ~")
        if formula.group and not family.random_intercept:
            tasks = [name for name, other in families.FAMILIES.items() if other.random_intercept]
            raise InputError(
                f"a random intercept needs --task {' or '.join(tasks)}; in a {family.task} model, "
                "--cluster allows for the groups"
            )
        for role in given:
            if role in _NOTATION_BY_ROLE and not takes(family, role):
                tasks = [name for name, other in families.FAMILIES.items() if takes(other, role)]
                raise InputError(f"{_NOTATION_BY_ROLE[role]} needs --task {' or '.join(tasks)}")
