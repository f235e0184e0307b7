"""Runs a FedAvg project's client, with `from_torch` and `handle` in place of its training loop."""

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
    """Classifies an image of 8 by 8 pixels as one of ten digits, with one hidden ReLU layer."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(64, 32)
        self.output = nn.Linear(32, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.output(torch.relu(self.hidden(images.view(images.size(0), -1))))


def load(context: Context, test: bool) -> TensorDataset:
    """Return the site's training set, or its test set, which is a fifth of its rows.

    The data are Alpaydin's handwritten digits, and each site has only three or four of the labels.
    """
    digits = load_digits()
    site = int(context.node_config["partition-id"])
    rows = np.array_split(np.argsort(digits.target, kind="stable"), SITES)[site]
    rows = rows[(rows % 5 == 0) == test]
    images = torch.tensor(digits.images[rows] / 16, dtype=torch.float32)
    return TensorDataset(images, torch.tensor(digits.target[rows]))


def received_model(message: Message) -> Net:
    """Return a network with the arrays that the server has sent."""
    model = Net()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Answer the server's request from the site's training set."""
    problem = from_torch(received_model(message), nn.CrossEntropyLoss(), load(context, test=False))
    return SADMMClient(problem, context=context).handle(message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Report the accuracy of the server's model on the site's test set."""
    images, labels = load(context, test=True).tensors
    with torch.no_grad():
        hits = received_model(message)(images).argmax(dim=1) == labels
    metrics = MetricRecord({"num-examples": len(labels), "accuracy": hits.double().mean().item()})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
