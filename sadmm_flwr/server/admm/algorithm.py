"""This module is the server's half of the paper's Algorithm 1, and nothing else.

That algorithm is ADMM. Site i has the loss J_i, a solution x_i and a dual λ_i, and is pulled
towards the server's model x_0 with the strength ρ. The code calls x_0 `consensus` or `targets`.

    line 2         x_0 ← S_{ω/Nρ}(mean of x_i + λ_i/ρ)     `collector`, with `penalties.shrinkage`
    line 4         p_i ← (x_0, λ_i)                        `site_request`
    lines 5 to 16  x_i ← exact solve or sensitivity step   `client/switch.py`
    line 17        λ_i ← λ_i + ρ (x_i − x_0)               `dual_update`

A site's first round is always an exact solve, whatever the radius R of line 5 is, since it has no
solution to update yet. (The variant `ladmm` never solves exactly.)

The server holds every site's x_i and −λ_i, which equals the gradient of J_i at x_i up to the error
ε that the site's step has left. `residuals.py` measures the progress, and `iteration.py` puts
stopping and acceleration around these steps.

With order="published" the dual update uses the next x_0, as in the authors' own code.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.replies import ProximalReply, Reply
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.site_iterates import PrimalDualPairs, SiteIterates
from sadmm_flwr.server.settings import Settings


@dataclass
class Iterates:
    """Holds the variables of ADMM: the server's model x_0, and each site's solution and dual."""

    start: Array  # the initial parameters
    # The targets are what the sites are pulled towards. Under consensus they are one row, x_0. In a
    # sharing problem they have a row for each site.
    targets: Array
    local: SiteIterates  # every site's x_i, −λ_i and ρ_i
    collected: PrimalDualPairs  # the x_i and −λ_i that gave the targets, after any acceleration
    answered: Array  # the mask of the sites that answered in the last iteration

    @classmethod
    def at(cls, start: Array) -> "Iterates":
        """Return the iterates of a run that begins at `start`, before any site has answered."""
        local = SiteIterates.empty(start.size)
        return cls(start, start[None], local, local.pairs(), np.zeros(0, dtype=bool))


def collector(iterates: Iterates, coupling: Coupling, pairs: PrimalDualPairs) -> None:
    """Update the server's model x_0 in `iterates`, by equation (5a) of the paper:

        x_0 = argmin h(x_0) + Σ_i λ_iᵀ(x_i − x_0) + ρ/2 ‖x_i − x_0‖²

    `pairs` holds the sites' solutions x_i and duals λ_i, and h is the regulariser. Without one, x_0
    is the mean of x_i + λ_i/ρ. An ℓ1 penalty shrinks that mean towards zero, by equation (6).
    """
    iterates.collected = pairs
    iterates.targets = coupling.collect(pairs, iterates.local.rho)


def first_collector(iterates: Iterates, coupling: Coupling, settings: Settings, sites: int) -> None:
    """Set the server's first model x_0 in `iterates`, before any of the `sites` has answered.

    It takes ADMM's usual averaging step, on the initial solutions and duals that `settings` gives.
    """
    rho = np.full((sites, iterates.start.size), settings.rho, dtype=float)
    point = iterates.start if settings.initial_local is None else settings.initial_local
    pairs = PrimalDualPairs(np.broadcast_to(point, rho.shape), -settings.initial_dual * rho)
    iterates.targets = coupling.collect(pairs, rho)


def first_request(target: Array, step: StepKind, settings: Settings) -> ProximalRequest:
    """Return the first ADMM subproblem for a site, which pulls its solution towards `target`.

    The server holds no solution or dual of that site yet, so their initial values come from
    `settings`. With `rho="auto"` the site chooses the strength ρ of that pull itself.
    """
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
    """Return the next ADMM subproblem for site number `row`, by line 4 of Algorithm 1.

    The paper sends the server's model x_0, here `target`, and the site's dual λ_i. The subproblem
    depends on them only through x_0 − λ_i/ρ, which is called the anchor: the site minimises its
    loss plus ρ/2 times the squared distance to that point.
    """
    rho = iterates.local.rho[row]
    anchor = target + iterates.collected.gradients[row] / rho
    if settings.order == "published":
        anchor += target - iterates.collected.points[row]
    mu = float(rho[0] / iterates.local.rows[row])
    return ProximalRequest(anchor, step, rho.copy(), proximal_mu=mu, consensus=target)


def dual_update(
    local: SiteIterates, row: int, request: ProximalRequest, reply: Reply, settings: Settings
) -> None:
    """Store the new solution x_i of site number `row`, and update its dual λ_i.

    The usual update is equation (5c) of the paper, for the server's model x_0:

        λ_i ← λ_i + ρ (x_i − x_0)

    What is stored is −λ_i, which is the gradient of the site's loss at x_i if the site has solved
    exactly. A run with an automatic ρ or with acceleration stores the true gradient instead, if the
    site sends it. With order="published" the update is finished only once the next x_0 is known.
    """
    rho = _rho_used(request, reply)
    if not local.rows[row]:  # This is the site's first reply.
        local.first_rho[row] = rho
        local.rho[row] = rho if settings.rho == "auto" else settings.rho
        if reply.sender.has_names and reply.sender.used is not None:
            local.note_held(row, reply.sender.used)
            local.rho[row] *= local.weights[row]
    if settings.order == "published":  # `site_request` adds the rest, once the next x_0 is known.
        local.gradients[row] = rho * (request.anchor - request.center)
    elif isinstance(reply, ProximalReply) and reply.gradient is not None:
        # The true gradient is the same value without the error ε of an inexact step.
        local.gradients[row] = reply.gradient
    else:
        local.gradients[row] = rho * (request.anchor - reply.point)
    local.store_reply(row, reply)


def _rho_used(request: ProximalRequest, reply: Reply) -> Any:
    """Return the weight ρ of the proximal term with which a site solved its ADMM subproblem.

    That is the one that it was sent or chose itself. A FedProx client adds `proximal_mu` to its
    mean loss, so its ρ is that times its number of examples.
    """
    if isinstance(reply, ProximalReply):
        return request.rho if reply.rho is None else reply.rho
    if not request.proximal_mu:
        raise InputError("with these settings, proximal_mu must be a positive number")
    return request.proximal_mu * reply.sender.rows
