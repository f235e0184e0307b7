"""A CNN with BatchNorm on label-skewed digits, under the Simulation Engine: three strategies."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, FedProx
from flwr.simulation import run_simulation

from clients.cnn import SITES, app, make_model
from sadmm_flwr import MessageSADMM
from simulations.common import parse, print_table
from strategies.cnn import test_accuracy

SHOWN, SEEDS = (5, 10, 30, 60), 3
COMMON: dict[str, Any] = {"min_available_nodes": SITES, "fraction_evaluate": 0.0}
STRATEGIES: dict[str, Callable[[], FedAvg]] = {
    "FedAvg": lambda: FedAvg(min_train_nodes=SITES, **COMMON),
    "FedProx, μ = 0.1": lambda: FedProx(proximal_mu=0.1, min_train_nodes=SITES, **COMMON),
    "MessageSADMM": lambda: MessageSADMM(**COMMON),
}


def main() -> None:
    parse(__doc__)
    server, rows = ServerApp(), []

    @server.main()
    def compare(grid: Grid, context: Context) -> None:
        for name, make in STRATEGIES.items():
            runs = []
            for seed in range(SEEDS):
                torch.manual_seed(seed)
                initial = ArrayRecord(make_model().state_dict())
                result = make().start(grid, initial, max(SHOWN), evaluate_fn=test_accuracy)
                runs.append([result.evaluate_metrics_serverapp[k]["accuracy"] for k in SHOWN])
            rows.append([name, *(f"{mean:.1%}" for mean in np.mean(np.array(runs), axis=0))])

    logging.getLogger("flwr").setLevel(logging.ERROR)
    run_simulation(server, app, SITES, backend_config={"client_resources": {"num_cpus": 1}})
    print_table(["Test accuracy", *(f"Round {number}" for number in SHOWN)], rows)


if __name__ == "__main__":
    main()
