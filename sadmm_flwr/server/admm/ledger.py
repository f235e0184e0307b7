"""Every site's last contribution, one row a site."""

from dataclasses import dataclass, field, fields

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.server.method import site_order


@dataclass
class Pairs:
    """For each site a point x_i and the gradient of J_i there, which is −λ_i.

    A pair says something about J_i whatever rho and anchor produced it. That is why rho may
    change and a site may be absent without spoiling what the server holds.
    Arrays are (sites, n), or (iterations, sites, n).
    """

    points: Array
    gradients: Array

    def moved(self, weights: Array, changes: "Pairs") -> "Pairs":
        def combine(stack: Array) -> Array:
            return np.asarray(weights @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])

        return Pairs(
            self.points + combine(changes.points), self.gradients + combine(changes.gradients)
        )


@dataclass
class Ledger:
    # Of shape (sites, n).
    points: Array
    gradients: Array
    rho: Array
    first_rho: Array
    curvature: Array
    # Of shape (sites,).
    losses: Array  # NaN where a client reports none
    rows: Array
    concavity: Array
    distances: Array  # from the target, for the switch
    native: Array
    measured: Array  # the site reports its curvature
    quadratic: Array
    constrained: Array
    private: Array
    sites: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, size: int) -> "Ledger":
        matrices = [np.zeros((0, size))] * 5
        return cls(*matrices, *[np.zeros(0)] * 4, *[np.zeros(0, dtype=bool)] * 5)  # type: ignore[arg-type]

    def reindexed(self, sites: list[str]) -> "Ledger":
        """The ledger of exactly these sites; a new one starts with zeros."""
        sites = sorted(sites, key=site_order)
        known = {site: row for row, site in enumerate(self.sites)}
        rows = [known.get(site, len(known)) for site in sites]
        columns = {}
        for column in fields(self)[:-1]:
            values = getattr(self, column.name)
            blank = np.zeros((1, *values.shape[1:]), dtype=values.dtype)
            columns[column.name] = np.concatenate([values, blank])[rows]
        return Ledger(**columns, sites=sites)

    def note(self, row: int, reply: Reply) -> None:
        """Take over all of a reply but its dual."""
        sender = reply.sender
        self.points[row], self.rows[row], self.losses[row] = reply.point, sender.rows, np.nan
        self.native[row], self.quadratic[row] = reply.native, sender.traits.quadratic
        self.constrained[row], self.private[row] = sender.constrained, sender.split_features
        if isinstance(reply, ProximalReply):
            self.losses[row] = reply.loss
            if reply.curvature is not None:
                self.curvature[row], self.measured[row] = reply.curvature, True
                self.concavity[row] = reply.concavity

    def pairs(self) -> Pairs:
        return Pairs(self.points.copy(), self.gradients.copy())

    def loss(self) -> float | None:
        total = float(self.losses.sum())
        return None if np.isnan(total) else total
