"""Trains a CNN in the message API, with `MessageSADMM(...)` in place of `FedAvg(...)`."""

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp

from clients.cnn import SITES, load, make_model
from sadmm_flwr import MessageSADMM

app = ServerApp()


def test_accuracy(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    """Return the accuracy of the model on the test set, which the server holds."""
    model = make_model()
    images, labels = load(None)
    model.load_state_dict(arrays.to_torch_state_dict())
    with torch.no_grad():
        hits = model.eval()(images).argmax(dim=1) == labels
    return MetricRecord({"accuracy": hits.double().mean().item()})


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=SITES, fraction_evaluate=0.0)
    initial = ArrayRecord(make_model().state_dict())
    result = strategy.start(grid, initial, num_rounds=30, evaluate_fn=test_accuracy)
    print(result.status, dict(test_accuracy(0, result.arrays)))
