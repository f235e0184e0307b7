"""This package holds the kinds of model that `sadmm fit` offers, and chooses among them.

Each kind, such as Poisson or Cox regression, is called a family, and is a subclass of `Family` in a
module of its own. Every module in this folder is imported, so a new family needs no entry in any
list.
"""

import pkgutil
from importlib import import_module

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.families.binomial import Binomial
from sadmm_flwr.studies.families.classification import Classification
from sadmm_flwr.studies.families.family import FAMILIES, Family
from sadmm_flwr.studies.families.regression import Regression
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.design.summary import MOST_NUMERIC_CLASSES, Summary
from sadmm_flwr.studies.tables.formula.tree import Formula
from sadmm_flwr.studies.tables.selection import Target

__all__ = ["AUTO", "FAMILIES", "Family", "candidates", "family_of", "prepare", "target_of"]

AUTO = "auto"  # the task that leaves the choice of a regression or a classification to the data

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def candidates(task: str) -> list[type[Family]]:
    """Return the classes of model that a value of the option `--task`, such as "count", can mean.

    "auto" can mean a regression or a classification, and any other name means one class. An unknown
    name raises an `InputError`.
    """
    if task == AUTO:
        return [Regression, Classification]
    if task not in FAMILIES:
        raise InputError(f"task must be one of {', '.join([AUTO, *FAMILIES])}, not {task!r}")
    return [FAMILIES[task]]


def target_of(task: str) -> Target:
    """Return how the target column is read and checked for the kind of model that `task` names."""
    return Target() if task == AUTO else candidates(task)[0].target


def family_of(preparation: Preparation, moves: Array | float = 0.0) -> Family:
    """Return the object that implements the kind of model named in `preparation.task`.

    `preparation` describes the model's columns and how they are standardised. `moves` has the
    fitted parameters other than the coefficients, such as a dispersion or ordinal cut points, as
    differences from their starting values.
    """
    return candidates(preparation.task)[0](preparation, moves)


def prepare(
    summaries: dict[str, Summary],
    task: str,
    notes: list[str],
    references: bool = False,
    formula: Formula | None = None,
) -> Family:
    """Choose the kind of model, and return it set up with the columns' coding and scaling.

    `task` names the kind, or is "auto" to let the target decide. `summaries` has each site's counts
    and means, which give the same levels and scales as the pooled table would. With `references`,
    the first level of each category gets no indicator column. Whatever the user should know is
    appended to `notes`.
    """
    pooled = PooledSummaries.of(summaries, notes, formula)
    if task == AUTO:
        task = _detect_task(pooled)
    elif task == Classification.task and _target_is_continuous(pooled):
        task = Binomial.task  # The sites accept such a target only if it has weighted proportions.
    family = family_of(pooled.preparation(task, references))
    family.prepare(pooled)
    return family


def _target_is_continuous(pooled: PooledSummaries) -> bool:
    """Return whether some site found the target to be an amount, and not a set of classes.

    Such a site has sent the target's mean, and no counts of its distinct values.
    """
    (name,) = pooled.with_role("target")
    return any(column.counts is None for column in pooled.columns[name].values())


def _detect_task(pooled: PooledSummaries) -> str:
    """Guess the kind of model from the target's values, for a user who has not chosen one.

    Return "classification" for text or a few whole numbers, and otherwise "regression". If more
    than two numbers are taken for classes, a note in `pooled.notes` tells the user.
    """
    if _target_is_continuous(pooled):
        return Regression.task
    (name,) = pooled.with_role("target")
    columns = pooled.columns[name].values()
    if not all(column.numeric for column in columns):
        return Classification.task
    distinct = len({value for column in columns for value in column.counts or ()})
    if distinct > min(MOST_NUMERIC_CLASSES, pooled.present(name) / 2):
        return Regression.task
    if distinct > 2:
        pooled.notes.append(
            f"the {distinct} whole values of {quoted(name)} are taken for classes; "
            "--task regression takes them for amounts, and --task count for counts"
        )
    return Classification.task
