"""Runs the example `tanks` in this process, and plots its levels, flows and rounds."""

import argparse
import logging
from pathlib import Path

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from matplotlib.figure import Figure

from clients import tanks
from sadmm_flwr import Result
from simulations.grid import direct_grid
from strategies.tanks import STEPS, control


def run(steps: int = STEPS) -> tuple[list[Result], list[list[float]]]:
    """Return each step's result, and each tank's levels, which a real server would not see."""
    app, contexts = ClientApp(), {}

    @app.train()
    def train(message: Message, context: Context) -> Message:
        contexts[context.node_id] = context
        return tanks.app(message, context)

    results = list(control(direct_grid(app, tanks.TANKS), steps))
    return results, [tanks.levels_so_far(contexts[node]) for node in sorted(contexts)]


def plot(results: list[Result], levels: list[list[float]], path: Path) -> None:
    """Write the picture of a closed loop to `path`."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    level_axes, flow_axes, round_axes = figure.subplots(3, sharex=True, height_ratios=(2, 2, 1))
    for site, history in enumerate(levels):
        level_axes.plot(history, label=f"tank {site}")
    for site, name in enumerate(results[0].variables, start=1):
        flows = [result.variables[name][0] for result in results]
        flow_axes.stairs(flows, baseline=None, label=name, color=f"C{site}")
    round_axes.bar(range(len(results)), [result.rounds for result in results], align="edge")
    level_axes.set(ylabel="Level")
    flow_axes.set(ylabel="Flow")
    round_axes.set(ylabel="Rounds", xlabel="Step", xticks=range(0, len(results) + 1, 5))
    round_axes.locator_params(axis="y", integer=True)
    for axes in (level_axes, flow_axes):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("tanks.png"))
    path = parser.parse_args().picture
    logging.disable(logging.INFO)
    plot(*run(), path)
    print(f"Wrote {path}.")


if __name__ == "__main__":
    main()
