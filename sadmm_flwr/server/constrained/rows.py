"""Decides which of the shared variables each row of the constrained Newton method holds.

There is a row for each site, and one or more for the server's own penalty or cost. If the sites use
few variables each, their rows, their requests and their replies cover only those.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import WorkingSet
from sadmm_flwr.protocol.subsets import RequestType
from sadmm_flwr.server.constrained.constraint import CouplingConstraint

# Up to this many variables, a site's whole matrix of sensitivities fits into one message anyway.
_FEW_VARIABLES = 15
_SPARSE_SHARE = 0.6  # Short rows must bring the matrices down to this share of their entries.


def sparse_rows(replies: Collection[Reply], size: int) -> list[Array] | None:
    """Return the indices of the variables that each site uses, or None if rows are to be whole.

    A site with named variables knows no others. One that has all `size` of them in a column gets a
    short row only if that saves much.
    """
    held = [np.arange(size) if r.sender.used is None else r.sender.used for r in replies]
    entries = sum(indices.size**2 for indices in held)
    if any(reply.sender.has_names for reply in replies):
        return held if entries < len(held) * size**2 else None
    saves_much = size > _FEW_VARIABLES and entries <= _SPARSE_SHARE * len(held) * size**2
    return held if saves_much else None


def sparse_constraint(held: list[Array], size: int, has_penalty: bool) -> CouplingConstraint:
    """Return the consensus among sites that hold the variables with the indices in `held`.

    The server's penalty is a sum over the variables, so it is cut into rows as short as theirs.
    """
    width = max(map(len, held))
    of_penalty = np.split(np.arange(size), range(width, size, width)) if has_penalty else []
    return CouplingConstraint.among([*held, *of_penalty], size)


def without_padding(request: RequestType, held: Array | None, size: int) -> RequestType:
    """Return a request whose vectors are padded rows as one about the variables `held`."""
    if held is None:
        return request
    vectors = {
        name: value[: held.size]
        for name, value in vars(request).items()
        if isinstance(value, np.ndarray)
    }
    return replace(request, **vectors, working_set=WorkingSet(held, np.zeros(size)))  # type: ignore[arg-type]


def cut(whole_rows: Array, indices: Array) -> Array:
    """Cut rows of all variables down to these `indices`. The last serves all the server's rows."""
    sources = np.minimum(np.arange(len(indices)), len(whole_rows) - 1)
    return np.pad(whole_rows, ((0, 0), (0, 1)))[sources[:, None], indices]


def stacked(vectors: list[Array], width: int) -> Array:
    """Return the vectors as the rows of one array, padded with zeros to this `width`."""
    rows = np.zeros((len(vectors), width))
    for row, vector in zip(rows, vectors, strict=True):
        row[: vector.size] = vector
    return rows
