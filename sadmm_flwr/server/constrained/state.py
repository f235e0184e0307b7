"""Defines what the constrained Newton method keeps between rounds."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.escape import ConstrainedEscape
from sadmm_flwr.server.constrained.scaling import ProblemScales
from sadmm_flwr.server.constrained.search import AnchorSearch
from sadmm_flwr.server.constrained.solutions import SiteSolutions


class ConstrainedPhase(StrEnum):
    """Lists what a round of the constrained Newton method can be for."""

    SCALING = "scaling"  # The sites report the orders of magnitude of their problems.
    PREDICTION = "prediction"  # They predict how their solutions follow their new parameters.
    SEARCH = "search"  # They try a Newton step.
    ESCAPE = "escape"  # They try a direction that may lead off a saddle.
    RETURN = "return"  # They solve at the minimum again, so that their private variables fit it.


@dataclass
class ConstrainedState:
    """Holds all that the constrained Newton method keeps between rounds, for a checkpoint."""

    # The sites judge their scales at the run's initial parameters, since a solution may have zeros.
    start: Array
    origin: Array | None = None  # the consensus from which the search begins, if it is not `start`
    first_points: Array | None = None  # each site's point at the beginning of the search
    first_gradients: Array | None = None  # its subgradient there, if ADMM has found one
    sites: list[str] = field(default_factory=list)
    phase: ConstrainedPhase = ConstrainedPhase.SCALING
    convex: bool = False  # All sites' problems are known to be convex.
    convex_set: bool = False  # Their feasible sets are known to be convex.
    partial_scales: Array | None = None  # what a first round of scaling found, for a second one
    scales: ProblemScales | None = None
    search: AnchorSearch | None = None
    pending: SiteSolutions | None = None  # accepted solutions whose sensitivities are incomplete
    escape: ConstrainedEscape | None = None
    escapes: int = 0  # the number of stationary points that have been examined
    failures: int = 0  # rounds in a row in which a site found no solution or the sites ran apart
    restarts: int = 0
    was_feasible: bool = False  # The sites have met the coupling constraint at least once.
    most_sites: int = 0  # the largest number of sites that have been online
    first_loss: float = 0.0  # the sum of the losses at the beginning of the search
    # This says which variables each site holds, if they hold only some each.
    sparse_constraint: CouplingConstraint | None = None
    # The accepted solutions are the last run's or predictions, until this run has its own.
    is_outdated: bool = False

    @classmethod
    def after_admm(cls, iterates: Iterates, consensus: bool) -> "ConstrainedState":
        """Return a state in which the constrained Newton method goes on from where ADMM stopped.

        It takes over the sites' solutions and gradients, and adds a row for the server's own
        penalty or cost. `consensus` is true if the sites share one model, and false if their
        variables add up.
        """
        local = iterates.local
        gradient_sum = local.gradients.sum(axis=0)
        if consensus:
            origin = server_point = iterates.targets[0]
            server_gradient = -gradient_sum
        else:
            origin = local.points.sum(axis=0)
            server_point = -origin
            server_gradient = gradient_sum / len(local.sites)
        points = np.vstack([local.points, server_point])
        gradients = np.vstack([local.gradients, server_gradient])
        return cls(iterates.start, origin, points, gradients, list(local.sites))
