"""Sensitivity-assisted ADMM for the Flower federated learning framework.

Names are imported on first use: a deployed client starts afresh for every message, and should
not pay for what only the server needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sadmm_flwr.deployment.client_app import table_client
    from sadmm_flwr.deployment.server_app import fit_tables
    from sadmm_flwr.errors import ConvergenceWarning, InputError, SADMMError
    from sadmm_flwr.fitting.fit_result import FitResult
    from sadmm_flwr.fitting.model import Model, load_model
    from sadmm_flwr.flower.client import SADMMClient
    from sadmm_flwr.flower.message_strategy import MessageSADMM
    from sadmm_flwr.flower.simulation import simulate
    from sadmm_flwr.flower.strategy import SADMM
    from sadmm_flwr.methods.admm.sharing import FixedTotal, SharedCost, SharedLoss
    from sadmm_flwr.methods.penalties import Penalty
    from sadmm_flwr.models.feature_block import FeatureBlock
    from sadmm_flwr.models.layered import NetworkProblem
    from sadmm_flwr.models.problem import Problem
    from sadmm_flwr.models.proximal import proximal_term
    from sadmm_flwr.models.pytorch import from_torch, to_state_dict
    from sadmm_flwr.models.symbolic import CasadiProblem
    from sadmm_flwr.result import Result
    from sadmm_flwr.study import curves, describe, fit

__version__ = "0.2.0"

__all__ = [
    "SADMM",
    "CasadiProblem",
    "ConvergenceWarning",
    "FeatureBlock",
    "FitResult",
    "FixedTotal",
    "InputError",
    "MessageSADMM",
    "Model",
    "NetworkProblem",
    "Penalty",
    "Problem",
    "Result",
    "SADMMClient",
    "SADMMError",
    "SharedCost",
    "SharedLoss",
    "curves",
    "describe",
    "fit",
    "fit_tables",
    "from_torch",
    "load_model",
    "proximal_term",
    "simulate",
    "table_client",
    "to_state_dict",
]

_MODULES = {
    "methods.admm.sharing": ("FixedTotal", "SharedCost", "SharedLoss"),
    "errors": ("ConvergenceWarning", "InputError", "SADMMError"),
    "flower.client": ("SADMMClient",),
    "flower.message_strategy": ("MessageSADMM",),
    "flower.simulation": ("simulate",),
    "flower.strategy": ("SADMM",),
    "models.feature_block": ("FeatureBlock",),
    "models.layered": ("NetworkProblem",),
    "models.pytorch": ("from_torch", "to_state_dict"),
    "models.proximal": ("proximal_term",),
    "models.symbolic": ("CasadiProblem",),
    "result": ("Result",),
    "deployment.server_app": ("fit_tables",),
    "fitting.model": ("Model", "load_model"),
    "fitting.fit_result": ("FitResult",),
    "methods.penalties": ("Penalty",),
    "models.problem": ("Problem",),
    "study": ("curves", "describe", "fit"),
    "deployment.client_app": ("table_client",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
