"""Runs one of four sites that fit a small MLP together, each with a quarter of the rows.

The method is sensitivity-assisted ADMM, the paper's Algorithm 1, and the server is
strategies/sadmm.py. The rows are the diabetes data of Efron, Hastie, Johnstone and Tibshirani,
which scikit-learn bundles.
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
    """Return the loss of site number `site`: a network's sum of squared errors on its rows.

    The network has 10 inputs, 5 sigmoid units and one output. The paper calls this loss J_i.
    """
    features, targets = map(scale, load_diabetes(return_X_y=True))
    rows = np.array_split(np.arange(len(targets)), SITES)[site]
    return NetworkProblem(features[rows], targets[rows], hidden=[5], activation="sigmoid")


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    # The client keeps its last solution in the context, and the predictor starts from that.
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
