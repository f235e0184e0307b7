"""All that the constrained method keeps between rounds, and a checkpoint stores."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.constrained.escape import Escape
from sadmm_flwr.server.constrained.search import Search
from sadmm_flwr.server.constrained.solutions import Solutions
from sadmm_flwr.server.constrained.survey import Scales


class Phase(StrEnum):
    SURVEY = "survey"
    SEARCH = "search"
    ESCAPE = "escape"  # trying a direction of doubtful curvature
    RETURN = "return"  # back to the minimum, so that the sites' private variables belong to it


@dataclass
class ConstrainedState:
    start: Array  # of the run. Its orders of magnitude say more than a solution's, which has zeros
    origin: Array | None = None  # the consensus to begin at, if it is another
    points: Array | None = None  # each row's first point
    gradients: Array | None = None  # and its subgradient, if ADMM has found one
    sites: list[str] = field(default_factory=list)
    phase: Phase = Phase.SURVEY
    convex: bool = False
    convex_set: bool = False
    lengths: Array | None = None  # what a first survey found, for the second
    scales: Scales | None = None
    search: Search | None = None
    accepted: Solutions | None = None  # and waiting for the rest of its sensitivities
    escape: Escape | None = None
    escapes: int = 0
    failures: int = 0
    restarts: int = 0
    was_feasible: bool = False
    most_sites: int = 0  # that have been online
    first_loss: float = 0.0

    @classmethod
    def after_admm(cls, iterates: Iterates, consensus: bool) -> "ConstrainedState":
        ledger = iterates.ledger
        total, forces = ledger.points.sum(axis=0), ledger.gradients.sum(axis=0)
        last = (iterates.targets[0], -forces) if consensus else (-total, forces / len(ledger.sites))
        points = np.vstack([ledger.points, last[0]])
        gradients = np.vstack([ledger.gradients, last[1]])
        origin = iterates.targets[0] if consensus else total
        return cls(iterates.start, origin, points, gradients, list(ledger.sites))
