"""The errors and the warning that the package raises on purpose, and the checks behind them."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class SADMMError(Exception):
    """A failure whose message is meant for the user."""


class InputError(SADMMError, ValueError):
    """A setting, a file or an array that cannot be used.

    `shareable` is the same cause without cell values or paths, for a site to send to the server.
    """

    def __init__(self, message: str, shareable: str | None = None) -> None:
        super().__init__(message)
        self.shareable = shareable or message


class FormulaError(InputError):
    """Its message has three lines, each of them printable: the cause, the text, and a marker."""


class UnknownColumnError(InputError):
    """A remote site adds the names of the columns that it offers."""


class SolveError(SADMMError):
    """A local problem that IPOPT could not solve."""


class InfeasibleError(SolveError):
    """A site whose own constraints admit no point."""


class ConvergenceWarning(UserWarning):
    """A run ended before it converged."""


def require_number(
    name: str,
    value: object,
    *,
    positive: bool = False,
    at_most: float = math.inf,
    infinite: bool = False,
) -> None:
    """Refuse anything but a number from zero (excluded if `positive`) to `at_most`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number > 0 if positive else number >= 0
        if above and number <= at_most and (infinite or math.isfinite(number)):
            return
    if math.isfinite(at_most):
        wanted = f"in {'(' if positive else '['}0, {at_most:g}]"
    else:
        wanted = "a positive number" if positive else "zero or a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
