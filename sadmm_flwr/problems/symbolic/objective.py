"""Differentiates an objective that is written in CasADi, and sums it over a site's rows."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric_from_triangle
from sadmm_flwr.problems.symbolic.functions import (
    build_function,
    depends_on,
    evaluate,
    nonzeros,
    symbolic_form,
)


class SymbolicObjective:
    """Evaluates an objective that is written in CasADi, and its gradient and Hessian.

    The objective of the variables u is term(u, p) or, with `data`, the sum of term(u, p, row) over
    its rows. Here p is the array `parameters`, whose owner may change it in place. Each derivative
    is derived when it is first needed. The object keeps only CasADi functions because, unlike
    symbols, they can be sent to the worker processes of a simulation.
    """

    def __init__(self, term: ca.Function, parameters: Array, data: Array | None = None) -> None:
        self._term = term
        self._data = None if data is None else np.ascontiguousarray(data)
        # The functions take these arguments after the variables.
        self._arguments = [parameters] if self._data is None else [parameters, self._data]
        (u, p, *_), value = symbolic_form(term)
        self.quadratic = bool(ca.is_quadratic(value, u))
        if self.quadratic and p.numel():
            self.quadratic = not depends_on(ca.hessian(value, u)[0], p)
        self._last_hessian_entries: Array | None = None

    def gradient(self, u: Array) -> tuple[float, Array]:
        """Return the objective and its gradient at `u`."""
        loss, gradient = evaluate(self._gradient_function, u, *self._arguments)
        return float(loss[0]), gradient

    def hessian(self, u: Array) -> tuple[float, Array, Array]:
        """Return the objective, its gradient and its dense Hessian at `u`."""
        loss, gradient, upper = evaluate(self._dense_hessian_function, u, *self._arguments)
        return float(loss[0]), gradient, symmetric_from_triangle(upper, u.size)

    def hessian_product(self, u: Array, vector: Array) -> Array:
        """Return the product of the Hessian at `u` with `vector`, without forming the Hessian."""
        return evaluate(self._product_function, u, vector, *self._arguments)[0]

    @property
    def hessian_coordinates(self) -> Sequence[list[int]]:
        """Return the rows and the columns of the Hessian's entries that can be nonzero."""
        return self._sparse_hessian[1]

    def hessian_entries(self, u: Array) -> Array:
        """Return the Hessian's entries that can be nonzero, at `u`, as `hessian_coordinates` lists.

        A quadratic objective's are the same everywhere, and are computed only once.
        """
        if self._last_hessian_entries is None or not self.quadratic:
            function = self._sparse_hessian[0]
            self._last_hessian_entries = evaluate(function, u, *self._arguments)[0]
        return self._last_hessian_entries

    def summed_over_rows(self, function: ca.Function) -> ca.Function:
        """Turn a function whose last input is one row of the data into its sum over all rows.

        Without data, the function is returned as it is. One row's term is differentiated first
        and summed afterwards, because CasADi's derivative of such a sum is far slower.
        """
        if self._data is None:
            return function
        row_count = len(self._data)
        inputs_for_all_rows = list(range(function.n_in() - 1))
        summed_outputs = list(range(function.n_out()))
        return function.map("summed", "serial", row_count, inputs_for_all_rows, summed_outputs)

    @cached_property
    def _gradient_function(self) -> ca.Function:
        """Build the CasADi function that gives the objective and its gradient."""
        inputs, loss = symbolic_form(self._term)
        gradient = ca.gradient(loss, inputs[0])
        return self.summed_over_rows(build_function("gradient", inputs, [loss, gradient]))

    @cached_property
    def _dense_hessian_function(self) -> ca.Function:
        """Build a function for the objective, its gradient and its Hessian's upper triangle."""
        inputs, loss = symbolic_form(self._term)
        hessian, gradient = ca.hessian(loss, inputs[0])
        # CasADi stores by column, so the transpose's lower triangle is the upper one row by row.
        upper = ca.densify(hessian).T[ca.Sparsity.lower(hessian.size1())].nz[:]
        return self.summed_over_rows(build_function("hessian", inputs, [loss, gradient, upper]))

    @cached_property
    def _sparse_hessian(self) -> tuple[ca.Function, Sequence[list[int]]]:
        """Build the function that gives the Hessian's nonzeros, and list their rows and columns."""
        inputs, loss = symbolic_form(self._term)
        hessian, _ = ca.hessian(loss, inputs[0])
        function = self.summed_over_rows(build_function("hessian", inputs, [nonzeros(hessian)]))
        return function, hessian.sparsity().get_triplet()

    @cached_property
    def _product_function(self) -> ca.Function:
        """Build the CasADi function that multiplies a vector by the Hessian."""
        (u, *others), loss = symbolic_form(self._term)
        vector = type(u).sym("vector", u.numel())
        product = ca.jtimes(ca.gradient(loss, u), u, vector)
        return self.summed_over_rows(build_function("product", [u, vector, *others], [product]))
