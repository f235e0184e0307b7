"""Runs a server like that of Flower's quickstart, with `MessageSADMM` in place of `FedAvg`."""

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from clients.quickstart import SITES, Net
from sadmm_flwr import MessageSADMM

ROUNDS = 15

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    torch.manual_seed(0)
    strategy = MessageSADMM(min_available_nodes=SITES)
    result = strategy.start(grid, ArrayRecord(Net().state_dict()), num_rounds=ROUNDS)
    accuracy = result.evaluate_metrics_clientapp[ROUNDS]["accuracy"]
    print(f"{result.details.algorithm}: test accuracy {accuracy:.4f}")
