"""The record of one round."""

import math

from sadmm_flwr.protocol.exchange import (
    EXACT,
    LINEARIZED,
    MODEL,
    PROBE,
    RESPONSE,
    SENSITIVITY,
    SURVEY,
    Reply,
)
from sadmm_flwr.server.method import Record

_MEASURES = ("objective", "primal_residual", "dual_residual", "augmented_lagrangian")


def tally(number: int, replies: list[Reply], asked: int) -> Record:
    """What the sites did. The method fills in the rest if the round ends an iteration."""
    steps = [reply.step for reply in replies]
    epsilons = [reply.epsilon for reply in replies if reply.epsilon is not None]
    return {
        "round": number,
        **dict.fromkeys((*_MEASURES, "stationarity", "rho")),
        "update": "waiting",
        "max_epsilon": max(epsilons, default=None),
        "exact_solves": steps.count(EXACT),
        "sensitivity_steps": steps.count(SENSITIVITY),
        "linearized_steps": steps.count(LINEARIZED),
        "model_steps": steps.count(MODEL),
        "probes": sum(map(steps.count, (PROBE, SURVEY, RESPONSE))),
        "correctors": sum(reply.correctors for reply in replies),
        "qp_solves": sum(reply.qp_solves for reply in replies),
        "fallbacks": sum(reply.fallback is not None for reply in replies),
        "replies": len(replies),
        "missing": asked - len(replies),
        "client_seconds": math.fsum(reply.seconds for reply in replies),
        "max_client_seconds": max((reply.seconds for reply in replies), default=0.0),
    }
