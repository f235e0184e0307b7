"""Coordinates four tanks in a closed loop, where each solve begins from the last one."""

from collections.abc import Iterator

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from sadmm_flwr import MessageSADMM, Result

STEPS = 20

app = ServerApp()


def control(grid: Grid, steps: int) -> Iterator[Result]:
    """Solve once for each step of the plant, and yield the results."""
    strategy = MessageSADMM(warm_start=True, min_available_nodes=4)
    for _ in range(steps):
        yield strategy.start(grid, ArrayRecord(), num_rounds=100).details


@app.main()
def main(grid: Grid, context: Context) -> None:
    for step, result in enumerate(control(grid, STEPS)):
        flows = ", ".join(f"{name}: {plan[0]:.3f}" for name, plan in result.variables.items())
        print(f"Step {step}: {result.status} after {result.rounds} rounds; {flows}")
