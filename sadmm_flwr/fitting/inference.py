"""Standard errors, from one exchange of the sites' Hessians and squared row gradients."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, flatten, symmetric
from sadmm_flwr.models.network import Network
from sadmm_flwr.models.problem import Problem, require_dense_fits

_COLLINEAR = 1e-12  # an eigenvalue, as a share of the largest


def request(x: Array, robust: bool) -> tuple[Array, int]:
    """What to send, and how many numbers come back."""
    require_dense_fits(x.size, "--errors", "use fewer inputs")
    return np.append(x, robust), 2 + x.size + (1 + robust) * x.size * (x.size + 1) // 2


def information(problem: Problem, values: Array) -> Array:
    """A site's answer."""
    x, robust = values[:-1], values[-1]
    loss, gradient, hessian = problem.hessian(x)
    matrices = [hessian]
    if robust:
        matrices.append(np.sum([block @ block.T for block in problem.row_gradients(x)], axis=0))
    return flatten([problem.rows, loss, gradient, *(m[np.triu_indices(x.size)] for m in matrices)])


@dataclass
class Uncertainty:
    kind: str  # "model" or "robust"
    covariance: Array  # of the standardised parameters
    undetermined: Array  # rows: the directions that the data say nothing about
    freedom: float  # of Student's t; infinite for the normal distribution
    step: Array  # Newton's, which takes the estimate to the last digits


def uncertainty(sums: Array, network: Network, squared: bool) -> Uncertainty:
    """`squared` says that the loss is a sum of squares, whose variance is to be estimated."""
    size = network.size
    (rows, loss), gradient, packed = np.split(sums, [2, 2 + size])
    hessian, *meat = (symmetric(part, size) for part in packed.reshape(-1, size * (size + 1) // 2))
    units = np.sqrt(np.where(hessian.diagonal() > 1e-20 * rows, hessian.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(hessian / units / units[:, None])
    known, vectors = values > _COLLINEAR * values[-1], vectors / units[:, None]
    inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T
    undetermined, step = vectors[:, ~known].T, -inverse @ gradient
    if meat:
        return Uncertainty("robust", inverse @ meat[0] @ inverse, undetermined, np.inf, step)
    if not squared:
        return Uncertainty("model", inverse, undetermined, np.inf, step)
    freedom = rows - known.sum()
    variance = loss / freedom if freedom > 0 else np.nan
    return Uncertainty("model", 2 * variance * inverse, undetermined, freedom, step)
