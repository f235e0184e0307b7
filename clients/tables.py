"""Runs a site of `sadmm fit` on its own table.

Name the table with --node-config "data='/srv/plant.csv' site='north'".
"""

from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import table_client


def client_fn(context: Context) -> Client:
    return table_client(context).to_client()


app = ClientApp(client_fn)
