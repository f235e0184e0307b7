"""Holds the values of a CasADi model's parameters, such as a measured state."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.problems.symbolic.symbols import VectorLayout


class ParameterValues:
    """Holds the values that the user has last set, and those with which the model is evaluated.

    The two differ during a run, since a run keeps the values with which it began.
    """

    def __init__(self, layout: VectorLayout) -> None:
        self.layout = layout
        # The model's functions all read this array, so it is only ever changed in place.
        self.in_use = np.full(layout.size, np.nan)
        self._latest = self.in_use.copy()
        # This reads the values from where the user sets them, if that is not here.
        self.source: Callable[[], Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Copy the values to a simulation's worker, since their source cannot be serialised."""
        return vars(self) | {"_latest": self.latest(), "source": None}

    def set(self, values: Mapping[str, Any]) -> None:
        """Take the user's new values for some of the parameters, by name."""
        if self.source is not None:
            raise InputError("this problem reads its parameters from Opti, so use opti.set_value")
        if self.layout.names is None:
            raise InputError("the problem has no parameters; declare them with parameters=")
        self._latest = self.layout.vector("set_parameters", values, self._latest)
        self.in_use[:] = self._latest

    def latest(self) -> Array:
        """Return the values that the user has last set, or raise an `InputError` if one lacks."""
        values = self._latest.copy() if self.source is None else self.source()
        if not np.isfinite(values).all():
            parts = self.layout.by_name(values)
            names = [name for name, part in parts.items() if not np.isfinite(part).all()]
            raise InputError(f"the parameters need finite values, and {listed(names)} has none")
        return values
