"""Converts a tree of dataclasses and arrays into JSON plus one vector of numbers, and back.

A checkpoint stores the server's state in this form, which needs no pickle.
"""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten


def pack(tree: Any) -> tuple[Any, Array]:
    """Split nested dataclasses, dictionaries, lists and arrays into two parts for a checkpoint.

    The first can be written as JSON, and has each array's shape and kind in place of the array. The
    second is one vector with the entries of all the arrays, in order.
    """
    arrays: list[Array] = []

    def as_json(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            kind = value.dtype.kind
            return {"array": value.shape, "bool": kind == "b", "int": kind == "i"}
        if isinstance(value, list):
            return [as_json(item) for item in value]
        if is_dataclass(value):
            value = {each.name: getattr(value, each.name) for each in fields(value)}
        if isinstance(value, dict):
            return {"items": {key: as_json(item) for key, item in value.items()}}
        return value.item() if isinstance(value, np.generic) else value

    structure = as_json(tree)
    return structure, flatten(arrays)


def unpack(structure: Any, entries: Array) -> Any:
    """Rebuild the nested state in a checkpoint from its JSON `structure` and its arrays' `entries`.

    The structure has only each array's shape and kind, and the arrays take their values from the
    flat vector in order. What were dataclasses come back as dictionaries.
    """

    def from_json(value: Any) -> Any:
        nonlocal entries
        if isinstance(value, list):
            return [from_json(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" not in value:
            return {key: from_json(item) for key, item in value["items"].items()}
        flat, entries = np.split(entries, [math.prod(value["array"])])
        array = flat.reshape(value["array"])
        if value["bool"]:
            return array.astype(bool)
        return array.astype(int if value.get("int") else float)

    return from_json(structure)
