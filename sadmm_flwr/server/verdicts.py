"""Lists the ways in which a run can end, each with its status and its message for the user."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array


@dataclass
class Verdict:
    """Says why a run has ended. The `status` and `message` become those of the `Result`."""

    status: str
    message: str
    runaway: Array | None = None  # under separation, the direction in which the parameters grow


_MOST_NAMED = 8  # parameters in the message on separation

ADD_A_PENALTY = (
    "without a penalty the loss may have no minimum, as when the classes can be separated; "
    "add l1 or l2, or allow more rounds"
)
CONVERGED = Verdict("converged", "the residuals are within tolerance")
STALLED = Verdict("stalled", "no step lowers the objective; try a larger tol")
SADDLE = Verdict(
    "saddle",
    "this is a saddle point or a maximum, not a minimum; start from other initial parameters",
)
ILL_CONDITIONED = Verdict(
    "ill_conditioned",
    "the problem is too ill-conditioned for double precision, so the model may be far from the "
    "optimum; centre the inputs, drop those that nearly repeat others, or add l2",
)
PLATEAU = Verdict(
    "ill_conditioned",
    "the loss is flat here, so the data do not determine the parameters and a lower minimum may "
    "exist; start from other initial parameters, simplify the model, or add l2",
)
UNBOUNDED = Verdict(
    "diverged", "the loss keeps falling as the parameters grow, so it has no minimum; add l1 or l2"
)
NO_MINIMUM = Verdict(
    "diverged", "the objective keeps falling within the constraints, so it has no minimum; bound it"
)
STALLED_UNDER_CONSTRAINTS = Verdict(
    "stalled",
    "no step brings the sites closer together or lowers the objective, as happens where the active "
    "constraints are degenerate or the model cannot be evaluated nearby; start from other initial "
    "parameters, or try a larger tol",
)


def infeasible(gap: float, index: int, proven: bool) -> Verdict:
    """Return the status and message for a run whose sites' constraints exclude each other.

    The sites' solutions stay `gap` apart in the parameter at `index`. `proven` is false if the
    constraints may be non-convex, so that a feasible point could exist elsewhere.
    """
    where = "" if proven else " near any of the starts that were tried"
    return Verdict(
        "infeasible",
        f"the sites' constraints cannot all hold together{where}: a gap of {gap:.3g} in the "
        f"parameter at {index} remains however hard it is penalised; relax them",
    )


def separation_message(culprits: str) -> str:
    """Return the message for a fit that has no finite optimum because of separation.

    `culprits` names the columns or parameters that predict some of the outcomes perfectly.
    """
    return (
        f"the outcomes are separated by {culprits}, wholly or in part, so no finite optimum "
        "exists; the predictions are usable, but those coefficients mean nothing; add l1 or l2, "
        "or merge or leave out what separates"
    )


def separated(ray: Array, scale: Array) -> Verdict:
    """Return the status and message for a fit with no optimum, as the classes are separated.

    The loss falls for ever along the direction `ray`, which the result also keeps. The message
    names the parameters that move most along it, once their curvatures in `scale` have removed
    their units.
    """
    sizes = np.abs(ray) * np.sqrt(scale)
    indices = np.flatnonzero(sizes >= 0.2 * sizes.max()).tolist()
    shown = ", ".join(map(str, indices[:_MOST_NAMED]))
    if len(indices) > _MOST_NAMED:
        shown += " and more"
    return Verdict("separated", separation_message(f"the parameter(s) at {shown}"), ray)
