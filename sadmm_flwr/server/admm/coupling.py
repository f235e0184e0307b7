"""The central collector: what ties the sites' variables together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm.ledger import Ledger, Pairs
from sadmm_flwr.server.penalties import Penalty


class Coupling(ABC):
    """Gives the targets: one row that all sites share, or a row for each."""

    shared: bool
    has_sensitivities = True  # the constrained Newton method can serve it

    @abstractmethod
    def collect(self, pairs: Pairs, rho: Array) -> Array: ...

    @abstractmethod
    def value(self, targets: Array) -> float:
        """The server's own term of the objective."""

    def describe(
        self, targets: Array, ledger: Ledger, released: dict[str, Array]
    ) -> dict[str, Any]:
        """The fields of the result that these targets stand for."""
        return {"parameters": targets[0]}

    @abstractmethod
    def slopes(self, pairs: Pairs, targets: Array, changes: Pairs, rho: Array) -> Array:
        """How the `targets` of `pairs` move along each of `changes`."""

    def total(self, values: Array) -> Array:
        """Sum over the sites that share a target."""
        return values.sum(axis=0, keepdims=True) if self.shared else values

    def stationarity(self, targets: Array, gradients: Array, curvature: Array) -> Array | None:
        """The pooled problem's residual, from the sites' gradients at the targets."""
        return None

    @abstractmethod
    def progress(self, pairs: Pairs, targets: Array, rho: Array) -> Array:
        """The part of targets − points along which the coupling leaves the sites free to move."""


class Consensus(Coupling):
    """x_i = x_0 for every site, with the regulariser on x_0."""

    shared = True

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def collect(self, pairs: Pairs, rho: Array) -> Array:
        return self.penalty.shrink(*self._pull(pairs, rho))[None]

    def value(self, targets: Array) -> float:
        return self.penalty.value(targets[0])

    def _pull(self, pairs: Pairs, rho: Array) -> tuple[Array, Array]:
        return (rho * pairs.points - pairs.gradients).sum(axis=0), rho.sum(axis=0)

    def slopes(self, pairs: Pairs, targets: Array, changes: Pairs, rho: Array) -> Array:
        force = (rho * changes.points - changes.gradients).sum(axis=1, keepdims=True)
        return np.asarray(force * self.penalty.slopes(*self._pull(pairs, rho)))

    def stationarity(self, targets: Array, gradients: Array, curvature: Array) -> Array:
        return self.penalty.stationarity(targets[0], gradients.sum(axis=0), curvature[0])[None]

    def progress(self, pairs: Pairs, targets: Array, rho: Array) -> Array:
        mean = self.total(rho * pairs.points) / rho.sum(0)
        return np.asarray((targets - mean) * (self.penalty.slopes(*self._pull(pairs, rho)) > 0))
