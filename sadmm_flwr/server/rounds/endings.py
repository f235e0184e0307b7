"""Amends a run's final status and message to say which sites failed to answer, and why.

The optimisation method judges only the answers that it got, so it may report convergence although
the model lacks some sites' data.
"""

from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.server.rounds.roster import NodeState, Roster
from sadmm_flwr.server.verdicts import Verdict

_MOST_NAMED = 5  # missing sites in one message


def with_first_cause(message: str, roster: Roster) -> str:
    """Return the `message` of a failed run, followed by one site's reason for not answering.

    Of the sites that missed their last request, the first in the alphabet serves as the example.
    """
    causes = [
        f"; site {quoted(roster.name_of(node))}: {status.cause}"
        for node, status in roster.nodes.items()
        if status.cause
    ]
    return message + min(causes, default="")


def _describe_missing(missing: dict[str, str]) -> str:
    """Return a phrase for a run's final message that names the sites whose data the model lacks.

    `missing` gives the cause for each by its name. After the first five, the rest are only counted.
    """
    named = [f"site {quoted(name)} ({cause})" for name, cause in sorted(missing.items())]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return f"the model lacks {', '.join(named[:_MOST_NAMED])}{more}"


def incomplete(verdict: Verdict, missing: dict[str, str]) -> Verdict:
    """Return the status "incomplete" and its message, for a run that ended without some sites.

    `verdict` is the status and message with which it would otherwise have ended. `missing` names
    the sites whose data the model lacks, and gives the cause for each.
    """
    rest = "it is the optimum of the others" if verdict.status == "converged" else verdict.message
    remedy = "mend what is missing, and resume or run again"
    return Verdict("incomplete", f"{_describe_missing(missing)}; {rest}; {remedy}")


def final_verdict(verdict: Verdict, roster: Roster, missing: dict[str, str], least: int) -> Verdict:
    """Return the run's final status and message, allowing for sites that did not answer.

    `verdict` has the status and message that the optimisation reached, and a "failed" or
    "infeasible" one stands. Otherwise, if the model lacks the `missing` sites, the status becomes
    "incomplete", or "failed" if fewer than `least` sites ever answered. If none is missing but the
    run has not converged, the message names the sites whose latest answer is overdue.
    """
    if verdict.status in ("failed", "infeasible"):
        return verdict
    if missing and len(roster.sites) < least:
        counts = f"only {len(roster.sites)} of the {least} sites needed gave a valid answer"
        return Verdict("failed", f"{counts}; {_describe_missing(missing)}")
    if missing:
        return incomplete(verdict, missing)
    late = [
        status.site
        for status in roster.nodes.values()
        if status.site and status.state == NodeState.LATE and status.cause
    ]
    if late and verdict.status != "converged":
        return Verdict(verdict.status, f"{verdict.message}; no fresh answer from {listed(late)}")
    return verdict
