"""Trains a torch MLP with exact second derivatives, and loads the result back."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from clients.torch_mlp import make_model
from sadmm_flwr import MessageSADMM

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    model = make_model()
    strategy = MessageSADMM(l1=0.5, tol=1e-3, min_available_nodes=4)
    result = strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=300)
    model.load_state_dict(result.arrays.to_torch_state_dict())
    print(result.status, "objective:", result.details.objective)
