"""A model whose loss depends on its parameters through one linear index a row."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.models.kernel import Kernel
from sadmm_flwr.models.problem import Problem

_BLOCK_ENTRIES = 1 << 17


def derivatives(function: Callable[..., ca.SX], arguments: int) -> Kernel:
    """The function's value, and its first two derivatives by its first argument."""
    symbols = ca.SX.sym("a", arguments)
    terms = [function(*ca.vertsplit(symbols))]
    for _ in range(2):
        terms.append(ca.jacobian(terms[-1], symbols[0]))
    return Kernel(symbols, ca.vertcat(*terms))


def blocks(columns: Array) -> list[slice]:
    """Of the last axis, small enough for the cache."""
    step = max(_BLOCK_ENTRIES // len(columns), 128)
    return [slice(start, start + step) for start in range(0, columns.shape[1], step)]


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Σ over the last axis of weight · column columnᵀ."""
    gram = np.zeros((len(columns),) * 2)
    for part in blocks(columns):
        gram += (columns[:, part] * weights[part]) @ columns[:, part].T
    return gram


class IndexProblem(Problem):
    """z = x · inputs, where an intercept is the weight of a last input of ones."""

    convex = separable = True

    def __init__(self, features: Array, intercept: bool) -> None:
        self.rows, width = features.shape
        self.shapes = [(1, width), (1,)] if intercept else [(1, width)]
        self.inputs = (
            np.vstack([features.T, np.ones(self.rows)])
            if intercept
            else np.array(features.T, order="C")
        )

    def loss(self, x: Array) -> float:
        return self.gradient(x)[0]
