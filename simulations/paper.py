"""Reproduces the paper's two tables of CPU time, and its figures."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from sadmm_flwr.cli.experiments import EXPERIMENTS, reproduce
from sadmm_flwr.studies.fit.fit_result import FitResult
from simulations.common import parse, print_table

# These are the values of D with which the paper runs correctors.
TOLERANCES = {"ccpp": (0.01, 0.005), "robot": (2.0, 1.0)}
METHODS = {"ADMM": "admm", "sADMM": "sadmm", "SsADMM": "ssadmm", "LADMM": "ladmm"}
STYLES = ("-", "--", ":", "-.", "--", "-")


def draw(
    runs: dict[str, FitResult],
    shown: list[str],
    panels: dict[str, str],
    path: Path,
    rounds: int | None = None,
) -> None:
    """Save a figure of the runs that `shown` names, over their first `rounds` rounds or all.

    `panels` gives the title of a panel for each key of a round's record. A run's colour follows
    from its position in `runs`, so that it is the same in every figure.
    """
    rows = math.ceil(len(panels) / 3)
    figure = Figure(figsize=(13, 3.6 * rows), layout="constrained")
    *plots, legend = figure.subplots(rows, 3).flat[: len(panels) + 1]
    for axes, (column, title) in zip(plots, panels.items(), strict=True):
        for index, (label, fitted) in enumerate(runs.items()):
            # An exact solve's ε is rounding noise, which would flatten the rest of the plot.
            points = [
                (r["round"], r[column] if r[column] > 1e-8 else None)
                for r in fitted.result.history[:rounds]
            ]
            if label in shown:
                axes.semilogy(
                    *zip(*points, strict=True),
                    STYLES[index],
                    color=f"C{index}",
                    label=label,
                    linewidth=1.2,
                )
        axes.set(title=title, xlabel="round")
        axes.grid(alpha=0.3)
    legend.axis("off")
    legend.legend(*plots[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=110)


def run_all(name: str, data: Path | None) -> dict[str, FitResult]:
    """Run an experiment by each of the paper's methods and values of D, and label the results."""
    runs = {label: reproduce(name, data, method) for label, method in METHODS.items()}
    for tolerance in TOLERANCES[name]:
        runs[f"sADMM, D = {tolerance:g}"] = reproduce(name, data, "sadmm", tolerance)
    return runs


def print_times(name: str, runs: dict[str, FitResult], epsilon: str) -> None:
    """Print each run's seconds by site and in all, its metric, and its largest `epsilon`."""
    metric = "mse" if name == "ccpp" else "accuracy"
    rows = []
    for label, run in runs.items():
        history = run.result.history
        total = sum(record["max_client_seconds"] for record in history)
        times = [f"{seconds:.2f}" for seconds in (*run.result.site_seconds.values(), total)]
        largest = max(record[epsilon] for record in history)
        rows.append([label, *times, f"{run.summary()['metrics'][metric]:.4f}", f"{largest:.3g}"])
    print_table([name, "site 1", "site 2", "site 3", "site 4", "total", metric, "largest ε"], rows)


def main() -> None:
    """Print the table and save the two figures of each experiment that was asked for."""
    arguments = parse(__doc__, EXPERIMENTS)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        runs = run_all(name, arguments.data)
        per_sample = EXPERIMENTS[name].epsilon_per_sample
        epsilon = "max_epsilon_per_sample" if per_sample else "max_epsilon"
        print_times(name, runs, epsilon)
        site_panels = {epsilon: "largest ε", "max_client_seconds": "seconds a round, slowest site"}
        panels = {
            "primal_residual": "primal residual",
            "dual_residual": "dual residual",
            "lagrangian_per_sample": "augmented Lagrangian per sample",
            **site_panels,
        }
        corrected = [label for label in runs if label not in METHODS]
        draw(runs, [*METHODS, corrected[0]], panels, arguments.out / f"{name}-methods.png")
        path = arguments.out / f"{name}-correctors.png"
        draw(runs, ["sADMM", *corrected], site_panels, path, rounds=30)
    print(f"\nThe figures are in {arguments.out}")


if __name__ == "__main__":
    main()
