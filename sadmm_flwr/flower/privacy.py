"""Stops a run that Flower's secure aggregation or differential privacy would fail to protect."""

import inspect

from sadmm_flwr.common.errors import InputError

_WHY_NOT_SECURE_AGGREGATION = (
    "Flower's secure aggregation masks only the arrays, so the gradients and curvature beside "
    "them would travel unmasked, and its one mean cannot update each site's dual variable"
)
_WHY_NOT_DIFFERENTIAL_PRIVACY = (
    "Flower's differential privacy clips and adds noise to one model that all sites share. Here "
    "each site is sent other parameters and the server keeps more state, so the guarantee would "
    "not hold"
)
# Each key is a part of the name of a module in which Flower has such a wrapper, workflow or mod.
_CAUSE_BY_MODULE = {
    "secure_aggregation": _WHY_NOT_SECURE_AGGREGATION,
    ".dp_": _WHY_NOT_DIFFERENTIAL_PRIVACY,
    ".dpfedavg": _WHY_NOT_DIFFERENTIAL_PRIVACY,
    "localdp_mod": _WHY_NOT_DIFFERENTIAL_PRIVACY,
    "centraldp_mod": _WHY_NOT_DIFFERENTIAL_PRIVACY,
}


def refuse_privacy_wrappers() -> None:
    """Raise an `InputError` if Flower's secure aggregation or differential privacy is the caller.

    Both assume that only one shared model is exchanged, as under FedAvg, so they would not protect
    the gradients and other figures that this package sends. Such a wrapper leaves no mark on the
    strategy or client that it wraps, so this reads the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("flwr."):
            for part, cause in _CAUSE_BY_MODULE.items():
                if part in module:
                    wrapper = frame.f_code.co_qualname.split(".")[0]
                    raise InputError(
                        f"{cause}. Nothing was sent. Use FedAvg or FedProx with {wrapper}, or "
                        "`sadmm fit --secure`"
                    )
        frame = frame.f_back
