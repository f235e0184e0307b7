"""Runs a site with every fourth column of the diabetes data (Efron et al.), and no targets."""

from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from sadmm_flwr import FeatureBlock, SADMMClient


def make_problem(site: int) -> FeatureBlock:
    """Return the site's standardised columns, with a lasso penalty on their coefficients."""
    return FeatureBlock(scale(load_diabetes().data[:, site::4]), l1=10.0)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
