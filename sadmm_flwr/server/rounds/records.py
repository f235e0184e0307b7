"""Builds the record of a round, which is one entry of `Result.history`."""

import math

from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepKind
from sadmm_flwr.server.method import Answer, Record

# The method fills these in if the round ends an iteration.
_FIGURES = (
    "objective",
    "primal_residual",
    "dual_residual",
    "augmented_lagrangian",
    "stationarity",
    "rho",
)
_SUBPROBLEM_REPLIES = (replies.ProximalReply, replies.SecantReply, replies.SensitivityReply)
_UNCOUNTED_REPLIES = (replies.TrainedReply, replies.KroneckerReply, replies.IdentityReply)
_KEY_OF_STEP = {
    StepKind.EXACT: "exact_solves",
    StepKind.SENSITIVITY: "sensitivity_steps",
    StepKind.LINEARIZED: "linearized_steps",
    StepKind.UNCHANGED: "probes",
}


def round_record(number: int, answers: list[Answer], asked: int) -> Record:
    """Return the entry of `Result.history` for round `number`, with counts of the sites' work.

    `asked` sites were sent a request, and `answers` are the valid ones. The objective and the
    residuals are None, until the server's optimisation step fills them in.
    """
    solved = [answer.reply for answer in answers if isinstance(answer.reply, _SUBPROBLEM_REPLIES)]
    works = [work for answer in answers if (work := _work(answer)) is not None]
    counted = [_counted_as(answer) for answer in answers]
    seconds = [answer.reply.sender.seconds for answer in answers]
    return {
        "round": number,
        **dict.fromkeys(_FIGURES),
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


def _work(answer: Answer) -> StepReport | None:
    """Return a report of how a site minimised its loss plus ADMM's penalty, for the history.

    It says whether the site solved exactly or took a cheaper step, even if the attempt failed. The
    result is None if the site was asked for something else, such as a gradient.
    """
    reply = answer.reply
    if isinstance(reply, (*_SUBPROBLEM_REPLIES, replies.PredictionReply)):
        return reply.work
    if isinstance(reply, replies.NoSolutionReply):
        return StepReport(StepKind.EXACT, fallback=reply.cause)
    is_secant = isinstance(answer.request, requests.SecantRequest)
    if is_secant and isinstance(reply, replies.OverflowReply):
        return StepReport(StepKind.SENSITIVITY)
    return None


def _counted_as(answer: Answer) -> str | None:
    """Return which counter in a round's history this answer adds to, such as "exact_solves".

    A request for a Hessian counts under "model_steps", and a mere evaluation under "probes". The
    result is None for a client that trains by batches, or a site that only gave its name.
    """
    if isinstance(answer.reply, _UNCOUNTED_REPLIES):
        return None
    if (work := _work(answer)) is not None:
        return _KEY_OF_STEP[work.step]
    is_hessian = isinstance(answer.request, requests.HessianRequest)
    if is_hessian and not isinstance(answer.reply, replies.UnsuitableReply):
        return "model_steps"
    return "probes"
