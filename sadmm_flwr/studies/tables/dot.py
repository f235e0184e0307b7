"""The formula `y ~ .` that `--target y` stands for, and all that sets it apart from a typed one.

Both kinds of model have a `formula.design.Design`, and the same code finds its columns in a table,
builds its inputs and lists its coefficients. They differ in the five ways below, which stored
models, checkpoints and the sites' records of earlier runs rely on.

1. Each site expands the dot from its own header, and its table is its own model frame. So columns
   can be named by position, a file needs no header, and no tree of 25,000 terms is sent. A column
   is read as its role demands (`kinds_for_training`). `sadmm describe` reads a table in this way
   too. A typed formula is parsed by the coordinator, and a site evaluates its tree.
2. Without `--errors`, a row that lacks an input is kept, and the input takes the pooled mean
   (`row_needs`). A typed formula leaves the row out, as R does.
3. Without `--errors`, every level of a category of three or more has an input, so that a penalty or
   a network treats the levels alike (`levels_with_inputs`). A typed formula has R's contrasts.
4. A level's input is called "arm = low" (`level_name`), and the `INTERCEPT` is listed last. Levels
   are sorted by code point. A typed formula has R's names and R's order.
5. The inputs' means and standard deviations are taken from the sites' summaries. A typed formula
   may have products and splines, whose means take two more exchanges.

The site, under `--site-effects`, enters either kind of model as one more column of the dot.
"""

from collections.abc import Collection, Iterator, Mapping

from sadmm_flwr.studies.tables import accounts
from sadmm_flwr.studies.tables.accounts import RowRequirement
from sadmm_flwr.studies.tables.read.column_reader import (
    AUTO,
    LIMITED_CATEGORIES,
    NUMBERS,
    NUMBERS_OR_YES_NO,
    UNLIMITED_CATEGORIES,
)
from sadmm_flwr.studies.tables.table import Table

INTERCEPT = "(intercept)"

# The roles that a column can have besides the target and the inputs, and how each is read.
KINDS_BY_ROLE = {
    "event": NUMBERS_OR_YES_NO,
    "exposure": NUMBERS,
    "weights": NUMBERS,
    "site_column": UNLIMITED_CATEGORIES,
    "by": LIMITED_CATEGORIES,
}


def kinds_for_training(
    positions: Collection[int],
    roles: Mapping[str, int],
    categorical: Collection[int],
    target_kind: str,
    cluster_kind: str,
) -> dict[int, str]:
    """Return how to read the columns at `positions`: as numbers, as text, or as their cells show.

    `roles` has the positions of the special columns, such as "target" and "weights", and
    `categorical` those that the user declared to be categories. `target_kind` and `cluster_kind`
    say how to read the target and the column of cluster ids.
    """
    kinds = {
        position: LIMITED_CATEGORIES if position in categorical else AUTO for position in positions
    }
    by_role = KINDS_BY_ROLE | {"target": target_kind, "cluster": cluster_kind}
    if roles.get("target") in categorical:
        by_role["target"] = LIMITED_CATEGORIES
    return kinds | {position: by_role[role] for role, position in roles.items()}


def row_needs(table: Table, roles: Mapping[str, int], complete: bool) -> Iterator[RowRequirement]:
    """Yield the conditions that a row must meet to be used in a model without a formula.

    It needs a value in each special column in `roles`, such as the target, except the one that
    names its site. Its weight and its exposure (the time that a count covers) must not be 0. If
    `complete` is true, it also needs a value of every predictor.
    """
    for role, position in roles.items():
        name, column = table.names[position], table.columns[position]
        if role != "site_column":
            yield RowRequirement(name, accounts.MISSING, column.present)
        if role in ("exposure", "weights"):
            yield RowRequirement(name, accounts.ZERO, column.values != 0)
    if complete:
        for position, column in table.columns.items():
            if position not in roles.values():
                yield RowRequirement(table.names[position], accounts.MISSING, column.present)


def levels_with_inputs(levels: list[str], has_reference: bool) -> list[str]:
    """Return the levels of a categorical predictor that get a dummy (0/1) column in the model.

    The first level gets none if there are just two, or if `has_reference` makes it the baseline
    with which the others are compared.
    """
    if len(levels) == 2 or (has_reference and len(levels) > 1):
        return levels[1:]
    return levels


def level_name(column: str, level: str) -> str:
    """Return the name of the dummy (0/1) predictor for one level of a column, as "arm = low"."""
    return f"{column} = {level}"
