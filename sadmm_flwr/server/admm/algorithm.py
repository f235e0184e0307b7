"""The server's half of the paper's Algorithm 1, and nothing else.

    line 2         x_0 ← S_{ω/Nρ}(mean of x_i + λ_i/ρ)     `collector`, with `penalties.shrinkage`
    line 4         p_i ← (x_0, λ_i)                        `site_request`
    lines 5 to 16  x_i ← exact solve or sensitivity step   `client/switch.py`
    line 17        λ_i ← λ_i + ρ (x_i − x_0)               `dual_update`

The server holds every site's x_i and −λ_i, which is the gradient of J_i at x_i. `residuals.py`
measures the progress, and `iteration.py` puts stopping and acceleration around these steps.

With order="published" the duals are updated after the collector, as in the authors' own code.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Ledger, Pairs
from sadmm_flwr.server.settings import Settings


@dataclass
class Iterates:
    """All primal and dual iterates of Algorithm 1."""

    start: Array
    targets: Array  # x_0 as one row, or a row for each site in a sharing problem
    ledger: Ledger  # every site's x_i, −λ_i and ρ_i
    basis: Pairs  # the x_i and −λ_i that the collector used, which acceleration may have mixed
    live: Array  # the mask of the sites that answered in the last iteration

    @classmethod
    def at(cls, start: Array) -> "Iterates":
        """Return the iterates before any site has answered."""
        ledger = Ledger.empty(start.size)
        return cls(start, start[None], ledger, ledger.pairs(), ledger.native.copy())


def collector(iterates: Iterates, coupling: Coupling, basis: Pairs) -> None:
    """Update x_0 from the sites' x_i and λ_i in `basis`, by equation (5a) of the paper:

        x_0 = argmin h(x_0) + Σ_i λ_iᵀ(x_i − x_0) + ρ/2 ‖x_i − x_0‖²

    For an ℓ1 penalty this is the shrinkage of equation (6).
    """
    iterates.basis, iterates.targets = basis, coupling.collect(basis, iterates.ledger.rho)


def first_collector(iterates: Iterates, coupling: Coupling, settings: Settings, sites: int) -> None:
    """Run the collector on the initial x_i and λ_i, before any site has answered."""
    rho = np.full((sites, iterates.start.size), settings.rho, dtype=float)
    local = iterates.start if settings.initial_local is None else settings.initial_local
    pairs = Pairs(np.broadcast_to(local, rho.shape), -settings.initial_dual * rho)
    iterates.targets = coupling.collect(pairs, rho)


def first_request(target: Array, step: StepKind, settings: Settings) -> ProximalRequest:
    """Return the request for a site that has no x_i and λ_i yet."""
    rho = None if settings.rho == "auto" else np.full(target.size, settings.rho, dtype=float)
    anchor = target - settings.initial_dual
    request = ProximalRequest(anchor, step, rho, proximal_mu=settings.proximal_mu)
    if settings.initial_dual:
        request.consensus = target
    if settings.initial_local is not None:
        request.start = np.full(target.size, settings.initial_local, dtype=float)
    return request


def site_request(
    iterates: Iterates, target: Array, row: int, step: StepKind, settings: Settings
) -> ProximalRequest:
    """Send the site in `row` its p_i = (x_0, λ_i), as the one vector x_0 − λ_i/ρ: the anchor."""
    rho = iterates.ledger.rho[row]
    anchor = target + iterates.basis.gradients[row] / rho
    if settings.order == "published":
        anchor += target - iterates.basis.points[row]
    mu = float(rho[0] / iterates.ledger.rows[row])
    return ProximalRequest(anchor, step, rho.copy(), proximal_mu=mu, consensus=target)


def dual_update(
    ledger: Ledger, row: int, request: ProximalRequest, reply: Reply, settings: Settings
) -> None:
    """Store a site's new x_i, and update its dual by equation (5c) of the paper:

        λ_i ← λ_i + ρ (x_i − x_0)

    The anchor is x_0 − λ_i/ρ, so the new −λ_i is ρ (anchor − x_i).
    """
    rho = _rho_used(request, reply)
    if not ledger.rows[row]:
        ledger.first_rho[row] = rho
        ledger.rho[row] = rho if settings.rho == "auto" else settings.rho
    if settings.order == "published":  # `site_request` adds the rest, once x_0 is known
        ledger.gradients[row] = rho * (request.anchor - request.center)
    elif isinstance(reply, ProximalReply) and reply.gradient is not None:
        ledger.gradients[row] = reply.gradient  # the same plus ε, so ε stays out of the duals
    else:
        ledger.gradients[row] = rho * (request.anchor - reply.point)
    ledger.note(row, reply)


def _rho_used(request: ProximalRequest, reply: Reply) -> Any:
    """Return the ρ with which a site solved: the server's, its own, or that of FedProx's μ."""
    if isinstance(reply, ProximalReply):
        return request.rho if reply.rho is None else reply.rho
    if not request.proximal_mu:
        raise InputError("with these settings, proximal_mu must be a positive number")
    return request.proximal_mu * reply.sender.rows
