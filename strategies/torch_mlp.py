"""Trains a ReLU MLP on sites with different labels, with `MessageSADMM` in place of `FedAvg`."""

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from clients.torch_mlp import SITES, Net
from sadmm_flwr import MessageSADMM

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    torch.manual_seed(0)
    strategy = MessageSADMM(l2=0.05, min_available_nodes=SITES)
    result = strategy.start(grid, ArrayRecord(Net().state_dict()), num_rounds=20)
    scores = result.evaluate_metrics_clientapp[result.details.rounds]
    print(f"Test accuracy {scores['accuracy']:.4f}, objective {result.details.objective:.4f}")
