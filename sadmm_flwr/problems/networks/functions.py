"""Defines each activation and loss as a CasADi expression, which CasADi then differentiates.

Every expression takes a `shift`, and those that could overflow subtract it inside `exp` and add it
back outside. Any shift gives the same result, and setting it to the largest exponent keeps `exp`
from overflowing. That maximum is substituted only after differentiation, so that its kink does not
enter the derivatives.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, reduce

import casadi as ca
import numpy as np

from sadmm_flwr.common.errors import InputError, require_choice
from sadmm_flwr.problems.kernel import ElementwiseKernel


def _softplus(z: ca.SX, shift: ca.SX) -> ca.SX:
    """Return log(1 + exp(z)). The `shift` cancels out, and serves only to prevent overflow."""
    return shift + ca.log(ca.exp(-shift) + ca.exp(z - shift))


def _cross_entropy(z: ca.SX, y: ca.SX, shift: ca.SX) -> ca.SX:
    """Return the cross-entropy of the logits `z` for the class probabilities `y`.

    The `shift` cancels out, and serves only to prevent overflow.
    """
    return shift + ca.log(ca.sum1(ca.exp(z - shift))) - ca.dot(y, z)


def _huber(z: ca.SX, y: ca.SX, shift: ca.SX, threshold: float) -> ca.SX:
    """Return half the square of each residual z − y, continued as a line beyond ± `threshold`.

    The slope is continuous, and the second derivative is 1 inside the threshold and 0 from there
    on. See Huber (1964), "Robust estimation of a location parameter". `shift` is unused, and is
    there because all losses take it.
    """
    residual = z - y
    size = ca.fabs(residual)
    return ca.if_else(size < threshold, residual**2 / 2, threshold * (size - threshold / 2))


def _smooth_l1(z: ca.SX, y: ca.SX, shift: ca.SX, threshold: float) -> ca.SX:
    """Return Huber's loss divided by its `threshold`, so that large residuals have the slope 1."""
    return _huber(z, y, shift, threshold) / threshold


def _leaky_relu(z: ca.SX, shift: ca.SX, slope: float = 0.01) -> ca.SX:
    """Return z if it is positive, and else slope · z. As in torch, the derivative at 0 is `slope`.

    `shift` is unused, and is there because all activations take the same arguments.
    """
    return z * ((z > 0) + slope * (z <= 0))


def _elu(z: ca.SX, shift: ca.SX, alpha: float = 1.0) -> ca.SX:
    """Return z if it is positive, and else alpha · (exp(z) − 1). The derivative at 0 is `alpha`.

    `shift` is unused, and is there because all activations take the same arguments.
    """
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
# These activations may be given a constant after a colon, as in "elu:0.5".
_ACTIVATIONS_WITH_CONSTANT = ("leaky_relu", "elu")

# The input of these activations is clipped from below, so that exp(−z) cannot overflow. Below this
# value they differ from zero by less than 1e-40.
_LOWEST_INPUT = {"sigmoid": -100.0, "silu": -100.0}

# A loss takes one sample's outputs z and targets y. It gives one term, or one for each output.
LOSSES: dict[str, Callable[[ca.SX, ca.SX, ca.SX], ca.SX]] = {
    "squared": lambda z, y, shift: (z - y) ** 2,
    "logistic": lambda z, y, shift: _softplus(z, shift) - y * z,
    "softmax": _cross_entropy,
}
# These losses serve converted torch models. They need a threshold after a colon, as in "huber:1.5".
_LOSSES_WITH_THRESHOLD = {"huber": _huber, "smooth_l1": _smooth_l1}
# The outputs of these losses are logits. All others compare the outputs with the targets directly.
CLASSIFICATION_LOSSES = ("logistic", "softmax")


def parse_loss(loss: str) -> Callable[[ca.SX, ca.SX, ca.SX], ca.SX]:
    """Return the function that builds the CasADi expression of a loss like "squared" or "huber:2".

    Raise an `InputError` for an unknown loss, or for a threshold that is not a positive number.
    """
    name, colon, threshold = str(loss).partition(":")
    if not colon or name not in _LOSSES_WITH_THRESHOLD:
        require_choice("loss", loss, LOSSES)
        return LOSSES[name]
    with suppress(ValueError):
        if 0 < float(threshold) < math.inf:
            return partial(_LOSSES_WITH_THRESHOLD[name], threshold=float(threshold))
    raise InputError(f"the loss {name} needs a positive, finite threshold, not {threshold}")


def parse_activation(activation: str) -> tuple[str, list[float]]:
    """Split text like "leaky_relu:0.2" into the activation's name and a list of its constants.

    The list is empty if there is no colon. Raise an `InputError` for an unknown activation.
    """
    name, colon, constant = str(activation).partition(":")
    if not colon or name not in _ACTIVATIONS_WITH_CONSTANT:
        require_choice("activation", activation, ACTIVATIONS)
        return name, []
    with suppress(ValueError):
        if math.isfinite(float(constant)):
            return name, [float(constant)]
    raise InputError(f"the activation {activation!r} needs a number after its colon")


@cache
def has_kink(activation: str) -> bool:
    """Return whether the activation's first derivative jumps at zero, as ReLU's does."""
    _, slopes = activation_kernel(activation, 1)([np.array([-1e-12, 1e-12])])
    left, right = slopes
    return bool(abs(right - left) > 1e-9)


@cache
def activation_kernel(activation: str, order: int) -> ElementwiseKernel:
    """Return a function of an array that gives the activation and its first `order` derivatives."""
    z = ca.SX.sym("z")
    shift = ca.SX.sym("shift")
    name, constants = parse_activation(activation)
    terms = [ACTIVATIONS[name](z, shift, *constants)]
    for _ in range(order):
        terms.append(ca.jacobian(terms[-1], z))
    outputs = ca.substitute(ca.vertcat(*terms), shift, ca.fmax(z, 0))
    if name in _LOWEST_INPUT:
        outputs = ca.substitute(outputs, z, ca.fmax(z, _LOWEST_INPUT[name]))
    return ElementwiseKernel(z, outputs)


@cache
def loss_kernel(
    name: str, width: int, derivatives: str, weighted: bool = False
) -> ElementwiseKernel:
    """Return a function that evaluates the loss `name` and its derivatives for many samples.

    The function takes `width` arrays of outputs z, then as many of targets y and, if `weighted`,
    as many of weights for the outputs' terms. `derivatives` says which arrays it returns:

    - "value" gives the loss.
    - "gradient" gives the loss and its gradient with respect to z.
    - "hessian" gives both, and then the Hessian's upper triangle, row by row.
    - "diagonal" gives both, and then the Hessian's diagonal.
    - "product" gives only the Hessian times a vector, whose `width` arrays it takes last.
    """
    z = ca.SX.sym("z", width)
    y = ca.SX.sym("y", width)
    largest_exponent = ca.fmax(z, 0) if name == "logistic" else reduce(ca.fmax, ca.vertsplit(z))
    shift = ca.SX.sym("shift", largest_exponent.numel())
    inputs = [z, y]
    terms = parse_loss(name)(z, y, shift)
    if weighted:
        weights = ca.SX.sym("weights", width)
        inputs.append(weights)
        terms = terms * weights
    loss = ca.sum1(terms)
    gradient = ca.gradient(loss, z)

    if derivatives == "value":
        outputs = [loss]
    elif derivatives == "hessian":
        hessian = ca.jacobian(gradient, z)
        outputs = [loss, gradient, *(hessian[row, row:].T for row in range(width))]
    elif derivatives == "diagonal":
        outputs = [loss, gradient, ca.diag(ca.jacobian(gradient, z))]
    elif derivatives == "product":
        vector = ca.SX.sym("vector", width)
        inputs.append(vector)
        outputs = [ca.jtimes(gradient, z, vector)]
    else:
        outputs = [loss, gradient]
    return ElementwiseKernel(
        ca.vertcat(*inputs), ca.substitute(ca.vertcat(*outputs), shift, largest_exponent)
    )
