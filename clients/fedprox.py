"""Runs an ordinary FedProx client on the diabetes data. It imports nothing from sadmm_flwr."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, NDArrays
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale


class LeastSquares(NumPyClient):
    """Fits a linear regression to every fourth row, and solves FedProx's subproblem exactly."""

    def __init__(self, site: int) -> None:
        features, targets = load_diabetes(return_X_y=True)
        self.features = scale(features)[site::4]
        self.targets = scale(targets)[site::4]

    def get_parameters(self, config: Config) -> NDArrays:
        return [np.zeros(self.features.shape[1])]

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Config]:
        """Minimise the mean squared error plus μ/2 ‖x − parameters‖², by the normal equations."""
        mu = float(config["proximal_mu"])
        rows, size = self.features.shape
        matrix = 2 / rows * self.features.T @ self.features + mu * np.eye(size)
        right_side = 2 / rows * self.targets @ self.features + mu * parameters[0]
        return [np.linalg.solve(matrix, right_side)], rows, {}

    def evaluate(self, parameters: NDArrays, config: Config) -> tuple[float, int, Config]:
        errors = self.features @ parameters[0] - self.targets
        return float(np.mean(errors**2)), len(errors), {}


def client_fn(context: Context) -> Client:
    return LeastSquares(int(context.node_config["partition-id"])).to_client()


app = ClientApp(client_fn)
