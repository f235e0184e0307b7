"""Defines the result of a federated run."""

from dataclasses import dataclass, field
from typing import Any

from sadmm_flwr.common.arrays import Array

# "settled" is the normal end for a loss that is not smooth, for which no test shows an optimum.
SUCCESSES = ("converged", "settled")


@dataclass
class Result:
    """Holds the model that a run reached, the reason why it ended, and a record of every round.

    `simulate` and `SADMM.result` return one, and so does `MessageSADMM.start` as its `details`.
    Check `status` or `succeeded` before you use the model.

    Attributes
    ----------
    parameters : list of ndarray
        The model, with the shapes and dtypes of the initial arrays. With a `coupling`, this is the
        sum of the sites' variables.
    status : str
        Why the run ended. The first two values count as success.

        - "converged": the model is the optimum of all sites' rows (if not convex, a local one).
        - "settled": a loss that is not smooth, as with ReLU, has stopped falling.
        - "max_rounds": the rounds ran out. That is the normal end for clients that train by SGD.
        - "time_limit": the strategy's `time_limit` left no room for another round.
        - "stalled": no step gains anything, although the residual is above `tol`.
        - "separated": some inputs separate the classes, so no finite optimum exists.
        - "ill_conditioned": the data, or double precision, cannot determine the parameters.
        - "saddle": the run could not leave a saddle point or a maximum.
        - "inexact": the iterates have stopped, but the clients do not solve their subproblems.
        - "worsened": your own evaluation got worse, and this is the best earlier model.
        - "incomplete": the model lacks the sites in `missing`.
        - "diverged": the iterates or the loss grew without limit.
        - "infeasible": the sites' constraints cannot all hold.
        - "failed": too few sites could answer, or a site's problem could not be solved.
    message : str
        The cause of the status in words, and what to do about it.
    history : list of dict
        A record for each round, with keys such as "round", "objective", "primal_residual",
        "dual_residual", "exact_solves", "sensitivity_steps" and "correctors". A figure that is not
        known in a round is None. docs/reference.md lists all keys.
    objective : float or None
        The sum of all sites' losses and the penalty at `parameters`. It is None if the sites did
        not report their losses there.
    sites : list of str
        The names of the sites whose data the model covers.
    retired : list of str
        The names of the sites that took part, but were dropped after a long silence.
    site_seconds : dict of str to float
        The time that each site spent on computing.
    allocations : dict of str to ndarray, or None
        With a `coupling`, each site's own variable x_i.
    prices : ndarray or None
        With a `coupling`, the marginal cost that all sites share at the optimum.
    coefficients : dict of str to ndarray, or None
        With features that are split over the sites, the coefficients of each site's columns.
    intercept : float or None
        With features that are split over the sites, the model's intercept.
    missing : dict of str to str
        The sites that the model lacks, each with the cause.
    runaway : list of ndarray, or None
        If the status is "separated", the direction in which the parameters would grow for ever.
    algorithm : str
        The algorithm that ran. "admm" is Algorithm 1 of the paper or a variant of it,
        "quasi-newton" is the default, and the others are "newton", "constrained-newton",
        "kronecker" and "fedprox". `help(SADMM)` says when each runs. For another strategy that
        `simulate` ran, this is the name of its class in lower case.
    variables : dict of str to ndarray
        The shared variables by name, if the sites have named them. They are also `parameters`, in
        the alphabetical order of their names.
    gap : float or None
        Under constraints, in ADMM or with a `coupling`, how far the sites are apart: the largest
        distance of a site's value from the common one, or that of the sites' sum from the total.
    warm : bool
        Whether the run began from the strategy's last one, under `warm_start`.

    References
    ----------
    D. Krishnamoorthy and V. Kungurtsev, "Sensitivity Assisted Alternating Directions Method of
    Multipliers for Distributed Statistical Learning".
    """

    parameters: list[Array]
    status: str
    message: str
    history: list[dict[str, Any]] = field(repr=False)
    objective: float | None = None
    sites: list[str] = field(default_factory=list)
    retired: list[str] = field(default_factory=list)
    site_seconds: dict[str, float] = field(default_factory=dict, repr=False)
    allocations: dict[str, Array] | None = field(default=None, repr=False)
    prices: Array | None = field(default=None, repr=False)
    coefficients: dict[str, Array] | None = field(default=None, repr=False)
    intercept: float | None = field(default=None, repr=False)
    missing: dict[str, str] = field(default_factory=dict)
    runaway: list[Array] | None = field(default=None, repr=False)
    algorithm: str = ""
    variables: dict[str, Array] = field(default_factory=dict, repr=False)
    gap: float | None = field(default=None, repr=False)
    warm: bool = field(default=False, repr=False)

    @property
    def succeeded(self) -> bool:
        """This is true if the run reached an optimum, or a loss that is not smooth stopped falling.

        Those are the statuses "converged" and "settled".
        """
        return self.status in SUCCESSES

    @property
    def rounds(self) -> int:
        """This is the number of rounds that the run took, including those before a resume."""
        return len(self.history)
