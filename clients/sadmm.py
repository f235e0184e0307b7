"""Runs a site of the paper's Algorithm 1, which fits a small MLP to a quarter of the rows.

The rows are the diabetes data of Efron, Hastie, Johnstone and Tibshirani, which scikit-learn
bundles. The server is strategies/sadmm.py.
"""

import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from sadmm_flwr import NetworkProblem, SADMMClient

SITES = 4


def make_problem(site: int) -> NetworkProblem:
    """Return the site's loss J_i: the sum of squared errors of a 10-5-1 sigmoid network."""
    features, targets = map(scale, load_diabetes(return_X_y=True))
    rows = np.array_split(np.arange(len(targets)), SITES)[site]
    return NetworkProblem(features[rows], targets[rows], hidden=[5], activation="sigmoid")


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    # The client keeps its last solution in the context, and the predictor starts from that.
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
