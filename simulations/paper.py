"""The paper's two tables of CPU time, and its figures."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from sadmm_flwr.cli.experiments import EXPERIMENTS, reproduce
from sadmm_flwr.studies.fit.fit_result import FitResult
from simulations.common import parse, print_table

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


def main() -> None:
    arguments = parse(__doc__, EXPERIMENTS)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        runs = {label: reproduce(name, arguments.data, method) for label, method in METHODS.items()}
        corrected = {f"sADMM, D = {d:g}": d for d in TOLERANCES[name]}
        runs |= {
            label: reproduce(name, arguments.data, "sadmm", d) for label, d in corrected.items()
        }
        epsilon = (
            "max_epsilon_per_sample" if EXPERIMENTS[name].epsilon_per_sample else "max_epsilon"
        )
        metric = "mse" if name == "ccpp" else "accuracy"
        print_table(
            [name, "site 1", "site 2", "site 3", "site 4", "total", metric, "largest ε"],
            (
                [label, *(f"{seconds:.2f}" for seconds in run.result.site_seconds.values())]
                + [f"{sum(r['max_client_seconds'] for r in run.result.history):.2f}"]
                + [
                    f"{run.summary()['metrics'][metric]:.4f}",
                    f"{max(r[epsilon] for r in run.result.history):.3g}",
                ]
                for label, run in runs.items()
            ),
        )
        local = {epsilon: "largest ε", "max_client_seconds": "seconds a round, slowest site"}
        panels = {"primal_residual": "primal residual", "dual_residual": "dual residual"}
        panels |= {"lagrangian_per_sample": "augmented Lagrangian per sample"} | local
        draw(runs, list(runs)[:5], panels, arguments.out / f"{name}-methods.png")
        draw(
            runs, ["sADMM", *corrected], local, arguments.out / f"{name}-correctors.png", rounds=30
        )
    print(f"\nThe figures are in {arguments.out}")


if __name__ == "__main__":
    main()
