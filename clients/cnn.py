"""Runs a FedAvg client with a CNN, which the two lines with `proximal` make an ADMM client."""

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits
from torch import nn

from sadmm_flwr import proximal_term

SITES = 4


def make_model() -> nn.Sequential:
    """Return a small convolutional network, with BatchNorm, for images of 8 by 8 pixels."""
    block = [nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*block, nn.Flatten(), nn.Linear(128, 10))


def load(site: int | None) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a site's images and labels, which cover only a few digits. None gives the test set."""
    digits = load_digits()
    is_test = np.arange(len(digits.target)) % 5 == 0
    by_label = np.flatnonzero(~is_test)[np.argsort(digits.target[~is_test], kind="stable")]
    rows = is_test if site is None else np.array_split(by_label, SITES)[site]
    images = torch.tensor(digits.images[rows, None] / 16, dtype=torch.float32)
    return images, torch.tensor(digits.target[rows])


app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train the server's model for two epochs of SGD, with the proximal term added to the loss."""
    model = make_model()
    config = message.content.config_records["config"]
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    proximal = proximal_term(model, config)
    site = int(context.node_config["partition-id"])
    images, labels = load(site)
    generator = torch.Generator().manual_seed(hash((site, config["server-round"])))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(2):
        for batch in torch.randperm(len(labels), generator=generator).split(32):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
            (loss + proximal()).backward()
            optimizer.step()
    metrics = MetricRecord({"num-examples": len(labels), "loss": loss.item()})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)
