"""Defines FedProx clients as other people write them, with only NumPy and Flower."""

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient


def descend(features, targets, anchor, mu, steps=300):
    """Take steps of gradient descent from `anchor`, on the mean squared error plus FedProx's term.

    Each step is the same affine map, so a matrix power takes them all at once.
    """
    inputs = np.column_stack([features, np.ones(len(targets))])
    rows, size = inputs.shape
    start = np.concatenate(anchor, dtype=float)
    hessian = 2 * inputs.T @ inputs / rows + mu * np.eye(size)
    gradient_at_zero = -2 * targets @ inputs / rows - mu * start
    rate = 1 / (2 * np.linalg.eigvalsh(features.T @ features)[-1] / rows + 2 + mu)
    step = np.eye(size + 1)  # This acts on the parameters, followed by a 1.
    step[:size] -= rate * np.column_stack([hessian, gradient_at_zero])
    end = np.linalg.matrix_power(step, steps) @ np.append(start, 1.0)
    return [end[: size - 1], end[size - 1 : size]]


class Plain(NumPyClient):
    """Fits a linear regression by gradient descent, with the proximal term if it is sent a μ."""

    def __init__(self, features, targets):
        self.features, self.targets = features, targets

    def get_parameters(self, config):
        return [np.zeros(self.features.shape[1]), np.zeros(1)]

    def fit(self, parameters, config):
        mu = config.get("proximal_mu", 0.0)
        return descend(self.features, self.targets, parameters, mu), len(self.targets), {}

    def evaluate(self, parameters, config):
        errors = self.features @ parameters[0] + parameters[1] - self.targets
        return float(np.mean(errors**2)), len(errors), {}


def train(message, features, targets):
    """Reply to a message as an `@app.train()` function would that trains as `Plain` does."""
    arrays, config = message.content["arrays"], message.content["config"]
    anchor = [arrays[name].numpy() for name in ("coef", "bias")]
    weights, intercept = descend(features, targets, anchor, config.get("proximal-mu", 0.0))
    arrays = ArrayRecord({"bias": Array(intercept), "coef": Array(weights)})
    metrics = MetricRecord({"num-examples": len(targets), "epochs": config.get("epochs", 0)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
