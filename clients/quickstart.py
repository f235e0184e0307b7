"""Runs a client like that of Flower's quickstart, with `SiteOptimizer` in place of SGD."""

from typing import Any

import numpy as np
import torch
from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from sadmm_flwr import SiteOptimizer

SITES = 4
BATCH_SIZE = 32


class Net(nn.Module):
    """Classifies an image of 8 by 8 pixels as a digit, with a small convolutional network."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 6, 3, padding=1)
        self.conv2 = nn.Conv2d(6, 16, 3, padding=1)
        self.fc1 = nn.Linear(16 * 2 * 2, 64)
        self.fc2 = nn.Linear(64, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        features = functional.max_pool2d(self.conv1(images).relu(), 2)
        features = functional.max_pool2d(self.conv2(features).relu(), 2)
        return self.fc2(self.fc1(features.flatten(1)).relu())


def load_data(context: Context, test: bool) -> DataLoader[Any]:
    """Return the batches of the site's training set, or of its test set, which is a fifth.

    The data are Alpaydin's handwritten digits, and each site has only three or four of the labels.
    """
    digits = load_digits()
    site = int(context.node_config["partition-id"])
    rows = np.array_split(np.argsort(digits.target, kind="stable"), SITES)[site]
    rows = rows[(rows % 5 == 0) == test]
    images = torch.tensor(digits.images[rows, None] / 8 - 1, dtype=torch.float32)
    dataset = TensorDataset(images, torch.tensor(digits.target[rows]))
    return DataLoader(dataset, BATCH_SIZE, shuffle=not test)


def received_model(message: Message) -> Net:
    """Return a network with the arrays that the server has sent."""
    model = Net()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Make one pass over the site's training set. There is no learning rate to choose."""
    model = received_model(message)
    trainloader = load_data(context, test=False)
    criterion = nn.CrossEntropyLoss()
    optimizer = SiteOptimizer(model, message, steps=len(trainloader))
    total_loss = 0.0
    for images, labels in trainloader:
        optimizer.zero_grad()
        loss = criterion(model(images), labels)
        loss.backward()
        optimizer.step(loss)
        total_loss += loss.item()
    reply: Message = optimizer.reply({"train_loss": total_loss / len(trainloader)})
    return reply


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Report the accuracy of the server's model on the site's test set."""
    model = received_model(message).eval()
    with torch.no_grad():
        batches = load_data(context, test=True)
        hits = torch.cat([model(images).argmax(dim=1) == labels for images, labels in batches])
    metrics = MetricRecord({"num-examples": len(hits), "accuracy": hits.double().mean().item()})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
