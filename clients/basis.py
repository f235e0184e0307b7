"""Runs a site that fits a Fourier series to its own stretch of a simulated, noisy curve."""

import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from flwr.common import NDArray

from sadmm_flwr import NetworkProblem, SADMMClient


def fourier(u: NDArray) -> NDArray:
    """Return the sines and cosines of 1 to 6 times the input, which are the model's features."""
    angles = u * np.arange(1, 7)
    return np.hstack([np.sin(angles), np.cos(angles)])


def make_problem(site: int) -> NetworkProblem:
    """Simulate 200 points on the site's quarter of the period, and return their squared loss."""
    generator = np.random.default_rng(site)
    u = generator.uniform(site, site + 1, (200, 1)) * np.pi / 2
    y = 1 + np.sin(u) - 0.5 * np.cos(3 * u) + generator.normal(0, 0.1, u.shape)
    return NetworkProblem(u, y, basis=fourier)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
