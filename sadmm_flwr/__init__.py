"""Sensitivity-assisted ADMM for the Flower federated learning framework.

The plugin is the strategy `SADMM` (or `MessageSADMM`) and the client `SADMMClient`. The study tool,
with `fit`, `describe` and `curves`, is built on it.

Each name is imported when it is first used. A deployed client starts afresh for every message, and
should not spend time on importing what only the server needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sadmm_flwr._moved import MOVED_MODULES, keep_old_paths_working
from sadmm_flwr.common.version import __version__ as __version__

if TYPE_CHECKING:
    from sadmm_flwr.api import consult, curves, describe, fit
    from sadmm_flwr.common.errors import ConvergenceWarning, InputError, SADMMError
    from sadmm_flwr.federation.client_app import table_client
    from sadmm_flwr.federation.server_app import fit_tables
    from sadmm_flwr.flower.client import SADMMClient
    from sadmm_flwr.flower.message_strategy import MessageSADMM
    from sadmm_flwr.flower.proximal import proximal_term
    from sadmm_flwr.flower.simulation import simulate
    from sadmm_flwr.flower.site_optimizer import SiteOptimizer
    from sadmm_flwr.flower.strategy import SADMM
    from sadmm_flwr.problems.casadi_problem import CasadiProblem
    from sadmm_flwr.problems.existing_models import from_nlp, from_opti
    from sadmm_flwr.problems.feature_block import FeatureBlock
    from sadmm_flwr.problems.networks.layered import NetworkProblem
    from sadmm_flwr.problems.problem import Problem
    from sadmm_flwr.problems.torch.from_torch import from_torch
    from sadmm_flwr.problems.torch.to_torch import to_state_dict
    from sadmm_flwr.protocol.result import Result
    from sadmm_flwr.server.admm.sharing import FixedTotal, SharedCost, SharedLoss, TotalAtMost
    from sadmm_flwr.server.penalties import Penalty
    from sadmm_flwr.studies.channel import Channel
    from sadmm_flwr.studies.families import Family
    from sadmm_flwr.studies.fit.fit_result import FitResult
    from sadmm_flwr.studies.fit.options import Sources
    from sadmm_flwr.studies.model import Model, load_model
    from sadmm_flwr.studies.queries.job import Job
    from sadmm_flwr.studies.queries.query import Disclosure, Query, SumQuery
    from sadmm_flwr.studies.tables.selection import Selection, Target

__all__ = [
    "CasadiProblem",
    "Channel",
    "ConvergenceWarning",
    "Disclosure",
    "Family",
    "FeatureBlock",
    "FitResult",
    "FixedTotal",
    "InputError",
    "Job",
    "MessageSADMM",
    "Model",
    "NetworkProblem",
    "Penalty",
    "Problem",
    "Query",
    "Result",
    "SADMM",
    "SADMMClient",
    "SADMMError",
    "Selection",
    "SharedCost",
    "SharedLoss",
    "SiteOptimizer",
    "Sources",
    "SumQuery",
    "Target",
    "TotalAtMost",
    "consult",
    "curves",
    "describe",
    "fit",
    "fit_tables",
    "from_nlp",
    "from_opti",
    "from_torch",
    "load_model",
    "proximal_term",
    "simulate",
    "table_client",
    "to_state_dict",
]

_MODULES = {
    "api": ("consult", "curves", "describe", "fit"),
    "common.errors": ("ConvergenceWarning", "InputError", "SADMMError"),
    "federation.client_app": ("table_client",),
    "federation.server_app": ("fit_tables",),
    "flower.client": ("SADMMClient",),
    "flower.message_strategy": ("MessageSADMM",),
    "flower.proximal": ("proximal_term",),
    "flower.simulation": ("simulate",),
    "flower.site_optimizer": ("SiteOptimizer",),
    "flower.strategy": ("SADMM",),
    "problems.casadi_problem": ("CasadiProblem",),
    "problems.existing_models": ("from_nlp", "from_opti"),
    "problems.feature_block": ("FeatureBlock",),
    "problems.networks.layered": ("NetworkProblem",),
    "problems.problem": ("Problem",),
    "problems.torch.from_torch": ("from_torch",),
    "problems.torch.to_torch": ("to_state_dict",),
    "protocol.result": ("Result",),
    "server.admm.sharing": ("FixedTotal", "SharedCost", "SharedLoss", "TotalAtMost"),
    "server.penalties": ("Penalty",),
    "studies.channel": ("Channel",),
    "studies.families": ("Family",),
    "studies.fit.fit_result": ("FitResult",),
    "studies.fit.options": ("Sources",),
    "studies.model": ("Model", "load_model"),
    "studies.queries.job": ("Job",),
    "studies.queries.query": ("Disclosure", "Query", "SumQuery"),
    "studies.tables.selection": ("Selection", "Target"),
}

keep_old_paths_working()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if f"{__name__}.{name}" in MOVED_MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
