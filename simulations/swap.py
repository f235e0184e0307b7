"""What the swap costs a project that keeps its own training: memory, time and stability."""

import logging
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, ndarrays_to_parameters
from flwr.server import strategy as older
from flwr.serverapp import strategy as newer

from sadmm_flwr import SADMM, MessageSADMM, simulate
from sadmm_flwr.protocol.shift import unpack_shift
from simulations import images
from simulations.common import parse, print_table
from simulations.grid import direct_grid

NODES, SAMPLED, ROUNDS = 40, 0.25, 20
SEEDS = range(10, 14)  # the constants were chosen on 0 to 4
RATES = (0.05, 0.2, 0.3)


class Site(NumPyClient):
    """Takes one noisy step and no more, so that training hides nothing of the server's cost."""

    def __init__(self, place: int, noise: NDArrays, term: str) -> None:
        self.place, self.noise, self.term = place, noise, term

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        mu = config.get("proximal_mu", config.get("proximal-mu", 0.0)) * (self.term != "none")
        turn = int(config["server-round"]) * NODES + self.place
        steps = [np.roll(part, turn) / np.float32(1 + mu) for part in self.noise]
        if self.term == "proximal_term":
            for step, shift in zip(steps, unpack_shift(config), strict=False):
                step += mu / (1 + mu) * shift.reshape(step.shape)
        return [array + step for array, step in zip(parameters, steps, strict=True)], 100, {}


def train(ours: bool, api: str, term: str, initial: NDArrays) -> None:
    sites = [Site(place, initial, term) for place in range(NODES)]
    if api == "older":
        strategy = (SADMM if ours else older.FedAvg)(
            fraction_fit=SAMPLED,
            fraction_evaluate=0.0,
            initial_parameters=ndarrays_to_parameters(initial),
            on_fit_config_fn=lambda number: {"server-round": number},
        )
        simulate(strategy, sites, ROUNDS)
        return
    app = ClientApp()

    @app.train()
    def step(message: Message, context: Context) -> Message:
        sent = message.content.array_records["arrays"].to_numpy_ndarrays()
        site = sites[int(context.node_config["partition-id"])]
        arrays, rows, _ = site.fit(sent, message.content["config"])
        metrics = MetricRecord({"num-examples": rows})
        content = RecordDict({"arrays": ArrayRecord(arrays), "metrics": metrics})
        return Message(content, reply_to=message)

    kind = MessageSADMM if ours else newer.FedAvg
    kind(SAMPLED, 0.0).start(direct_grid(app, NODES), ArrayRecord(initial), ROUNDS)


def cost(job: Callable[[], None]) -> tuple[float, float]:
    """Peak megabytes, and processor seconds in a second run."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    started = time.process_time()
    job()
    return peak / 1e6, time.process_time() - started


def costs() -> Iterator[list[str]]:
    generator = np.random.default_rng(0)
    shapes = [(1000, 784), (1000,), (200, 1000), (200,), (74, 200), (74,)]
    initial = [0.01 * generator.standard_normal(shape, np.float32) for shape in shapes]
    for api in ("message", "older"):
        theirs = cost(partial(train, False, api, "none", initial))
        for term in ("none", "FedProx's", "proximal_term"):
            ours = cost(partial(train, True, api, term, initial))
            cells = [f"{a:.3g} / {b:.3g} = {a / b:.1f}" for a, b in zip(ours, theirs, strict=True)]
            yield [api, term, *cells]


def stability() -> Iterator[list[Any]]:
    for rate in RATES:
        found = np.zeros((2, len(SEEDS)))
        for column, seed in enumerate(SEEDS):
            task = images.Task("mnist", True, seed)
            for row, kind in enumerate((newer.FedProx, MessageSADMM)):
                strategy = kind(fraction_evaluate=0.0, proximal_mu=0.1)
                curve = images.run(task, strategy, images.sgd_client(task, rate, 0.9, 1))
                found[row, column] = curve.accuracy[-1]
        gains = found[1] - found[0]
        yield [rate, *(f"{mean:.1f}" for mean in found.mean(axis=1)), f"{gains.min():+.1f}"]


def main() -> None:
    parts = parse(__doc__, ["cost", "stability"]).only
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    if "cost" in parts:
        header = ["API", "The clients' term", "Peak MB, ours / FedAvg", "Seconds, ours / FedAvg"]
        print_table(header, costs())
    if "stability" in parts:
        print_table(["Rate", "FedProx", "`proximal_term`", "Worst seed's difference"], stability())


if __name__ == "__main__":
    main()
