"""The record of one round."""

import math

from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import Work
from sadmm_flwr.protocol.requests import StepKind
from sadmm_flwr.server.method import Answer, Record

_MEASURES = ("objective", "primal_residual", "dual_residual", "augmented_lagrangian")
_SOLVED = (replies.ProximalReply, replies.SecantReply, replies.SensitivityReply)
_COUNTS = {
    StepKind.EXACT: "exact_solves",
    StepKind.SENSITIVITY: "sensitivity_steps",
    StepKind.LINEARIZED: "linearized_steps",
    StepKind.UNCHANGED: "probes",
}


def tally(number: int, answers: list[Answer], asked: int) -> Record:
    """Count what the sites did in a round. The method adds its figures if an iteration ends."""
    solved = [answer.reply for answer in answers if isinstance(answer.reply, _SOLVED)]
    works = [work for answer in answers if (work := _work(answer)) is not None]
    counted = [_counted_as(answer) for answer in answers]
    seconds = [answer.reply.sender.seconds for answer in answers]
    return {
        "round": number,
        **dict.fromkeys((*_MEASURES, "stationarity", "rho")),
        "update": "waiting",
        "max_epsilon": max((r.epsilon for r in solved if r.epsilon is not None), default=None),
        "exact_solves": counted.count("exact_solves"),
        "sensitivity_steps": counted.count("sensitivity_steps"),
        "linearized_steps": counted.count("linearized_steps"),
        "model_steps": counted.count("model_steps"),
        "probes": counted.count("probes"),
        "correctors": sum(work.correctors for work in works),
        "qp_solves": sum(work.qp_solves for work in works),
        "fallbacks": sum(work.fallback is not None for work in works),
        "replies": len(answers),
        "missing": asked - len(answers),
        "client_seconds": math.fsum(seconds),
        "max_client_seconds": max(seconds, default=0.0),
    }


def _work(answer: Answer) -> Work | None:
    """Return how the site solved its subproblem or tried to, or None if it had none."""
    reply = answer.reply
    if isinstance(reply, _SOLVED):
        return reply.work
    if isinstance(reply, replies.NoSolutionReply):
        return Work(StepKind.EXACT, fallback=reply.cause)
    is_secant = isinstance(answer.request, requests.SecantRequest)
    if is_secant and isinstance(reply, replies.OverflowReply):
        return Work(StepKind.SENSITIVITY)
    return None


def _counted_as(answer: Answer) -> str | None:
    """Return the key of the record under which an answer is counted."""
    if isinstance(answer.reply, replies.TrainedReply | replies.IdentityReply):
        return None
    if (work := _work(answer)) is not None:
        return _COUNTS[work.step]
    is_hessian = isinstance(answer.request, requests.HessianRequest)
    if is_hessian and not isinstance(answer.reply, replies.UnsuitableReply):
        return "model_steps"
    return "probes"
