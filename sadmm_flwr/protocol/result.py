"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any

from sadmm_flwr.common.arrays import Array

# "settled" is the normal end of a loss with kinks, at which no test shows an optimum.
SUCCESSES = ("converged", "settled")


@dataclass
class Result:
    """The model, why the run ended, and a record of every round.

    `status` is "converged" only at the optimum of all sites' rows. docs/reference.md lists the
    other statuses, and the keys of a record. `message` gives the cause and what to do.
    """

    parameters: list[Array]
    status: str
    message: str
    history: list[dict[str, Any]] = field(repr=False)
    objective: float | None = None  # F at `parameters`, if the sites reported their loss there
    sites: list[str] = field(default_factory=list)  # whose data the result covers
    retired: list[str] = field(default_factory=list)
    site_seconds: dict[str, float] = field(default_factory=dict, repr=False)
    # Sharing problems only.
    allocations: dict[str, Array] | None = field(default=None, repr=False)
    prices: Array | None = field(default=None, repr=False)
    coefficients: dict[str, Array] | None = field(default=None, repr=False)
    intercept: float | None = field(default=None, repr=False)
    missing: dict[str, str] = field(default_factory=dict)  # the sites left out, with the cause
    runaway: list[Array] | None = field(default=None, repr=False)  # what separates the classes
    # What ran: "admm", "quasi-newton", "newton", "constrained-newton" or "fedprox".
    algorithm: str = ""

    @property
    def succeeded(self) -> bool:
        return self.status in SUCCESSES

    @property
    def rounds(self) -> int:
        return len(self.history)
