"""Defines what a site is handed at the end of a run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.casadi_problem import symbolic_model_of
from sadmm_flwr.problems.problem import Problem


class Solution(Mapping[str, Array]):
    """Holds a site's solution at the end of a run. It meets the site's own constraints.

    Look up a named variable as in a dictionary, or evaluate any expression with `value`.

    Attributes
    ----------
    parameters : list of ndarray
        The site's values of the variables that it shares, in the shapes of its problem.
    local : ndarray
        The site's private variables, as one vector.
    gap : float or None
        The largest distance of any site's value of a shared variable from the common one, or with a
        `coupling` that of the sites' sum from the total. It is None if that is not known.
    message : str
        The cause of the run's status in words.
    """

    def __init__(self, problem: Problem, u: Array, gap: float | None, message: str) -> None:
        self._model = symbolic_model_of(problem)
        self._u = u.copy()
        self.parameters = unflatten(self._u, problem.shapes)
        self.local = self._u[problem.size :]
        self.gap = gap
        self.message = message
        self._by_name: dict[str, Array] = {}
        self._model_parameters = np.zeros(0)
        if (model := self._model) is not None:
            self._by_name = model.private.by_name(self.local) | model.shared.by_name(self._u)
            self._model_parameters = model.parameters.in_use.copy()

    def __getitem__(self, name: str) -> Array:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __bool__(self) -> bool:
        """A solution is true even if its variables have no names."""
        return True

    def value(self, expression: Any) -> Array:
        """Return the value of a CasADi expression at this solution, as Opti's solution does.

        Parameters
        ----------
        expression : casadi.SX or casadi.MX
            An expression in the variables and parameters with which the site's model was written.
        """
        if self._model is None:
            raise InputError("only a model that is written in CasADi has expressions to evaluate")
        return self._model.value(expression, self._u, self._model_parameters)
