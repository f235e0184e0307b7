"""Tests that CasADi's expressions give the same values when NumPy evaluates them on arrays."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import InputError
from sadmm_flwr.problems.kernel import ElementwiseKernel

UNARY = "sqrt log1p expm1 fabs sign floor ceil sin cos tan asin acos atan sinh cosh asinh atanh"
EXPRESSIONS = {
    **{name: lambda a, b, name=name: getattr(ca, name)(a * b * b) for name in UNARY.split()},
    **{
        name: lambda a, b, name=name: getattr(ca, name)(a + 1, b * 2)
        for name in ("power", "atan2", "hypot", "fmod", "remainder", "copysign", "fmin", "fmax")
    },
    "inverses": lambda a, b: ca.acosh(a + 1) * ca.erfinv(b / 2),  # CasADi loses digits at -0.7
    "constant powers": lambda a, b: a**2.5 + 2**b,
    "comparisons": lambda a, b: a * ((a < b) - (a <= -b) - ca.eq(a, 0.5) + ca.ne(b, 0.5)),
    "logic": lambda a, b: ca.logic_and(a > b, ca.logic_or(b > 0, ca.logic_not(a > 0.6))) * a,
    "an undefined branch": lambda a, b: ca.if_else(b > 0, ca.sqrt(b) * a, a * a),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_kernel_computes_what_casadi_does(name):
    symbols = ca.SX.sym("x", 2)
    value = EXPRESSIONS[name](*ca.vertsplit(symbols))
    hessian, gradient = ca.hessian(value, symbols)
    outputs = ca.vertcat(value, gradient, ca.vec(hessian))
    points = np.array([[0.1, 0.5, 0.5, 0.9, 0.7], [0.8, 0.5, -0.7, -0.2, 0.3]])
    expected = np.array(ca.Function("f", [symbols], [outputs]).map(5)(points))
    np.testing.assert_allclose(
        ElementwiseKernel(symbols, outputs)(list(points)), expected, atol=1e-12
    )


def test_a_kernel_names_an_operation_that_it_cannot_run():
    x = ca.SX.sym("x")
    inner = ca.Function("inner", [x], [ca.sin(x)], {"never_inline": True})
    with pytest.raises(InputError, match="OP_CALL"):
        ElementwiseKernel(x, inner(x))
