"""Runs `sadmm fit` over the nodes' own tables. The run config holds its options."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import fit_tables

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    fit_tables(grid, context)
