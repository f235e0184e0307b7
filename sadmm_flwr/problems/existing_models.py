"""Defines `from_opti` and `from_nlp`, which make a site's problem of an existing CasADi model."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.problems.casadi_problem import CasadiProblem
from sadmm_flwr.problems.nlp import Nlp, named_problem
from sadmm_flwr.problems.symbolic.symbols import StartAndBounds, column_major, require_symbols


def from_opti(opti: ca.Opti, shared: Mapping[str, Any]) -> CasadiProblem:
    """Return the problem of a site whose model is written with CasADi's `Opti`.

    The model is not changed, and its own solver is not used. Each run reads the parameters anew, so
    `opti.set_value` counts from the next run on.

    Parameters
    ----------
    opti : casadi.Opti
        The complete model: its objective, its constraints and any values from `set_initial`.
    shared : dict of str to casadi.MX
        The variables that this site has in common with others, by the names that those use too.
        Each is a variable, a part of one, or an expression. All other variables stay private.

    Returns
    -------
    CasadiProblem
        The problem, for a `SADMMClient`.

    Raises
    ------
    InputError
        If an entry of `shared` is not made of the model's variables, or a variable is an integer.

    Examples
    --------
    >>> opti = ca.Opti()
    >>> flow, level, demand = opti.variable(), opti.variable(), opti.parameter()
    >>> opti.minimize((level - 2) ** 2)
    >>> opti.subject_to([level == 1 + flow - demand, flow <= 3])
    >>> opti.set_value(demand, 0.5)
    >>> problem = from_opti(opti, shared={"flow 1-2": flow})
    """
    if not isinstance(opti, ca.Opti):
        raise InputError(f"from_opti needs a casadi.Opti, not a {type(opti).__name__}")
    variables, parameters = _symbols_in_use(opti, shared)
    x = ca.veccat(ca.MX(0, 1), *variables)
    start = _values(opti, x, opti.initial())
    box = StartAndBounds(start, np.full(start.size, -np.inf), np.full(start.size, np.inf))
    source = _OptiParameters(opti, parameters)
    try:
        known = source()
    except InputError:  # The user may set them later.
        known = None
    nlp = Nlp(x, source.column, opti.f, opti.g, opti.lbg, opti.ubg, box, known)
    problem = named_problem(nlp, shared)
    problem.symbolic.parameters.source = source
    if known is not None:
        problem.symbolic.parameters.in_use[:] = known
    return problem


def _symbols_in_use(opti: ca.Opti, shared: Any) -> tuple[list[ca.MX], list[ca.MX]]:
    """Return the variables and the parameters of `opti` that the model or `shared` uses."""
    given = shared.values() if isinstance(shared, Mapping) else ()
    expressions = [each for each in given if isinstance(each, ca.MX)]
    advanced = opti.advanced
    try:
        everything = ca.veccat(opti.f, opti.g, opti.x, opti.p, *expressions)
        variables = advanced.symvar(everything, ca.OPTI_VAR)
        parameters = advanced.symvar(everything, ca.OPTI_PAR)
    except RuntimeError:
        raise InputError("the model is empty, or shared has symbols of another Opti") from None
    if any(advanced.get_meta(variable).domain != ca.OPTI_DOMAIN_REAL for variable in variables):
        raise InputError("the model has an integer variable, and only continuous ones are solved")
    return variables, parameters


def _values(opti: ca.Opti, column: ca.MX, assignments: list[ca.MX]) -> Array:
    """Return the values that Opti's list of `assignments` gives a column of its symbols."""
    if not column.numel():
        return np.zeros(0)
    return np.asarray(opti.debug.value(column, assignments), dtype=float).ravel()


class _OptiParameters:
    """Reads the present values of an `Opti`'s parameters, and notices if its model has changed."""

    def __init__(self, opti: ca.Opti, parameters: list[ca.MX]) -> None:
        self._opti = opti
        self._parameters = parameters
        self._model = self._expressions()
        self.column = ca.veccat(ca.MX(0, 1), *parameters)

    def _expressions(self) -> tuple[ca.MX, ...]:
        """Return the model's objective, its constraints and their limits, as they are now."""
        copy = self._opti.advanced
        copy.bake()  # Otherwise each of the four would assemble the model again.
        return copy.f, copy.g, copy.lbg, copy.ubg

    def __call__(self) -> Array:
        opti = self._opti
        pairs = zip(self._model, self._expressions(), strict=True)
        if not all(ca.is_equal(then, now, 8) for then, now in pairs):
            raise InputError("the Opti's model has been changed; call from_opti again")
        if not self._parameters:
            return np.zeros(0)
        try:
            values = np.asarray(opti.value(self.column), dtype=float).ravel()
        except RuntimeError:
            values = np.full(1, np.nan)
        if not np.isfinite(values).all():
            raise InputError("a parameter of the Opti has no finite value; call opti.set_value")
        return values


def from_nlp(
    nlp: Mapping[str, Any],
    shared: Mapping[str, Any],
    *,
    x0: ArrayLike = 0.0,
    p: ArrayLike | None = None,
    lbx: ArrayLike = -np.inf,
    ubx: ArrayLike = np.inf,
    lbg: ArrayLike = -np.inf,
    ubg: ArrayLike = np.inf,
) -> CasadiProblem:
    """Return the problem of a site whose model is the dictionary that `casadi.nlpsol` takes.

    Parameters
    ----------
    nlp : dict
        The variables "x", the objective "f", and any constraints "g" and parameters "p".
    shared : dict of str to expression
        The variables that this site has in common with others, by the names that those use too.
        Each is some entries of "x", or an expression in them. All other entries stay private.
    x0 : float or array-like, default 0
        The starting value of "x".
    p : array-like, optional
        The value of "p". `problem.set_parameters(p=...)` changes it for the next run.
    lbx, ubx : float or array-like, optional
        The bounds on "x". The default is no bound.
    lbg, ubg : float or array-like, optional
        The limits of "g". As for `nlpsol`, the default is no limit.

    Returns
    -------
    CasadiProblem
        The problem, for a `SADMMClient`.

    Raises
    ------
    InputError
        If `nlp` lacks "x", a size does not fit, or an entry of `shared` is not made of "x".
    """
    if not isinstance(nlp, Mapping) or "x" not in nlp:
        raise InputError('nlp must be a dictionary with the keys "x" and "f", as for nlpsol')
    if unknown := [str(key) for key in nlp if key not in ("x", "p", "f", "g")]:
        raise InputError(f"nlp has {listed(unknown)}, but takes only x, p, f and g")
    require_symbols("x", nlp["x"])
    x = ca.vec(nlp["x"])
    parameters = nlp.get("p", type(x)(0, 1))
    require_symbols("p", parameters)
    g = nlp.get("g", type(x)(0, 1))
    if not isinstance(g, type(x) | ca.DM):
        raise InputError(f"g must be one {type(x).__name__} expression, as from vertcat")
    lower, upper = _limits("lbx", lbx, "ubx", ubx, x.numel())
    start = np.clip(column_major("x0", finite_array("x0", x0), x.numel()), lower, upper)
    values = None if p is None else column_major("p", p, parameters.numel())
    limits = map(ca.DM, _limits("lbg", lbg, "ubg", ubg, g.numel()))
    box = StartAndBounds(start, lower, upper)
    program = Nlp(
        x, ca.vec(parameters), nlp.get("f", 0), g, next(limits), next(limits), box, values
    )
    problem = named_problem(program, shared)
    if values is not None and values.size:
        problem.set_parameters(p=values)
    return problem


def _limits(
    lower_name: str, lower: Any, upper_name: str, upper: Any, size: int
) -> tuple[Array, Array]:
    """Return a lower and an upper limit as `size` numbers each, or raise an `InputError`."""
    lower, upper = column_major(lower_name, lower, size), column_major(upper_name, upper, size)
    if (crosses := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(f"{lower_name} exceeds {upper_name} at index {np.argmax(crosses)}")
    return lower, upper
