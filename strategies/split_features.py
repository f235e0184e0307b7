"""Fits a lasso whose columns are spread over the sites, and whose targets are at the server."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from sadmm_flwr import MessageSADMM, SharedLoss

TARGETS = scale(load_diabetes().target)
INITIAL = [np.zeros(len(TARGETS))]  # The shared variables are a site's part of each prediction.
OPTIONS: dict[str, Any] = {"coupling": SharedLoss(TARGETS)}

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MessageSADMM(min_available_nodes=4, **OPTIONS)
    result = strategy.start(grid, ArrayRecord(INITIAL), num_rounds=300).details
    print(result.status, "coefficients:", result.coefficients)
