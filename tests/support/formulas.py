"""Makes random formulas, and builds a formula's columns on one table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sadmm_flwr.studies.tables.formula import design, frame, levels
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation, constant_number
from sadmm_flwr.studies.tables.formula.terms import parse_formula
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import AUTO
from sadmm_flwr.studies.tables.read.reader import read_table


def made_up(rows=240, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=rows),
            "x": rng.uniform(1, 9, rows).round(3),
            "z": rng.normal(size=rows).round(3),
            "k": rng.integers(1, 4, rows),
            "a": rng.choice(["p", "q", "r"], rows),
            "b": rng.choice(["u", "v"], rows),
        }
    )


def random_terms(rng, atoms, operators=("+", "+", "*", ":"), depth=3):
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice(atoms))
    left, right = (random_terms(rng, atoms, operators, depth - 1) for _ in range(2))
    if rng.random() < 0.15:
        return f"({left} + {' + '.join(rng.choice(atoms, 2, replace=False))})^2"
    text = f"{left} {rng.choice(operators)} {right}"
    return f"({text})" if rng.random() < 0.5 else text


def as_table(data):
    return read_table(data, Format(), lambda names, *_: dict.fromkeys(range(len(names)), AUTO))


def columns_of(text, data, table=None):
    """Return a formula's design matrix by column name, with NumPy's statistics for the sites'."""
    table = table or as_table(data)
    formula, evaluation = parse_formula(text, list(data)), Evaluation(table)

    def statistic(node):
        values, *share = evaluation.numbers(node.arguments[0]), *node.arguments[1:]
        if share:
            return np.nanquantile(values, constant_number(share[0]))
        return np.nanmean(values) if node.operation == "mean" else np.nanstd(values, ddof=1)

    def with_levels(variable):
        expression = variable.expression
        if expression.operation == "ns":
            return variable
        if evaluation.column(expression).words is None and not expression.logical:
            return variable
        column = evaluation.words(expression)
        found = {column.words[code] for code in column.values[column.present]}
        return replace(variable, levels=tuple(levels.arranged(expression, found)))

    while formula.statistics:
        formula = formula.substituted({node: statistic(node) for node in formula.statistics})
    formula = formula.mapped(with_levels)
    laid_out = design.lay_out(formula)
    names = [column.name for column in laid_out]
    columns, built = frame.columns_of(formula, table, True), np.empty((len(names), len(data)))
    inputs = [columns[k] for k, slot in enumerate(frame.slots(formula)) if slot.role == frame.INPUT]
    design.Design(formula.variables, laid_out).build(inputs, np.full(len(names), np.nan), built)
    intercept = {"(Intercept)": np.ones(len(data))} if formula.intercept else {}
    return intercept | dict(zip(names, built, strict=True))
