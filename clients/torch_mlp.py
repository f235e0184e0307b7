"""A torch MLP and a quarter of the wine data (Aeberhard and Forina), as a sADMM client."""

import torch
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale
from torch import nn
from torch.utils.data import TensorDataset

from sadmm_flwr import SADMMClient, from_torch
from sadmm_flwr.models.problem import Problem


def make_model() -> nn.Sequential:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(13, 4), nn.Tanh(), nn.Linear(4, 3))


def make_problem(site: int) -> Problem:
    features, labels = load_wine(return_X_y=True)
    data = TensorDataset(torch.tensor(scale(features)[site::4]), torch.tensor(labels[site::4]))
    return from_torch(make_model(), nn.CrossEntropyLoss(), data)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
