"""Activations and losses, each written once; CasADi derives the rest.

Every function takes a `shift`: any value gives the same result, and the largest exponent keeps
`exp` from overflowing. It is substituted after differentiation, so its kink never shows.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce

import casadi as ca
import numpy as np

from sadmm_flwr.common.errors import InputError, require_choice
from sadmm_flwr.problems.kernel import Kernel


def _softplus(z: ca.SX, shift: ca.SX) -> ca.SX:
    return shift + ca.log(ca.exp(-shift) + ca.exp(z - shift))


def _cross_entropy(z: ca.SX, y: ca.SX, shift: ca.SX) -> ca.SX:
    return shift + ca.log(ca.sum1(ca.exp(z - shift))) - ca.dot(y, z)


# Zero belongs to the left branch of these two, as it does in torch.
def _leaky_relu(z: ca.SX, shift: ca.SX, slope: float = 0.01) -> ca.SX:
    return z * ((z > 0) + slope * (z <= 0))


def _elu(z: ca.SX, shift: ca.SX, alpha: float = 1.0) -> ca.SX:
    return z * (z > 0) + alpha * ca.expm1(z * (z <= 0))


ACTIVATIONS: dict[str, Callable[..., ca.SX]] = {
    "sigmoid": lambda z, shift: 1 / (1 + ca.exp(-z)),
    "tanh": lambda z, shift: ca.tanh(z),
    "softplus": _softplus,
    "silu": lambda z, shift: z / (1 + ca.exp(-z)),
    "gelu": lambda z, shift: 0.5 * z * (1 + ca.erf(z * 0.5**0.5)),
    "relu": lambda z, shift: z * (z > 0),
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "identity": lambda z, shift: z,
}
_TAKE_A_CONSTANT = ("leaky_relu", "elu")

# These are flat to 1e-40 below this input, where their `exp` would go on to overflow.
_FLAT_BELOW = {"sigmoid": -100.0, "silu": -100.0}

# Each gives one term for the sample, or one for each of its outputs.
LOSSES: dict[str, Callable[[ca.SX, ca.SX, ca.SX], ca.SX]] = {
    "squared": lambda z, y, shift: (z - y) ** 2,
    "logistic": lambda z, y, shift: _softplus(z, shift) - y * z,
    "softmax": _cross_entropy,
}


def parse_activation(activation: str) -> tuple[str, list[float]]:
    """The name, and the constant that may follow it, as in "leaky_relu:0.2"."""
    name, colon, constant = str(activation).partition(":")
    if not colon or name not in _TAKE_A_CONSTANT:
        require_choice("activation", activation, ACTIVATIONS)
        return name, []
    with suppress(ValueError):
        if math.isfinite(float(constant)):
            return name, [float(constant)]
    raise InputError(f"the activation {activation!r} needs a number after its colon")


@cache
def has_kink(activation: str) -> bool:
    """Whether the slope jumps at zero. ELU's does not, unless its constant is changed."""
    left, right = activation_kernel(activation, 1)([np.array([-1e-12, 1e-12])])[1]
    return bool(abs(right - left) > 1e-9)


@cache
def activation_kernel(activation: str, order: int) -> Kernel:
    """z → the activation and its first `order` derivatives."""
    z, shift = ca.SX.sym("z"), ca.SX.sym("shift")
    name, constants = parse_activation(activation)
    terms = [ACTIVATIONS[name](z, shift, *constants)]
    for _ in range(order):
        terms.append(ca.jacobian(terms[-1], z))
    outputs = ca.substitute(ca.vertcat(*terms), shift, ca.fmax(z, 0))
    if name in _FLAT_BELOW:
        outputs = ca.substitute(outputs, z, ca.fmax(z, _FLAT_BELOW[name]))
    return Kernel(z, outputs)


@cache
def loss_kernel(name: str, width: int, derive: str, weighted: bool = False) -> Kernel:
    """The loss of one sample with `width` outputs z and targets y.

    `derive` is "value": (z, y) → loss; "gradient": also the gradient; "hessian": also the upper
    triangle, row by row; "diagonal": only the diagonal of that; or "product": (z, y, t) → the
    Hessian times t, alone. If `weighted`, y is followed by a weight for each output's term.
    """
    z, y = ca.SX.sym("z", width), ca.SX.sym("y", width)
    largest = ca.fmax(z, 0) if name == "logistic" else reduce(ca.fmax, ca.vertsplit(z))
    shift = ca.SX.sym("shift", largest.numel())
    inputs, parts = [z, y], LOSSES[name](z, y, shift)
    if weighted:
        inputs.append(ca.SX.sym("weights", width))
        parts = parts * inputs[-1]
    terms = [ca.sum1(parts)]
    if derive != "value":
        terms.append(ca.gradient(terms[0], z))
    if derive == "hessian":
        hessian = ca.jacobian(terms[1], z)
        terms += [hessian[row, row:].T for row in range(width)]
    if derive == "diagonal":
        terms.append(ca.diag(ca.jacobian(terms[1], z)))
    if derive == "product":
        inputs.append(ca.SX.sym("t", width))
        terms = [ca.jtimes(terms[1], z, inputs[-1])]
    return Kernel(ca.vertcat(*inputs), ca.substitute(ca.vertcat(*terms), shift, largest))
