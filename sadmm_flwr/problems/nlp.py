"""Rewrites a nonlinear program in CasADi's usual form, so that its shared variables have names.

That form is: minimise f(x, p) subject to lbx ≤ x ≤ ubx and lbg ≤ g(x, p) ≤ ubg.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.problems.casadi_problem import CasadiProblem
from sadmm_flwr.problems.symbolic.comparisons import has_comparison
from sadmm_flwr.problems.symbolic.functions import (
    build_function,
    evaluate,
    scalar_form,
    symbolic_form,
)
from sadmm_flwr.problems.symbolic.model import UserSymbols
from sadmm_flwr.problems.symbolic.row_limits import RowLimits, chosen_rows
from sadmm_flwr.problems.symbolic.symbols import StartAndBounds, read_symbols


@dataclass
class Nlp:
    """Holds a nonlinear program. The limits `lbg` and `ubg` may be expressions in `p`."""

    x: Any
    p: Any
    f: Any
    g: Any
    lbg: Any
    ubg: Any
    box: StartAndBounds  # These are x0, lbx and ubx.
    parameter_values: Array | None  # These serve only to work out starts, and may be unknown.


def named_problem(nlp: Nlp, shared: Mapping[str, Any]) -> CasadiProblem:
    """Return the program as a `CasadiProblem` that shares the expressions in `shared` by name.

    An expression that is not simply some entries of x becomes new variables, which an equality ties
    to it. All other entries of x are private. The problem has one parameter, called "p".
    """
    expressions = _checked_shared(shared, type(nlp.x))
    if has_comparison(nlp.g):
        raise InputError("g holds a comparison; give its limits in lbg and ubg")
    inputs, g, values = [nlp.x, nlp.p], ca.vec(nlp.g), ca.veccat(*expressions.values())
    function = build_function("model", inputs, [nlp.f, g, nlp.lbg, nlp.ubg, values])
    function = scalar_form(function) or function  # SX is much faster.
    (x, p), _ = symbolic_form(function)
    limits = RowLimits(build_function("limits", [nlp.p], [nlp.lbg, nlp.ubg]))
    box = limits.take_simple_bounds(build_function("g", inputs, [g]), nlp.box)
    shared_entries = build_function("shared", inputs, [values])
    sources = _entries_of_x(shared_entries)

    kind = type(x)
    symbols = {name: kind.sym("shared", *each.shape) for name, each in expressions.items()}
    read = read_symbols("shared", symbols)
    is_entry = sources >= 0
    private = np.setdiff1d(np.arange(x.numel()), sources)
    local = kind.sym("local", private.size)
    positions = np.empty(x.numel(), dtype=int)  # These are those of x among the new symbols.
    positions[sources[is_entry]] = np.flatnonzero(is_entry)
    positions[private] = sources.size + np.arange(private.size)
    new_x = ca.vertcat(read.column, local)[positions.tolist(), :]
    f, g, lbg, ubg, values = function.call([new_x, p], True)
    inequalities, equalities = limits.constraints(g, lbg, ubg)
    ties = chosen_rows(read.column - values, ~is_entry)

    def by_name(of_x: Array, otherwise: Array | float) -> dict[str, Array]:
        vector = np.empty(sources.size)
        vector[read.indices] = np.where(is_entry, of_x[sources], otherwise)
        return read.layout.by_name(vector)

    known = np.zeros(p.numel()) if nlp.parameter_values is None else nlp.parameter_values
    at_start = np.nan_to_num(evaluate(shared_entries, box.start, known)[0], posinf=0.0, neginf=0.0)
    problem = CasadiProblem(
        symbols,
        f,
        inequalities,
        equalities=ca.vertcat(equalities, ties),
        start=by_name(nlp.box.start, at_start),
        lower=by_name(box.lower, -np.inf),
        upper=by_name(box.upper, np.inf),
        local=local,
        local_start=box.start[private],
        local_lower=box.lower[private],
        local_upper=box.upper[private],
        parameters={"p": p} if p.numel() else None,
    )
    indices = np.r_[read.indices, sources.size + np.arange(private.size)][positions]
    problem.symbolic.user_symbols = UserSymbols(nlp.x, indices, nlp.p, np.arange(p.numel()))
    return problem


def _checked_shared(shared: Any, kind: type) -> dict[str, Any]:
    """Return the user's shared expressions sorted by name, or raise an `InputError`."""
    if not (isinstance(shared, Mapping) and shared and all(isinstance(k, str) for k in shared)):
        raise InputError("shared must be a dictionary from names to the model's variables")
    for name, expression in shared.items():
        if not (isinstance(expression, kind) and ca.symvar(expression)):
            raise InputError(f"shared[{quoted(name)}] must be some of the model's variables")
    return {name: shared[name] for name in sorted(shared)}


def _entries_of_x(shared: ca.Function) -> Array:
    """Return for each shared entry the index of the entry of x that it is, or −1 if it is none.

    `shared` gives those entries for x and p. An entry of x counts only once.
    """
    if np.unique(shared.jac_sparsity(0, 0).row()).size < shared.numel_out(0):
        raise InputError("an entry in shared is a constant or a parameter, and not a variable")
    if (scalar := scalar_form(shared)) is None:
        return np.full(shared.numel_out(0), -1)
    (x, _), values = symbolic_form(scalar)
    unused = {entry.element_hash(): index for index, entry in enumerate(x.nonzeros())}
    return np.array([unused.pop(entry.element_hash(), -1) for entry in values.nonzeros()])
