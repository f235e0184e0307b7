"""The families of models of `sadmm fit`. Each is one module here, and is found by itself."""

import pkgutil
from importlib import import_module

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.families.binomial import Binomial
from sadmm_flwr.studies.families.classification import Classification
from sadmm_flwr.studies.families.family import FAMILIES, Family
from sadmm_flwr.studies.families.regression import Regression
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.design.summary import MOST_NUMERIC_CLASSES, Summary
from sadmm_flwr.studies.tables.formula.tree import Formula
from sadmm_flwr.studies.tables.selection import Target

__all__ = ["AUTO", "FAMILIES", "Family", "candidates", "family_of", "prepare", "target_of"]

AUTO = "auto"

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def candidates(task: str) -> list[type[Family]]:
    """The families that `task` may turn out to mean."""
    if task != AUTO and task not in FAMILIES:
        raise InputError(f"task must be one of {', '.join([AUTO, *FAMILIES])}, not {task!r}")
    return [Regression, Classification] if task == AUTO else [FAMILIES[task]]


def target_of(task: str) -> Target:
    return Target() if task == AUTO else candidates(task)[0].target


def family_of(preparation: Preparation, moves: Array | float = 0.0) -> Family:
    return candidates(preparation.task)[0](preparation, moves)


def prepare(
    summaries: dict[str, Summary],
    task: str,
    notes: list[str],
    references: bool = False,
    formula: Formula | None = None,
) -> Family:
    """The family, with the preparation that the pooled table would give."""
    pooled = Pooled.of(summaries, notes, formula)
    if task == AUTO:
        task = _detect(pooled)
    elif task == Classification.task and _holds_amounts(pooled):
        task = Binomial.task  # only shares with weights get that far
    family = family_of(pooled.preparation(task, references))
    family.prepare(pooled)
    return family


def _holds_amounts(pooled: Pooled) -> bool:
    (name,) = pooled.with_role("target")
    return any(column.counts is None for column in pooled.columns[name].values())


def _detect(pooled: Pooled) -> str:
    (name,) = pooled.with_role("target")
    columns = pooled.columns[name].values()
    if _holds_amounts(pooled):
        return Regression.task
    if all(column.numeric for column in columns):
        distinct = len({word for column in columns for word in column.counts or ()})
        if distinct > min(MOST_NUMERIC_CLASSES, sum(column.present for column in columns) / 2):
            return Regression.task
        if distinct > 2:
            pooled.notes.append(
                f"the {distinct} whole values of {quoted(name)} are taken for classes; "
                "--task regression takes them for amounts, and --task count for counts"
            )
    return Classification.task
