"""The two experiments of Krishnamoorthy and Kungurtsev, with the settings behind their numbers."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from sadmm_flwr.common.arrays import Array, flatten, unflatten
from sadmm_flwr.common.errors import ConvergenceWarning, SADMMError, require_number
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.flower.simulation import simulate
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.torch.from_torch import from_torch, to_module
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies import families
from sadmm_flwr.studies.datasets import published_table
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.design.summary import summarize
from sadmm_flwr.studies.tables.sample import draw, split
from sadmm_flwr.studies.tables.selection import Selection


@dataclass(frozen=True)
class Experiment:
    rounds: int
    epsilon_per_sample: bool  # the paper divides ε, and so D, by a site's rows
    settings: dict[str, Any]


EXPERIMENTS = {
    "ccpp": Experiment(
        200, True, {"switch_radius": 0.2, "switch_on": "stacked", "linearization": 1e4}
    ),
    "robot": Experiment(
        600, False, {"switch_radius": 1.2, "switch_on": "sum", "linearization": 1e3}
    ),
}
_COMMON: dict[str, Any] = {
    "rho": 100.0,
    "l1": 1.0,
    "penalize_bias": True,
    "tol": 0.0,
    "order": "published",
    "initial_local": 0.0,
    "initial_dual": 1.0,
    "fresh_hessian": True,
}


def published_start(name: str, network: Network, seed: int) -> list[Array]:
    if name == "robot":
        return unflatten(np.random.default_rng(seed).standard_normal(network.size), network.shapes)
    # The authors' draw, whose hidden weights are stored column by column.
    arrays = unflatten(np.random.RandomState(12).rand(31), [(4, 5), *network.shapes[1:]])
    return [np.ascontiguousarray(arrays[0].T), *arrays[1:]]


def reproduce(
    name: str,
    data: Path | None = None,
    method: str = "sadmm",
    tolerance: float = math.inf,
    *,
    rounds: int | None = None,
    seed: int = 0,
    engine: str = "local",
    on_round: Callable[[Record], None] | None = None,
) -> FitResult:
    """`tolerance` is D in the paper's units; infinity takes no correctors."""
    require_number("D", tolerance, positive=True, infinite=True)
    started, experiment, selection = time.perf_counter(), EXPERIMENTS[name], Selection("-1")
    parts = split(draw(published_table(name, data), selection), 4)
    family = families.prepare({site: summarize(own) for site, own in parts.items()}, "auto", [])
    preparation, network = family.preparation, family.network([5], "sigmoid")
    rows = next(iter(parts.values())).table.rows
    settings: dict[str, Any] = _COMMON | experiment.settings | {"method": method, "seed": seed}
    settings["stationarity_tolerance"] = tolerance * (rows if experiment.epsilon_per_sample else 1)
    strategy = SADMM(on_round=on_round, **settings)

    module = to_module(network, published_start(name, network, seed))
    loss = nn.CrossEntropyLoss() if preparation.labels else nn.MSELoss()
    problems, encoded = {}, {site: family.encode(part.table) for site, part in parts.items()}
    for site, own in encoded.items():
        samples = TensorDataset(torch.from_numpy(own.features), torch.from_numpy(own["target"]))
        problems[site] = from_torch(module, loss, samples)
    clients = [SADMMClient(problem, site=site) for site, problem in problems.items()]
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", ConvergenceWarning
        )  # the paper runs a fixed number of rounds
        result = simulate(
            strategy, clients, experiment.rounds if rounds is None else rounds, engine
        )
    if result.status == "failed":
        raise SADMMError(result.message)
    if result.status == "max_rounds":
        result.message = "ran a fixed number of rounds, as the paper does"
    for record in result.history:
        record.setdefault("lagrangian_per_sample", None)
        record["max_epsilon_per_sample"] = record["max_epsilon"] and record["max_epsilon"] / rows
    x = flatten(result.parameters)
    scores = {site: {"train": family.score(problems[site], encoded[site], x)} for site in parts}
    model = Model(preparation, network, result.parameters)
    return FitResult(model, result, scores, settings, [], time.perf_counter() - started, True)
