"""The server's whole state on disk.

The state is a tree of the dataclasses below, stored by class and field name. Renaming or removing
one changes the format: raise VERSION and migrate in `load`.
"""

import math
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.exchange import Reply, Request
from sadmm_flwr.methods import anderson, ledger, method, newton
from sadmm_flwr.methods import iteration as admm
from sadmm_flwr.methods.switch import Switch
from sadmm_flwr.methods.tuning import Tuner
from sadmm_flwr.methods.watchdog import Watchdog
from sadmm_flwr.rounds import roster, screening
from sadmm_flwr.storage import reading_archive, write_archive

VERSION = 1

_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(admm.AdmmState, Switch, Tuner, Watchdog, ledger.Ledger, ledger.Pairs),
        *(anderson.Anderson, anderson.Iterate, newton.NewtonState, newton.Model),
        *(roster.Roster, roster.Site, screening.Screen, method.Answer),
        *(Request, Reply),
    )
}


def save(path: Path, identity: dict[str, Any], history: list[Any], state: dict[str, Any]) -> None:
    arrays: list[Array] = []

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": value.shape, "bool": value.dtype == bool}
        if isinstance(value, list):
            return [pack(item) for item in value]
        if isinstance(value, dict):
            return {"items": {key: pack(item) for key, item in value.items()}}
        if is_dataclass(value):
            items = {field.name: pack(getattr(value, field.name)) for field in fields(value)}
            return {"class": type(value).__name__, "items": items}
        return value.item() if isinstance(value, np.generic) else value

    content = {"identity": identity, "history": history, "state": pack(state)}
    path.parent.mkdir(parents=True, exist_ok=True)
    write_archive(path, "checkpoint", VERSION, content, {"values": flatten(arrays)})


def identity_of(path: Path) -> dict[str, Any]:
    with reading_archive(path, "checkpoint", VERSION) as (content, _):
        return dict(content["identity"])


def load(path: Path, identity: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """The history and the state, if the checkpoint is of a run with this `identity`."""
    with reading_archive(path, "checkpoint", VERSION) as (content, arrays):
        for name, stored in content["identity"].items():
            if identity.get(name) != stored:
                raise InputError(
                    f"the checkpoint {path} is from a run with other settings: "
                    f"{name} was {stored}, and is now {identity.get(name)}"
                )
        offset = 0

        def unpack(value: Any) -> Any:
            nonlocal offset
            if isinstance(value, list):
                return [unpack(item) for item in value]
            if not isinstance(value, dict):
                return value
            if "array" in value:
                start, offset = offset, offset + math.prod(value["array"])
                array = arrays["values"][start:offset].reshape(value["array"])
                return array.astype(bool if value["bool"] else float)
            items = {key: unpack(item) for key, item in value["items"].items()}
            return _CLASSES[value["class"]](**items) if "class" in value else items

        return content["history"], unpack(content["state"])
