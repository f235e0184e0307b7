"""Answers that owe nothing to the package's own derivatives or solvers."""

from itertools import pairwise

import casadi as ca
import numpy as np

ACTIVATIONS = {
    "sigmoid": lambda z: 1 / (1 + ca.exp(-z)),
    "tanh": ca.tanh,
    "softplus": lambda z: ca.log(1 + ca.exp(z)),
    "silu": lambda z: z / (1 + ca.exp(-z)),
    "gelu": lambda z: z * (1 + ca.erf(z / np.sqrt(2))) / 2,
    "relu": lambda z: ca.if_else(z > 0, z, 0),
    "leaky_relu": lambda z: ca.if_else(z > 0, z, z / 100),
    "leaky_relu:0.2": lambda z: ca.if_else(z > 0, z, z / 5),
    "elu": lambda z: ca.if_else(z > 0, z, ca.exp(z) - 1),
    "identity": lambda z: z,
}


def whole_expression(network, features, targets):
    """The network's summed loss as one CasADi expression."""
    x = ca.MX.sym("x", sum(int(np.prod(shape)) for shape in network.shapes))
    values, start = ca.DM(features), 0
    for layer, (inputs, units) in enumerate(pairwise(network.widths)):
        values = values @ ca.reshape(x[start : start + inputs * units], inputs, units)
        start += inputs * units
        if network.biases[layer]:
            values += ca.repmat(x[start : start + units].T, len(features), 1)
            start += units
        if layer < len(network.activations):
            values = ACTIVATIONS[network.activations[layer]](values)
    if network.loss == "squared":
        return x, ca.sumsqr(values - ca.DM(targets))
    if network.loss == "logistic":
        return x, ca.sum1(ca.log(1 + ca.exp(values)) - ca.DM(targets) * values)
    chosen = ca.DM(np.eye(network.widths[-1])[np.asarray(targets, dtype=int)])
    return x, ca.sum1(ca.log(ca.sum2(ca.exp(values)))) - ca.dot(chosen, values)


def whole_derivatives(network, features, targets):
    x, loss = whole_expression(network, features, targets)
    hessian, gradient = ca.hessian(loss, x)
    return ca.Function("whole", [x], [loss, gradient, hessian])


def central(x, objective, below=(), zero=(), **limits):
    """One IPOPT solve of a pooled problem: the solution, and the multipliers of the equalities."""
    below, zero = ca.vertcat(*below), ca.vertcat(*zero)
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    program = {"x": x, "f": objective, "g": ca.vertcat(zero, below)}
    solver = ca.nlpsol("central", "ipopt", program, {"print_time": False, "ipopt": ipopt})
    found = solver(lbg=[0] * zero.numel() + [-np.inf] * below.numel(), ubg=0, **limits)
    assert solver.stats()["success"]
    return found["x"].full().ravel(), found["lam_g"].full().ravel()[: zero.numel()]
