"""Stops a run that Flower's privacy wrappers or mods would seem to protect, and do not."""

import inspect

from sadmm_flwr.common.errors import InputError

_SECURE = (
    "Flower's secure aggregation masks only the arrays, so the gradients and curvature beside "
    "them would travel unmasked, and its one mean cannot update each site's dual"
)
_PRIVATE = (
    "Flower's differential privacy clips and adds noise to one model that all sites share. Here "
    "each site has its own anchor and the server its own state, so the guarantee would not hold"
)
# By a part of the name of Flower's module.
_CAUSES = {"secure_aggregation": _SECURE} | dict.fromkeys(
    (".dp_", ".dpfedavg", "localdp_mod", "centraldp_mod"), _PRIVATE
)


def refuse_privacy_wrappers() -> None:
    """A wrapper leaves no mark on what it wraps. The only sign of it is that it is the caller."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("flwr."):
            for part, cause in _CAUSES.items():
                if part in module:
                    raise InputError(
                        f"{cause}. Nothing was sent. Use FedAvg or FedProx with "
                        f"{frame.f_code.co_qualname.split('.')[0]}, or `sadmm fit --secure`"
                    )
        frame = frame.f_back
