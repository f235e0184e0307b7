"""Turns a method's verdict into the run's final status, which also says which sites are missing."""

from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.server.rounds.roster import NodeState, Roster
from sadmm_flwr.server.verdicts import Verdict

_MOST_NAMED = 5  # missing sites in one message


def with_first_cause(message: str, roster: Roster) -> str:
    """Return `message`, followed by why the alphabetically first failing site did not answer."""
    causes = [
        f"; site {quoted(roster.name_of(node))}: {status.cause}"
        for node, status in roster.nodes.items()
        if status.cause
    ]
    return message + min(causes, default="")


def _describe_missing(missing: dict[str, str]) -> str:
    """Return a phrase that names the sites that the model lacks, each with its cause."""
    named = [f"site {quoted(name)} ({cause})" for name, cause in sorted(missing.items())]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return f"the model lacks {', '.join(named[:_MOST_NAMED])}{more}"


def incomplete(verdict: Verdict, missing: dict[str, str]) -> Verdict:
    """Return the verdict `incomplete`, for a run that reached `verdict` without some sites.

    `missing` names those sites, and gives the cause for each.
    """
    rest = "it is the optimum of the others" if verdict.status == "converged" else verdict.message
    remedy = "mend what is missing, and resume or run again"
    return Verdict("incomplete", f"{_describe_missing(missing)}; {rest}; {remedy}")


def final_verdict(verdict: Verdict, roster: Roster, missing: dict[str, str], least: int) -> Verdict:
    """Return the method's `verdict`, amended if sites are missing or late.

    A run with `missing` sites is `incomplete`, or `failed` if fewer than `least` ever answered.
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
