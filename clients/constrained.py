"""Runs a site that fits mixing weights to simulated data, under constraints that stay private."""

import casadi as ca
import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

TRUE_WEIGHTS = np.array([0.55, 0.3, 0.2, 0.0, -0.05])


def make_problem(site: int) -> CasadiProblem:
    """Return the site's least-squares problem. The four sites have different constraints."""
    generator = np.random.default_rng(site)
    features = generator.normal(size=(40, 5))
    targets = features @ TRUE_WEIGHTS + generator.normal(0, 0.3, 40)
    x = ca.SX.sym("x", 5)
    limits = [
        {"lower": 0.0},
        {"equalities": ca.sum1(x) - 1},
        {"constraints": ca.sumsqr(x) - 0.35},
        {"constraints": [x[0] - 0.45, x[1] + x[2] - 0.7]},
    ]
    return CasadiProblem(x, ca.sumsqr(features @ x - targets), rows=40, **limits[site % 4])


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
