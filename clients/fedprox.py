"""An ordinary FedProx client for least squares on the diabetes data. It imports nothing of ours."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, NDArrays
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale


class LeastSquares(NumPyClient):
    def __init__(self, site: int) -> None:
        self.features, self.targets = (scale(a)[site::4] for a in load_diabetes(return_X_y=True))

    def get_parameters(self, config: Config) -> NDArrays:
        return [np.zeros(self.features.shape[1])]

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Config]:
        mu, (rows, size) = float(config["proximal_mu"]), self.features.shape
        matrix = 2 / rows * self.features.T @ self.features + mu * np.eye(size)
        right = 2 / rows * self.targets @ self.features + mu * parameters[0]
        return [np.linalg.solve(matrix, right)], rows, {}

    def evaluate(self, parameters: NDArrays, config: Config) -> tuple[float, int, Config]:
        errors = self.features @ parameters[0] - self.targets
        return float(np.mean(errors**2)), len(errors), {}


def client_fn(context: Context) -> Client:
    return LeastSquares(int(context.node_config["partition-id"])).to_client()


app = ClientApp(client_fn)
