"""Stores each site's latest ADMM solution and dual variable, in arrays with a row for each site."""

from dataclasses import dataclass, field, fields

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.server.method import site_order

_NO_SAY = 1e-16  # It is not zero, since ρ also divides.


@dataclass
class PrimalDualPairs:
    """Holds each site's solution x_i and the gradient of its loss there, which is minus its dual.

    Such a pair is a fact about the site's loss, whichever subproblem produced it. That is why
    ADMM's ρ may change, and a site may be absent, without spoiling what the server holds. The
    arrays have the shape (sites, n), or (iterations, sites, n) for a stack of several.
    """

    points: Array
    gradients: Array

    def moved(self, weights: Array, changes: "PrimalDualPairs") -> "PrimalDualPairs":
        """Return these points and gradients plus a weighted sum of the stacked ones in `changes`.

        Anderson acceleration extrapolates in this way from earlier iterations.
        """

        def weighted_sum(stack: Array) -> Array:
            return np.asarray(weights @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])

        points = self.points + weighted_sum(changes.points)
        return PrimalDualPairs(points, self.gradients + weighted_sum(changes.gradients))


@dataclass
class SiteIterates:
    """Holds each site's ADMM solution x_i, dual λ_i and penalty parameter ρ_i, in a row each.

    It also keeps what else the site last reported, such as its loss and its Hessian's diagonal.
    """

    # These have the shape (sites, n).
    points: Array  # x_i
    gradients: Array  # −λ_i, the gradient of the site's loss at x_i up to the step's error ε
    rho: Array
    first_rho: Array  # the ρ_i of the site's first solve
    curvature: Array  # the absolute values of the diagonal of the site's Hessian
    # These have the shape (sites,).
    losses: Array  # J_i(x_i), or NaN if the client reports no loss
    rows: Array  # the number of the site's examples
    concavity: Array  # the least multiple of ρ_i that makes its subproblem convex
    distances: Array  # ‖x_i − x_0‖, which the switch compares with R
    native: Array  # The site is a `SADMMClient`.
    reports_curvature: Array
    quadratic: Array  # Its loss is quadratic.
    constrained: Array
    split_features: Array  # It holds only some of the columns.
    sites: list[str] = field(default_factory=list)  # the names, in the order of the rows
    # If the sites have named their variables, this mask of the shape (sites, n) says who has which.
    holds: Array | None = None

    @classmethod
    def empty(cls, size: int) -> "SiteIterates":
        """Return a store with no sites in it yet, for a model of `size` parameters."""
        vectors = np.zeros((0, size))
        numbers = np.zeros(0)
        flags = np.zeros(0, dtype=bool)
        return cls(
            points=vectors,
            gradients=vectors,
            rho=vectors,
            first_rho=vectors,
            curvature=vectors,
            losses=numbers,
            rows=numbers,
            concavity=numbers,
            distances=numbers,
            native=flags,
            reports_curvature=flags,
            quadratic=flags,
            constrained=flags,
            split_features=flags,
        )

    @property
    def can_send_derivatives(self) -> bool:
        """Return whether all sites can send gradients and Hessian products for the whole model.

        They can if each is a `SADMMClient` that holds all the features.
        """
        return bool(self.native.all() and not self.split_features.any())

    def for_sites(self, sites: list[str]) -> "SiteIterates":
        """Return a copy with a row for exactly these sites. A new site's row is all zeros."""
        sites = sorted(sites, key=site_order)
        old_rows = {site: row for row, site in enumerate(self.sites)}
        rows = [old_rows.get(site, len(old_rows)) for site in sites]
        arrays = {}
        for each in fields(self):
            if isinstance(values := getattr(self, each.name), np.ndarray):
                zeros = np.zeros((1, *values.shape[1:]), dtype=values.dtype)
                arrays[each.name] = np.concatenate([values, zeros])[rows]
        return SiteIterates(**arrays, sites=sites)

    def store_reply(self, row: int, reply: Reply) -> None:
        """Store what a site's reply says as the data of site number `row`, except for its dual.

        That is its solution, loss and curvature, and facts such as its number of examples.
        """
        sender = reply.sender
        self.points[row] = reply.point
        self.rows[row] = sender.rows
        self.native[row] = reply.is_from_sadmm_client
        self.quadratic[row] = sender.traits.quadratic
        self.constrained[row] = sender.constrained
        self.split_features[row] = sender.split_features
        self.losses[row] = reply.loss if isinstance(reply, ProximalReply) else np.nan
        if isinstance(reply, ProximalReply) and reply.curvature is not None:
            self.curvature[row] = reply.curvature
            self.concavity[row] = reply.concavity
            self.reports_curvature[row] = True

    def note_held(self, row: int, held: Array) -> None:
        """Record that site number `row` has only the variables with the indices `held`."""
        if self.holds is None:
            self.holds = np.zeros(self.points.shape, dtype=bool)
        self.holds[row, held] = True

    @property
    def weights(self) -> Array:
        """These factors on ρ keep a site from having a say in the variables that it lacks."""
        if self.holds is None:
            return np.ones((len(self.sites), 1))
        return np.where(self.holds, 1.0, _NO_SAY)

    def pairs(self) -> PrimalDualPairs:
        """Return a copy of each site's solution and its gradient there, which is minus its dual."""
        return PrimalDualPairs(self.points.copy(), self.gradients.copy())

    def total_loss(self) -> float | None:
        """Return the sum of the sites' losses at their own points, or None if one is unknown."""
        total = float(self.losses.sum())
        return None if np.isnan(total) else total
