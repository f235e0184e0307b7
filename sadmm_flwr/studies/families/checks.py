"""Checks the outcomes of the families that model counts of events, or times to an event."""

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
    """Return None if no value is negative, and otherwise the words for what a target must hold.

    This is a `check` for a `Target`, which puts those words into its error message.
    """
    if (values < 0).any():
        return "no negative number; --na names the codes that mean missing"
    return None
