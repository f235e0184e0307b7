"""FedProx clients as other people write them: NumPy and Flower, and nothing of ours."""

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient


def descend(features, targets, anchor, mu, steps=300):
    """Gradient descent on the mean squared error plus the proximal term."""
    weights, intercept = (array.astype(float) for array in anchor)
    rate = 1 / (2 * np.linalg.norm(features, 2) ** 2 / len(targets) + 2 + mu)
    for _ in range(steps):
        errors = features @ weights + intercept - targets
        weights -= rate * (2 * errors @ features / len(targets) + mu * (weights - anchor[0]))
        intercept -= rate * (2 * errors.mean() + mu * (intercept - anchor[1]))
    return [weights, intercept]


class Plain(NumPyClient):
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
    arrays, config = message.content["arrays"], message.content["config"]
    anchor = [arrays[name].numpy() for name in ("coef", "bias")]
    weights, intercept = descend(features, targets, anchor, config.get("proximal-mu", 0.0))
    arrays = ArrayRecord({"bias": Array(intercept), "coef": Array(weights)})
    metrics = MetricRecord({"num-examples": len(targets), "epochs": config.get("epochs", 0)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
