"""Activations and losses, each written once; CasADi derives the rest.

Every function takes a `shift`: any value gives the same result, and the largest exponent keeps
`exp` from overflowing. It is substituted after differentiation, so its kink never shows.
"""

from collections.abc import Callable
from functools import cache, reduce

import casadi as ca

from sadmm_flwr.models.kernel import Kernel


def _softplus(z: ca.SX, shift: ca.SX) -> ca.SX:
    return shift + ca.log(ca.exp(-shift) + ca.exp(z - shift))


def _cross_entropy(z: ca.SX, y: ca.SX, shift: ca.SX) -> ca.SX:
    return shift + ca.log(ca.sum1(ca.exp(z - shift))) - ca.dot(y, z)


ACTIVATIONS: dict[str, Callable[[ca.SX, ca.SX], ca.SX]] = {
    "sigmoid": lambda z, shift: 1 / (1 + ca.exp(-z)),
    "tanh": lambda z, shift: ca.tanh(z),
    "softplus": _softplus,
    "silu": lambda z, shift: z / (1 + ca.exp(-z)),
    "gelu": lambda z, shift: 0.5 * z * (1 + ca.erf(z * 0.5**0.5)),
    "identity": lambda z, shift: z,
}

# These are flat to 1e-40 below this input, where their `exp` would go on to overflow.
_FLAT_BELOW = {"sigmoid": -100.0, "silu": -100.0}

LOSSES: dict[str, Callable[[ca.SX, ca.SX, ca.SX], ca.SX]] = {
    "squared": lambda z, y, shift: ca.sumsqr(z - y),
    "logistic": lambda z, y, shift: _softplus(z, shift) - y * z,
    "softmax": _cross_entropy,
}


@cache
def activation_kernel(name: str, order: int) -> Kernel:
    """z → the activation and its first `order` derivatives."""
    z, shift = ca.SX.sym("z"), ca.SX.sym("shift")
    terms = [ACTIVATIONS[name](z, shift)]
    for _ in range(order):
        terms.append(ca.jacobian(terms[-1], z))
    outputs = ca.substitute(ca.vertcat(*terms), shift, ca.fmax(z, 0))
    if name in _FLAT_BELOW:
        outputs = ca.substitute(outputs, z, ca.fmax(z, _FLAT_BELOW[name]))
    return Kernel(z, outputs)


@cache
def loss_kernel(name: str, width: int, derive: str) -> Kernel:
    """The loss of one sample with `width` outputs z and targets y.

    `derive` is "value": (z, y) → loss; "gradient": also the gradient; "hessian": also the upper
    triangle, row by row; or "product": (z, y, t) → the Hessian times t, alone.
    """
    z, y, shift = ca.SX.sym("z", width), ca.SX.sym("y", width), ca.SX.sym("shift")
    inputs, terms = [z, y], [LOSSES[name](z, y, shift)]
    if derive != "value":
        terms.append(ca.gradient(terms[0], z))
    if derive == "hessian":
        hessian = ca.jacobian(terms[1], z)
        terms += [hessian[row, row:].T for row in range(width)]
    if derive == "product":
        inputs.append(ca.SX.sym("t", width))
        terms = [ca.jtimes(terms[1], z, inputs[2])]
    largest = ca.fmax(z, 0) if name == "logistic" else reduce(ca.fmax, ca.vertsplit(z))
    return Kernel(ca.vertcat(*inputs), ca.substitute(ca.vertcat(*terms), shift, largest))
