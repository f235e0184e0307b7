"""The server's side of the paper's Algorithm 1, and nothing else.

    x_0 ← argmin h(x_0) + Σ_i ρ/2 ‖x_i − x_0 + λ_i/ρ‖²      `collect`
    x_i ← argmin J_i(x) + ρ/2 ‖x − (x_0 − λ_i/ρ)‖²           `request`; the site is local/solver.py
    λ_i ← λ_i + ρ (x_i − x_0)                                `enter`

The ledger keeps −λ_i, which is the gradient of J_i at x_i. The published order updates the duals
after the collector. iteration.py puts the switch, stopping and acceleration around these steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.exchange import Reply, Request
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Ledger, Pairs
from sadmm_flwr.server.settings import Settings


@dataclass
class Iterates:
    start: Array
    targets: Array  # x_0 as one row, or a row a site in a sharing problem
    ledger: Ledger  # every site's x_i, −λ_i and ρ_i
    basis: Pairs  # what the anchors come from: the ledger's pairs, or a mixture of older ones
    live: Array  # the sites that answered in the last iteration

    @classmethod
    def at(cls, start: Array) -> "Iterates":
        ledger = Ledger.empty(start.size)
        return cls(start, start[None], ledger, ledger.pairs(), ledger.native.copy())


def collect(iterates: Iterates, coupling: Coupling, basis: Pairs) -> None:
    iterates.basis, iterates.targets = basis, coupling.collect(basis, iterates.ledger.rho)


def open_with_collector(
    iterates: Iterates, coupling: Coupling, settings: Settings, sites: int
) -> None:
    rho = np.full((sites, iterates.start.size), settings.rho, dtype=float)
    local = iterates.start if settings.initial_local is None else settings.initial_local
    pairs = Pairs(np.broadcast_to(local, rho.shape), -settings.initial_dual * rho)
    iterates.targets = coupling.collect(pairs, rho)


def first_request(target: Array, settings: Settings) -> Request:
    request = Request(target - settings.initial_dual, proximal_mu=settings.proximal_mu)
    if settings.initial_dual:
        request.consensus = target
    if settings.rho != "auto":
        request.rho = np.full(target.size, settings.rho, dtype=float)
    if settings.initial_local is not None:
        request.start = np.full(target.size, settings.initial_local, dtype=float)
    return request


def request(iterates: Iterates, target: Array, row: int, settings: Settings) -> Request:
    rho = iterates.ledger.rho[row]
    anchor = target + iterates.basis.gradients[row] / rho
    if settings.order == "published":
        anchor += target - iterates.basis.points[row]
    mu = float(rho[0] / iterates.ledger.rows[row])
    return Request(anchor, rho=rho.copy(), proximal_mu=mu, consensus=target)


def enter(ledger: Ledger, row: int, asked: Request, reply: Reply, settings: Settings) -> None:
    rho: Any = asked.rho if reply.rho is None else reply.rho
    if not reply.native:
        rho = asked.proximal_mu * reply.rows
        if not rho:
            raise InputError("with these settings, proximal_mu must be a positive number")
    if not ledger.rows[row]:
        ledger.first_rho[row] = rho
        ledger.rho[row] = rho if settings.rho == "auto" else settings.rho
    if settings.order == "published":
        target = asked.anchor if asked.consensus is None else asked.consensus
        ledger.gradients[row] = rho * (asked.anchor - target)
    elif reply.gradient is None:
        ledger.gradients[row] = rho * (asked.anchor - reply.solution)
    else:  # the same plus ε, which keeps the predictor's error out of the duals
        ledger.gradients[row] = reply.gradient
    ledger.note(row, reply)
