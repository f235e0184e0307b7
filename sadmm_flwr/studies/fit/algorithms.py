"""Says in words which algorithm trained a model, for the output and the report.

It also says whether that is Algorithm 1 of Krishnamoorthy and Kungurtsev's paper on
sensitivity-assisted ADMM, which this package implements.
"""

from collections.abc import Mapping
from typing import Any

_ALGORITHM_1 = "Algorithm 1 of Krishnamoorthy and Kungurtsev"
# These describe each value of `Result.algorithm` except "admm".
_WITHOUT_ADMM = {
    "quasi-newton": "a trust-region quasi-Newton method built on the sites' predictor steps",
    "newton": "a trust-region Newton method on the sum of the sites' Hessians",
    "constrained-newton": "a Newton method on the sensitivities of the sites' constrained problems",
    "fedprox": "federated averaging with a proximal term (FedProx)",
}
# For each method that runs ADMM, this has its name and how it relates to Algorithm 1.
_VARIANTS_OF_ADMM = {
    "sadmm": ("sensitivity-assisted ADMM", "is"),
    "ssadmm": ("stochastic sensitivity-assisted ADMM", "is the stochastic variant of"),
    "admm": ("ADMM with an exact solve at each site in every round", "is a baseline, and not"),
    "ladmm": ("linearised ADMM with one gradient step a round", "is a baseline, and not"),
}


def in_words(algorithm: str, settings: Mapping[str, Any]) -> str:
    """Describe the algorithm that ran, and say whether it is the SADMM paper's Algorithm 1.

    `algorithm` is its short name, such as "admm" or "newton", and `settings` are the arguments of
    the training. The text can complete the sentence "The optimiser was …".
    """
    if algorithm != "admm":
        return f"{_WITHOUT_ADMM.get(algorithm, algorithm)}; this is not {_ALGORITHM_1}"
    name, relation = _VARIANTS_OF_ADMM[settings["method"]]
    details = "automatic ρ" if settings["rho"] == "auto" else f"ρ = {settings['rho']:g}"
    if settings.get("order") == "published":
        details += ", steps in the order of the published experiments"
    return f"{name} ({details}); this {relation} {_ALGORITHM_1}"
