"""Turns a method's verdict into the run's status, which also says who took part."""

from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.server.rounds.roster import NodeState, Roster
from sadmm_flwr.server.verdicts import Verdict

_MOST_NAMED = 5


def first_cause(roster: Roster) -> str:
    causes = [
        f"; site {quoted(roster.name_of(node))}: {known.cause}"
        for node, known in roster.nodes.items()
        if known.cause
    ]
    return min(causes, default="")


def without(missing: dict[str, str]) -> str:
    named = [f"site {quoted(name)} ({cause})" for name, cause in sorted(missing.items())]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return f"the model lacks {', '.join(named[:_MOST_NAMED])}{more}"


def incomplete(verdict: Verdict, missing: dict[str, str]) -> Verdict:
    rest = "it is the optimum of the others" if verdict.status == "converged" else verdict.message
    return Verdict(
        "incomplete", f"{without(missing)}; {rest}; mend what is missing, and resume or run again"
    )


def conclude(verdict: Verdict, roster: Roster, missing: dict[str, str], least: int) -> Verdict:
    if verdict.status in ("failed", "infeasible"):
        return verdict
    if missing and len(roster.sites) < least:
        counts = f"only {len(roster.sites)} of the {least} sites needed gave a valid answer"
        return Verdict("failed", f"{counts}; {without(missing)}")
    if missing:
        return incomplete(verdict, missing)
    late = [
        n.site for n in roster.nodes.values() if n.site and n.state == NodeState.LATE and n.cause
    ]
    if late and verdict.status != "converged":
        return Verdict(verdict.status, f"{verdict.message}; no fresh answer from {listed(late)}")
    return verdict
