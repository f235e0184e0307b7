"""Defines how the sites' variables must fit together, for example by all being equal.

That determines the server's step in ADMM, which the paper calls the collector.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm.site_iterates import PrimalDualPairs, SiteIterates
from sadmm_flwr.server.penalties import Penalty


class Coupling(ABC):
    """Says how the sites' variables must fit together, and what the server adds to their losses.

    It computes the targets, which are the points that ADMM pulls the sites towards. If all sites
    must agree on one model (consensus), they are one row, x_0. If a cost depends on the sum of the
    sites' variables (sharing), they have a row for each site. The server calls these methods, and a
    user has no need to.
    """

    shared: bool  # whether all sites have the same target
    has_sensitivities = True  # whether the constrained Newton method can handle it

    @abstractmethod
    def collect(self, pairs: PrimalDualPairs, rho: Array) -> Array:
        """Take the server's step of ADMM: compute the points to pull the sites towards next.

        These targets minimise the augmented Lagrangian, given the sites' solutions and duals.

        Parameters
        ----------
        pairs : PrimalDualPairs
            Each site's x_i and −λ_i.
        rho : numpy.ndarray of shape (sites, n)
            Each site's penalty parameters.

        Returns
        -------
        numpy.ndarray of shape (1, n) or (sites, n)
            The new targets.
        """

    @abstractmethod
    def value(self, targets: Array) -> float:
        """Return the server's own term of the objective: the regulariser, or the shared cost.

        Parameters
        ----------
        targets : numpy.ndarray of shape (1, n) or (sites, n)
            The points at which to evaluate the term, as `collect` returns them.

        Returns
        -------
        float
            The value that is added to the sum of the sites' losses.
        """

    def describe(
        self, targets: Array, ledger: SiteIterates, released: dict[str, Array]
    ) -> dict[str, Any]:
        """Return the fields of the run's `Result` that hold the solution.

        Parameters
        ----------
        targets : numpy.ndarray of shape (1, n) or (sites, n)
            The final targets.
        ledger : SiteIterates
            The sites' final primal and dual iterates.
        released : dict of str to numpy.ndarray
            The coefficients that sites with split features have sent, by site.

        Returns
        -------
        dict
            `parameters`, and for a sharing problem also `allocations`, `prices` and the like.
        """
        return {"parameters": targets[0]}

    @abstractmethod
    def slopes(
        self, pairs: PrimalDualPairs, targets: Array, changes: PrimalDualPairs, rho: Array
    ) -> Array:
        """Return how the points that ADMM pulls the sites towards change with the sites' solutions.

        These are the directional derivatives of `collect`, which Anderson acceleration needs.

        Parameters
        ----------
        pairs : PrimalDualPairs
            The x_i and −λ_i at which the derivatives are taken.
        targets : numpy.ndarray
            What `collect` returns for `pairs`.
        changes : PrimalDualPairs
            A stack of directions, in arrays of the shape (directions, sites, n).
        rho : numpy.ndarray of shape (sites, n)
            Each site's penalty parameters.

        Returns
        -------
        numpy.ndarray of shape (directions, 1, n) or (directions, sites, n)
            The change of the targets along each direction.
        """

    def total(self, values: Array) -> Array:
        """Add up `values` over the sites if they share one model, and otherwise leave them apart.

        So the result has one row for each of the points that ADMM pulls the sites towards.

        Parameters
        ----------
        values : numpy.ndarray of shape (sites, n)
            One row for each site.

        Returns
        -------
        numpy.ndarray
            Their sum as one row under consensus, and otherwise `values` itself.
        """
        return values.sum(axis=0, keepdims=True) if self.shared else values

    def stationarity(self, targets: Array, gradients: Array, curvature: Array) -> Array | None:
        """Return the gradient of the whole objective at the server's model, zero at an optimum.

        At a kink of the penalty, it is the part of the loss's gradient that the penalty cannot
        cancel.

        Parameters
        ----------
        targets : numpy.ndarray
            The targets, as `collect` returns them.
        gradients : numpy.ndarray of shape (sites, n)
            The gradient of each site's loss at its target.
        curvature : numpy.ndarray
            A positive estimate of the Hessian's diagonal, in the shape of `targets`.

        Returns
        -------
        numpy.ndarray or None
            The residual, or None for a sharing problem, which is judged by ADMM's residuals alone.
        """
        return None

    @abstractmethod
    def progress(self, pairs: PrimalDualPairs, targets: Array, rho: Array) -> Array:
        """Return the part of the step to `targets` that seeks a better model, and not agreement.

        The step leads from the sites' solutions to the points that ADMM pulls them towards next. If
        they share one model, this part is the move that all make together, and the rest only
        removes their disagreement. The automatic penalty parameter ρ keeps the two parts in
        balance.

        Parameters
        ----------
        pairs : PrimalDualPairs
            Each site's x_i and −λ_i.
        targets : numpy.ndarray
            What `collect` returns for `pairs`.
        rho : numpy.ndarray of shape (sites, n)
            Each site's penalty parameters.

        Returns
        -------
        numpy.ndarray
            That part of the step, in the shape of `targets`.
        """


class Consensus(Coupling):
    """Requires every site's variable x_i to equal one model x_0, which bears the regulariser."""

    shared = True

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def collect(self, pairs: PrimalDualPairs, rho: Array) -> Array:
        return self.penalty.shrink(*_collector_terms(pairs, rho))[None]

    def value(self, targets: Array) -> float:
        return self.penalty.value(targets[0])

    def slopes(
        self, pairs: PrimalDualPairs, targets: Array, changes: PrimalDualPairs, rho: Array
    ) -> Array:
        change_of_sum = (rho * changes.points - changes.gradients).sum(axis=1, keepdims=True)
        return np.asarray(change_of_sum * self.penalty.slopes(*_collector_terms(pairs, rho)))

    def stationarity(self, targets: Array, gradients: Array, curvature: Array) -> Array:
        return self.penalty.stationarity(targets[0], gradients.sum(axis=0), curvature[0])[None]

    def progress(self, pairs: PrimalDualPairs, targets: Array, rho: Array) -> Array:
        mean = self.total(rho * pairs.points) / rho.sum(axis=0)
        moving = self.penalty.slopes(*_collector_terms(pairs, rho)) > 0
        return np.asarray((targets - mean) * moving)


def _collector_terms(pairs: PrimalDualPairs, rho: Array) -> tuple[Array, Array]:
    """Return the sums Σ_i (ρ_i x_i + λ_i) and Σ_i ρ_i over the sites' solutions x_i and duals λ_i.

    Their ratio is the server's next ADMM model if there is no penalty. Otherwise the penalty's
    `shrink` computes it from the two.
    """
    return (rho * pairs.points - pairs.gradients).sum(axis=0), rho.sum(axis=0)
