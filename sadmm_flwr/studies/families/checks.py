"""Checks that columns of counts, times or events have values that a model can be fitted to."""

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries


def require_events(pooled: PooledSummaries, name: str) -> None:
    """Raise an `InputError` if the column `name` of counts or events is 0 in all rows."""
    mean, _ = pooled.moments(name)
    if not mean:
        raise InputError(f"{quoted(name)} is 0 in every row")


def check_not_negative(values: Array) -> str | None:
    """Check that a target column, such as one of counts or times, has no negative value.

    Return None if it has none. Otherwise return a phrase that says what the column must hold, which
    the caller puts into its error message.
    """
    if (values < 0).any():
        return "no negative number; --na names the codes that mean missing"
    return None
