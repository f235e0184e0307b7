"""What the strategies for Flower's two APIs share: options, sampling, waiting and the result."""

import hashlib
import json
import logging
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from flwr.common import Scalar, log
from numpy.typing import ArrayLike

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import ConvergenceWarning, InputError, SADMMError, require_number
from sadmm_flwr.flower import wire
from sadmm_flwr.layout import Layout
from sadmm_flwr.methods.coupling import Consensus
from sadmm_flwr.methods.iteration import Admm
from sadmm_flwr.methods.ledger import site_order
from sadmm_flwr.methods.method import Method, Record
from sadmm_flwr.methods.newton import Newton
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.methods.sharing import Sharing
from sadmm_flwr.models.problem import require_dense_fits
from sadmm_flwr.result import Result
from sadmm_flwr.rounds.coordinator import Coordinator

_POLL_SECONDS = 0.1
_FREE_TO_CHANGE = ("tol", "atol")  # between a checkpoint and its resumed run


class Driver:
    """Takes every keyword argument of a strategy that is not Flower's own."""

    def __init__(
        self,
        *,
        free: Sequence[ArrayLike] | None = None,
        averaged: Sequence[int | str] | None = None,
        coupling: Sharing | None = None,
        retire_after: float = 600.0,
        wait_timeout: float = 600.0,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        tag: Mapping[str, Any] | None = None,
        on_round: Callable[[Record], None] | None = None,
        **settings: Any,
    ) -> None:
        if unknown := settings.keys() - {field.name for field in fields(Settings)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self.settings = Settings(**{k: _plain(value) for k, value in settings.items()})
        require_number("retire_after", retire_after, infinite=True)
        require_number("wait_timeout", wait_timeout, infinite=True)
        if resume and checkpoint is None:
            raise InputError("resume needs a checkpoint path")
        if coupling is not None:
            _require_sharing_fits(coupling, self.settings)
        self.coupling, self._tag = coupling, json.loads(json.dumps(dict(tag or {})))
        self._free, self._averaged, self._on_round = free, averaged, on_round
        self._retire_after, self._wait_timeout = retire_after, wait_timeout
        self._path, self._resume = None if checkpoint is None else Path(checkpoint), resume
        self.coordinator: Coordinator | None = None

    @property
    def running(self) -> Coordinator:
        if self.coordinator is None:
            raise SADMMError("the strategy has not run yet")
        return self.coordinator

    def begin(
        self, arrays: Sequence[Array], names: Sequence[str] | None, last_round: int | None
    ) -> Coordinator:
        layout = Layout(arrays, names, self._averaged)
        penalized = layout.penalized(self._free, self.settings.penalize_bias)
        method = self._method(layout.start, penalized)
        method.last_round = last_round
        identity = self._tag | {
            k: v for k, v in asdict(self.settings).items() if k not in _FREE_TO_CHANGE
        }
        identity["the model's shapes"] = str(layout.shapes)
        identity["the mask of free parameters"] = hashlib.sha256(penalized.data).hexdigest()[:12]
        identity["the coupling"] = self.coupling and self._path and self.coupling.identity()
        coordinator = Coordinator(method, layout, self._retire_after, self._path, identity)
        coordinator.on_round = self._on_round
        if self._resume:
            coordinator.resume()
        elif self._path is not None and self._path.exists():
            raise InputError(f"{self._path} exists; pass resume=True, or remove it to start anew")
        self.coordinator = coordinator
        return coordinator

    def _method(self, start: Array, penalized: Array) -> Method:
        settings, coupling = self.settings, self.coupling
        if coupling is not None:
            if coupling.size not in (None, start.size):
                raise InputError(
                    f"the coupling has {coupling.size} entries, the sites' variable {start.size}"
                )
            return Admm(settings, coupling, start)
        penalty = ElasticNet(settings.l1 * penalized, settings.l2 * penalized)
        if settings.method == "newton":
            return Newton(settings, penalty, start)
        if settings.hessian == "dense":
            require_dense_fits(start.size, "hessian='dense'", "leave hessian at 'auto'")
        return Admm(settings, Consensus(penalty), start)

    def await_nodes(self, online: Callable[[], list[str]], least: int) -> list[str]:
        return await_nodes(online, least, self._wait_timeout)

    def choose(
        self, online: Callable[[], list[str]], least: int, count: Callable[[int], int]
    ) -> list[str]:
        """This round's nodes: at most `count(online nodes)` of those whose answer is wanted.

        `least` holds for the first round. Later the run goes on with whoever is there, and waits
        only when it needs a site that is offline, until that site is back or retired.
        """
        coordinator = self.running
        nodes = online() if coordinator.history else self.await_nodes(online, max(least, 1))
        while not (wanted := coordinator.wanted(nodes)) and not coordinator.done:
            time.sleep(_POLL_SECONDS)
            nodes = self.await_nodes(online, 0 if coordinator.has_sites else 1)
        if coordinator.done:
            return []
        return self.sample(wanted, count(len(nodes)))

    def sample(self, nodes: list[str], count: int) -> list[str]:
        nodes = sorted(nodes, key=site_order)
        if count >= len(nodes):
            return nodes
        generator = np.random.default_rng([self.settings.seed, len(self.running.history)])
        return [nodes[index] for index in sorted(generator.permutation(len(nodes))[:count])]

    def instructions(
        self, nodes: list[str]
    ) -> dict[str, tuple[list[Array], dict[str, Scalar], float]]:
        """For each node: the anchor as the model's arrays, our config, and FedProx's mu."""
        coordinator, messages = self.running, {}
        for node, request in coordinator.requests(nodes).items():
            arrays = coordinator.arrays(request.anchor, cast=not request.native)
            if not request.native:  # the dual update must see the anchor as it was rounded
                request.anchor = coordinator.layout.split(arrays)[0]
            config = {} if coordinator.is_foreign(node) else wire.encode(request)
            messages[node] = arrays, config, float(request.proximal_mu)
        return messages

    def result(self) -> Result:
        result = self.running.result()
        if result.status != "converged":
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
        return result


def await_nodes(online: Callable[[], list[Any]], least: int, timeout: float) -> list[Any]:
    """The online nodes, once there are `least` of them."""
    deadline, nodes = time.monotonic() + timeout, online()
    if len(nodes) < least:
        log(logging.INFO, "Waiting for %d sites; %d are online", least, len(nodes))
    while len(nodes) < least and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        nodes = online()
    if len(nodes) < least:
        raise SADMMError(
            f"only {len(nodes)} of the {least} sites needed came online in {timeout:g} s"
        )
    return nodes


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _require_sharing_fits(coupling: Sharing, settings: Settings) -> None:
    if not isinstance(coupling, Sharing):
        raise InputError("coupling must be a FixedTotal, SharedCost or SharedLoss")
    if settings.method == "newton" or settings.order == "published":
        raise InputError("newton and order='published' are for consensus problems only")
    if settings.l1 or settings.l2:
        raise InputError("with a coupling, penalties belong in the sites' own problems")


def numbers(record: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a round's record that Flower's metrics can hold."""
    return {key: value for key, value in record.items() if isinstance(value, int | float)}
