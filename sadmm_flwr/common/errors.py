"""Defines the package's errors and its warning, and the checks that refuse a bad setting."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class SADMMError(Exception):
    """The base class of the errors that the package raises on purpose.

    Its message is meant for the user, and names the cause. Catch this class to handle them all.

    Parameters
    ----------
    *args : object
        The message, as for any `Exception`.
    """


class InputError(SADMMError, ValueError):
    """A setting, a file or an array cannot be used. This error is also a `ValueError`.

    Parameters
    ----------
    message : str
        The cause, for the person who gave the input. It may quote paths and the contents of cells.
    shareable : str, optional
        The same cause without paths or the contents of cells. The default is `message`.

    Attributes
    ----------
    shareable : str
        The text that a site sends to the server. The full message stays in the site's log.
    """

    def __init__(self, message: str, shareable: str | None = None) -> None:
        super().__init__(message)
        self.shareable = shareable or message


class FormulaError(InputError):
    """A model's formula, or a condition that selects a table's rows, has a mistake.

    The message has three lines that are safe to print: the cause, the text of the formula, and
    carets under the mistake.
    """


class UnknownColumnError(InputError):
    """A table lacks a column that was asked for.

    A remote site that reports this error to the server adds the names of the columns it offers.
    """


class SolveError(SADMMError):
    """The numerical solver, IPOPT, found no minimum of a site's problem in some round."""


class InfeasibleError(SolveError):
    """No point was found that meets all of a site's constraints."""


class ConvergenceWarning(UserWarning):
    """A run ended before it converged. The `status` and `message` of its result say why.

    Parameters
    ----------
    *args : object
        The message, as for any `Warning`.
    """


def require_number(
    name: str,
    value: object,
    *,
    positive: bool = False,
    at_most: float = math.inf,
    infinite: bool = False,
) -> None:
    """Raise an `InputError` unless the setting called `name` is a number from 0 to `at_most`.

    With `positive`, zero is refused too. Infinity is refused unless `infinite` is true.
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        large_enough = number > 0 if positive else number >= 0
        if large_enough and number <= at_most and (infinite or math.isfinite(number)):
            return
    if math.isfinite(at_most):
        bracket = "(" if positive else "["
        wanted = f"in {bracket}0, {at_most:g}]"
    else:
        wanted = "a positive number" if positive else "zero or a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Raise an `InputError` unless the setting called `name` is an integer of `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` unless the setting called `name` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
