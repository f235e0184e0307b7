"""Lets each site with a CasADi model say which variables it shares, and where it would start them.

Variables with names are matched by those, and the server's model is then all that any site has
declared. Columns of symbols are matched by position, and the server only checks their order.
"""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.flower import wire
from sadmm_flwr.problems.symbolic.model import SymbolicModel

ASKING_KEY = wire.PREFIX + "declare"  # The server asks a site for its declaration.
DECLARATION_KEY = wire.PREFIX + "declaration"
# The server has the site's named variables, with this hash, and sends those alone as one vector.
DECLARED_KEY = wire.PREFIX + "declared"


@dataclass(frozen=True)
class Declaration:
    """Holds what one site says about the variables that it shares."""

    shapes: dict[str, Shape] | None  # These are by name. None means that they have no names.
    symbols: list[str]  # These are CasADi's names of a column's symbols.
    start: Array
    has_start: Array  # This says for each entry whether the site uses it and has chosen its start.

    @classmethod
    def of(cls, model: SymbolicModel) -> "Declaration":
        """Return the declaration of a site's model."""
        shared = model.shared
        has_start = np.zeros(shared.size, dtype=bool)
        has_start[model.used] = model.has_start[model.used]
        start = model.box.start[: shared.size]
        symbols = model.symbol_names if shared.names is None else []
        return cls(shared.shapes_by_name, symbols, start, has_start)

    def to_text(self) -> str:
        """Return the declaration as JSON."""
        arrays = self.start.tolist(), self.has_start.astype(int).tolist()
        return json.dumps([self.shapes, self.symbols, *arrays], separators=(",", ":"))

    @classmethod
    def in_metrics(cls, metrics: Mapping[str, Any]) -> "Declaration | None":
        """Return the declaration among a reply's metrics, or None if there is no valid one."""
        try:
            shapes, symbols, start, has_start = json.loads(metrics[DECLARATION_KEY])
            if shapes is not None:
                shapes = {str(name): tuple(map(int, shapes[name])) for name in sorted(shapes)}
            start, has_start = np.array(start, dtype=float), np.array(has_start, dtype=bool)
            size = start.size if shapes is None else sum(map(math.prod, shapes.values()))
            has_sizes = all(n > 0 for shape in (shapes or {}).values() for n in shape)
            if has_sizes and size and start.shape == has_start.shape == (size,):
                finite_start = np.where(np.isfinite(start), start, 0.0)
                return cls(shapes, list(map(str, symbols)), finite_start, has_start)
        except (KeyError, TypeError, ValueError, OverflowError):
            pass
        return None


def names_digest(shapes: Mapping[str, Shape]) -> str:
    """Return a short hash of the names and shapes of a site's variables."""
    return hashlib.sha256(json.dumps(shapes).encode()).hexdigest()[:12]


@dataclass
class NamedVariables:
    """Holds the shapes of all the sites' named variables, and knows which node has which."""

    shapes: dict[str, Shape]  # These are sorted by name, which is their order in the model.
    held: dict[str, Array] = field(default_factory=dict)  # These are each node's indices in it.
    digests: dict[str, str] = field(default_factory=dict)  # These are `names_digest` by node.

    def __post_init__(self) -> None:
        shapes = list(self.shapes.values())
        indices = unflatten(np.arange(sum(map(math.prod, shapes))), shapes)
        self._indices = {
            name: part.ravel() for name, part in zip(self.shapes, indices, strict=True)
        }

    def admit(self, node: str, shapes: Mapping[str, Shape]) -> None:
        """Record a node's variables, or raise a `ValueError` if the model lacks one of them."""
        if strange := [name for name, shape in shapes.items() if self.shapes.get(name) != shape]:
            raise ValueError(f"the run began without its {listed(strange)}, or with other shapes")
        self.held[node] = np.concatenate([self._indices[name] for name in shapes])
        self.digests[node] = names_digest(shapes)

    def start(self, declarations: Mapping[str, Declaration]) -> list[Array]:
        """Return the model that the nodes' declarations offer, with an array for each name.

        Each variable starts where the first node that has chosen a start for it says.
        """
        x = np.zeros(sum(map(math.prod, self.shapes.values())))
        last_first = list(declarations.items())[::-1]
        for node, declaration in last_first:
            x[self.held[node]] = declaration.start
        for node, declaration in last_first:
            chosen = declaration.has_start
            x[self.held[node][chosen]] = declaration.start[chosen]
        return unflatten(x, list(self.shapes.values()))


def matched_shapes(
    by_site: Mapping[str, Mapping[str, Shape]], are_summed: bool
) -> dict[str, Shape]:
    """Return all the sites' variables with their shapes, or raise an `InputError` if they clash.

    `by_site` has each site's own. If they `are_summed` by a coupling, every site needs them all.
    """
    shapes: dict[str, Shape] = {}
    first_site: dict[str, str] = {}
    for site, own in by_site.items():
        for name, shape in own.items():
            first = first_site.setdefault(name, site)
            if shapes.setdefault(name, shape) != shape:
                raise InputError(
                    f"the shared variable {quoted(name)} has the shape {shapes[name]} at site "
                    f"{quoted(first)}, but {shape} at site {quoted(site)}"
                )
    holders = Counter(name for own in by_site.values() for name in own)
    if are_summed and (rare := [name for name in shapes if holders[name] < len(by_site)]):
        raise InputError(f"the coupling sums over all sites, but not all have {listed(rare)}")
    if len(by_site) > 1 and (lone := [name for name in shapes if holders[name] == 1]):
        places = [f"{quoted(name)} of site {quoted(first_site[name])}" for name in lone[:8]]
        raise InputError(
            f"no other site shares {', '.join(places)}; check the spelling, keep such a variable "
            f"private, or have the strategy wait for more than these {len(by_site)} sites"
        )
    return dict(sorted(shapes.items()))


def require_same_order(by_site: Mapping[str, Declaration]) -> None:
    """Raise an `InputError` if two sites' columns have the same symbols in other orders."""
    first_with: dict[tuple[str, ...], str] = {}
    for site, declaration in by_site.items():
        first = first_with.setdefault(tuple(sorted(declaration.symbols)), site)
        if by_site[first].symbols != declaration.symbols:
            raise InputError(
                f"site {quoted(first)} shares {listed(by_site[first].symbols)} in this order, but "
                f"site {quoted(site)} shares {listed(declaration.symbols)}; a column is matched by "
                "position, so use one order, or give CasadiProblem a dictionary by name"
            )


def merged_start(x: Array, declarations: list[Declaration]) -> Array:
    """Return the start `x`, which one site has offered, with the other sites' choices filled in.

    An entry is kept if some site that uses it has chosen that value, or if none has chosen any.
    """
    fitting = [each for each in declarations if each.start.size == x.size]
    merged, is_settled = x.copy(), np.zeros(x.size, dtype=bool)
    for declaration in fitting:
        is_settled |= declaration.has_start & (declaration.start == x)
    for declaration in fitting:
        is_new = declaration.has_start & ~is_settled
        merged[is_new] = declaration.start[is_new]
        is_settled |= is_new
    return merged
