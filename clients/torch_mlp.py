"""A FedAvg project's client, whose training loop has given way to `from_torch` and `handle`."""

import numpy as np
import torch
from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

from sadmm_flwr import SADMMClient, from_torch

SITES = 4


class Net(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(64, 32), nn.Linear(32, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.output(torch.relu(self.hidden(images.view(images.size(0), -1))))


def load(context: Context, test: bool) -> TensorDataset:
    """A site's digits (Alpaydin), which have three or four of the labels. A fifth are for tests."""
    digits, site = load_digits(), int(context.node_config["partition-id"])
    rows = np.array_split(np.argsort(digits.target, kind="stable"), SITES)[site]
    rows = rows[(rows % 5 == 0) == test]
    images = torch.tensor(digits.images[rows] / 16, dtype=torch.float32)
    return TensorDataset(images, torch.tensor(digits.target[rows]))


def received(message: Message) -> Net:
    model = Net()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    problem = from_torch(received(message), nn.CrossEntropyLoss(), load(context, test=False))
    return SADMMClient(problem, context=context).handle(message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    images, labels = load(context, test=True).tensors
    with torch.no_grad():
        hits = received(message)(images).argmax(dim=1) == labels
    metrics = MetricRecord({"num-examples": len(labels), "accuracy": hits.double().mean().item()})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
