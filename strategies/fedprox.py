"""Fits a lasso in the `flwr.server.strategy` API, with `SADMM(...)` in place of `FedProx(...)`."""

from collections.abc import Iterator

from flwr.app import Context
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from sadmm_flwr import SADMM

strategy = SADMM(l1=10.0, min_available_clients=4, fraction_evaluate=0.0)


def server_fn(context: Context) -> ServerAppComponents:
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=100))


app = ServerApp(server_fn=server_fn)


@app.lifespan()
def show_result(context: Context) -> Iterator[None]:
    """Print the result once Flower's loop has ended, which is where `yield` returns."""
    yield
    result = strategy.result()
    print(result.status, "coefficients:", result.parameters[0].round(4))
