"""Repeats the two experiments of Krishnamoorthy and Kungurtsev, with the authors' settings."""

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
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.torch.from_torch import from_torch
from sadmm_flwr.problems.torch.to_torch import to_module
from sadmm_flwr.server.ignored_options import ignored_by_method
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.studies import families
from sadmm_flwr.studies.datasets import published_table
from sadmm_flwr.studies.families.family import Rows
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.ignored_options import no_effect
from sadmm_flwr.studies.fit.job import warn
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.design.summary import summarize
from sadmm_flwr.studies.tables.sample import split, usable_sample
from sadmm_flwr.studies.tables.selection import Selection


@dataclass(frozen=True)
class Experiment:
    """Holds the settings of one of the two experiments in the paper on sensitivity-assisted ADMM.

    One is a regression on data from a power plant, and the other a classification of a robot's
    sensor readings. The settings that both share are not kept here.
    """

    rounds: int
    epsilon_per_sample: bool  # whether the paper divides ε, and so D, by a site's number of rows
    settings: dict[str, Any]  # arguments of the strategy


EXPERIMENTS = {
    "ccpp": Experiment(
        rounds=200,
        epsilon_per_sample=True,
        settings={"switch_radius": 0.2, "switch_on": "stacked", "linearization": 1e4},
    ),
    "robot": Experiment(
        rounds=600,
        epsilon_per_sample=False,
        settings={"switch_radius": 1.2, "switch_on": "sum", "linearization": 1e3},
    ),
}
_SITES = 4
_COMMON_SETTINGS: dict[str, Any] = {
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
    """Return the initial weights of the network in the paper's experiment "ccpp" or "robot".

    They are the authors' own for "ccpp", the power plant, and are drawn with `seed` for the robot.
    """
    if name == "robot":
        return unflatten(np.random.default_rng(seed).standard_normal(network.size), network.shapes)
    # The authors store the hidden layer's weights column by column.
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
    """Run the paper's experiment "ccpp" (a power plant) or "robot", and return the trained model.

    `data` is the folder with the data files, which are otherwise downloaded. `tolerance` is the
    paper's D, in its units: a site refines an approximate solution by Newton steps ("correctors")
    until the norm of its gradient is at most D, so infinity means no such steps. `rounds` is the
    paper's number by default. `on_round` is called after each round, with figures such as the
    objective.
    """
    require_number("D", tolerance, positive=True, infinite=True)
    started = time.perf_counter()
    experiment = EXPERIMENTS[name]
    samples = split(usable_sample(published_table(name, data), Selection("-1")), _SITES)
    family = families.prepare({site: summarize(each) for site, each in samples.items()}, "auto", [])
    network = family.network([5], "sigmoid")
    rows_per_site = next(iter(samples.values())).table.rows
    settings = _settings(experiment, method, tolerance, seed, rows_per_site)
    notes = _notes_on_ignored_options(name, settings, tolerance)
    warn(notes)
    strategy = SADMM(on_round=on_round, **settings)

    module = to_module(network, published_start(name, network, seed))
    loss = nn.CrossEntropyLoss() if family.preparation.labels else nn.MSELoss()
    rows = {site: family.encode(sample.table) for site, sample in samples.items()}
    problems = {site: _torch_problem(module, loss, rows[site]) for site in samples}
    clients = [SADMMClient(problem, site=site) for site, problem in problems.items()]
    rounds = experiment.rounds if rounds is None else rounds
    with warnings.catch_warnings():
        # The paper runs a fixed number of rounds, whether or not they converge.
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = simulate(strategy, clients, rounds, engine)
    if result.status == "failed":
        raise SADMMError(result.message)
    if result.status == "max_rounds":
        result.message = "ran a fixed number of rounds, as the paper does"

    for record in result.history:
        record.setdefault("lagrangian_per_sample", None)
        epsilon = record["max_epsilon"]
        record["max_epsilon_per_sample"] = None if epsilon is None else epsilon / rows_per_site
    x = flatten(result.parameters)
    scores = {site: {"train": family.score(problems[site], rows[site], x)} for site in samples}
    model = Model(family.preparation, network, result.parameters)
    seconds = time.perf_counter() - started
    return FitResult(model, result, scores, settings, notes, seconds, standardized=True)


def _settings(
    experiment: Experiment, method: str, tolerance: float, seed: int, rows_per_site: int
) -> dict[str, Any]:
    """Return the arguments of `SADMM` for a paper's experiment, less those that `method` ignores.

    `tolerance` limits the norm of the gradient in a site's approximate solution. Where the paper
    states it per row, it is multiplied by `rows_per_site`, since the losses here are sums.
    """
    if experiment.epsilon_per_sample:
        tolerance *= rows_per_site
    chosen: dict[str, Any] = {"method": method, "seed": seed, "stationarity_tolerance": tolerance}
    settings = _COMMON_SETTINGS | experiment.settings | chosen
    ignored = ignored_by_method(Settings(**settings))
    return {name: value for name, value in settings.items() if name not in ignored}


def _notes_on_ignored_options(name: str, settings: dict[str, Any], tolerance: float) -> list[str]:
    """Return a warning for each of the flags `-D` and `--seed` that was set but has no effect.

    `name` is the experiment's, `settings` are the strategy's arguments, and `tolerance` is the
    value of `-D`.
    """
    notes = []
    if tolerance != math.inf and "stationarity_tolerance" not in settings:
        notes.append(no_effect("-D", f"the method {settings['method']} takes no corrector steps"))
    if settings["seed"] and name == "ccpp" and settings["method"] != "ssadmm":
        cause = "ccpp starts from the authors' weights, and only the method ssadmm is random"
        notes.append(no_effect("--seed", cause))
    return notes


def _torch_problem(module: nn.Module, loss: nn.Module, rows: Rows) -> Problem:
    """Return one site's problem: the loss of the torch `module`, summed over that site's rows."""
    dataset = TensorDataset(torch.from_numpy(rows.features), torch.from_numpy(rows["target"]))
    return from_torch(module, loss, dataset)
