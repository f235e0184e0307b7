"""Warns the user of options that were set, but that the running method does not use."""

import math
import warnings
from dataclasses import fields

from sadmm_flwr.server.settings import Settings

_SWITCH = ("switch_radius", "switch_on")
_SENSITIVITY_STEPS = ("stationarity_tolerance", "fresh_hessian", "on_active_change")
_ALGORITHM_1 = ("rho", "accelerate", "order", "initial_local", "initial_dual")

# These are the options that each value of `method` ignores. That is known before the run begins.
_IGNORED_BY_METHOD = {
    "sadmm": ("delta", "linearization"),
    "admm": ("delta", "linearization", *_SWITCH, *_SENSITIVITY_STEPS),
    "ssadmm": ("linearization", *_SWITCH),
    "ladmm": ("delta", *_SWITCH, *_SENSITIVITY_STEPS),
    "newton": (
        *("delta", "linearization", "stationarity_tolerance", "fresh_hessian"),
        *_SWITCH,
        *_ALGORITHM_1,
    ),
}
# Some algorithms ignore further options. Which algorithm runs is known once the sites answer.
_IGNORED_BY_ALGORITHM = {
    "constrained-newton": ("stationarity_tolerance", *_SWITCH),
    "fedprox": ("hessian", *_SWITCH, *_SENSITIVITY_STEPS),
    "kronecker": (
        *("method", "tol", "atol", "proximal_mu", "hessian", "delta", "linearization"),
        *_SWITCH,
        *_SENSITIVITY_STEPS,
        *_ALGORITHM_1,
    ),
}
_DEFAULTS = {each.name: each.default for each in fields(Settings)}


def ignored_by_method(settings: Settings) -> list[str]:
    """Return the names of the options that are set, and that `settings.method` ignores."""
    return _set_among(settings, _IGNORED_BY_METHOD[settings.method])


def ignored_by_kronecker(settings: Settings) -> list[str]:
    """Return the names of the options that are set, and that the Kronecker collector ignores."""
    return _set_among(settings, _IGNORED_BY_ALGORITHM["kronecker"])


def warn_of_ignored_options(settings: Settings) -> None:
    """Issue a warning for each option that is set although the chosen method ignores it."""
    for name in ignored_by_method(settings):
        value = getattr(settings, name)
        message = f"{name}={value!r} has no effect, because the method {settings.method} ignores it"
        warnings.warn(message, stacklevel=4)


class IgnoredOptions:
    """Warns during a run, once for each option, if the algorithm in use ignores that option."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._warned_of = set(ignored_by_method(settings))

    def warn(self, algorithm: str, all_native: bool) -> None:
        """Warn once of each option that the user has set, and that the running `algorithm` ignores.

        `all_native` says that every site is a `SADMMClient`, so that FedProx's `proximal_mu` has no
        effect either. A site that joins later may bring in another algorithm, so the warning speaks
        of the run so far.
        """
        ignored = _set_among(self._settings, _ignored_by_algorithm(algorithm, self._settings))
        causes = dict.fromkeys(ignored, f"these sites are served by {algorithm}, which ignores it")
        if all_native and _set_among(self._settings, ("proximal_mu",)):
            causes["proximal_mu"] = "a SADMMClient takes rho instead"
        for name in causes.keys() - self._warned_of:
            self._warned_of.add(name)
            value = getattr(self._settings, name)
            message = f"{name}={value!r} has no effect so far, because {causes[name]}"
            warnings.warn(message, stacklevel=2)


def _ignored_by_algorithm(algorithm: str, settings: Settings) -> tuple[str, ...]:
    """Return the names of the strategy's options that have no effect when `algorithm` runs.

    For "quasi-newton" that depends on which other options the `settings` have.
    """
    if algorithm != "quasi-newton" or settings.switch_radius is not None:
        return _IGNORED_BY_ALGORITHM.get(algorithm, ())
    # Without a radius there is no switch, and without a tolerance there are no correctors either.
    has_correctors = settings.stationarity_tolerance not in (None, math.inf)
    return ("switch_on",) if has_correctors else ("switch_on", "fresh_hessian")


def _set_among(settings: Settings, names: tuple[str, ...]) -> list[str]:
    """Return those of the options in `names` whose value differs from the default."""
    return [name for name in names if getattr(settings, name) != _DEFAULTS[name]]
