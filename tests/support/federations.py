"""Small federations, and the pooled answers that they must reach."""

from functools import cache

import numpy as np
from flwr.client import NumPyClient
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

from sadmm_flwr import NetworkProblem, SADMMClient


@cache
def data(name):
    if name == "diabetes":
        features, targets = datasets.load_diabetes(return_X_y=True)
        return scale(features), scale(targets) + 0.5
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    return scale(features), targets


def parts(targets, split):
    rows = np.argsort(targets, kind="stable") if "sorted" in split else np.arange(len(targets))
    if "unequal" in split:
        return np.split(rows, [3, 20, len(rows) // 5])
    return np.array_split(rows, 16 if "many" in split else 4)


def problems(name, split="equal", **options):
    features, targets = data(name)
    loss = {"diabetes": "squared", "breast_cancer": "logistic"}.get(name, "softmax")
    options |= {"loss": loss, "classes": len(set(targets))}
    return [NetworkProblem(features[i], targets[i], **options) for i in parts(targets, split)]


def clients(name, split="equal", **options):
    return [SADMMClient(problem) for problem in problems(name, split, **options)]


@cache
def pooled(name, l1=0.0, l2=0.0):
    """scikit-learn's weights, then its intercept."""
    features, targets = data(name)
    if name == "breast_cancer":
        model = linear_model.LogisticRegression(
            C=1 / l1, l1_ratio=1, solver="saga", tol=1e-11, max_iter=200_000, random_state=0
        )
        if getattr(model, "penalty", None) == "l2":  # before 1.8, l1_ratio alone has no effect
            model.set_params(penalty="elasticnet")
    elif l1:
        alpha = (l1 + 2 * l2) / (2 * len(targets))
        model = linear_model.ElasticNet(
            alpha, l1_ratio=l1 / (l1 + 2 * l2), tol=1e-14, max_iter=10**6
        )
    else:
        model = linear_model.Ridge(l2)
    model.fit(features, targets)
    return np.append(model.coef_, model.intercept_)


def flat(result):
    return np.concatenate([array.ravel() for array in result.parameters])


def total(result, column):
    return sum(record[column] for record in result.history)


class Tampered(NumPyClient):
    """Passes a client's replies through `change(round, reply)`, which may raise."""

    def __init__(self, client, change):
        self.client, self.change = client, change

    def get_parameters(self, config):
        return self.client.get_parameters(config)

    def fit(self, parameters, config):
        return self.change(config.get("sadmm-round"), self.client.fit(parameters, config))
