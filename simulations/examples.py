"""The examples with constraints, own models and sharing: sADMM's client time against exact ADMM."""

import importlib
from collections.abc import Iterator
from typing import Any

from sadmm_flwr import SADMM, SADMMClient, simulate
from simulations.common import parse, print_table, sensitivity_share, total

EXAMPLES = ("ode", "constrained", "dispatch", "scenarios", "power_flow", "split_features", "basis")


def measure(names: list[str]) -> Iterator[list[Any]]:
    for name in names:
        server, client = (
            importlib.import_module(f"{side}.{name}") for side in ("strategies", "clients")
        )
        runs = []
        for method in ("admm", "sadmm", "admm"):  # the first loads the solvers
            strategy = SADMM(
                initial_parameters=server.INITIAL, **server.OPTIONS | {"method": method}
            )
            runs.append(
                simulate(strategy, [SADMMClient(client.make_problem(i)) for i in range(4)], 300)
            )
        ours, exact = (total(run, "client_seconds") for run in runs[1:])
        share, solved = f"{sensitivity_share(runs[1]):.0%}", total(runs[1], "qp_solves")
        rounds = f"{runs[1].rounds} / {runs[2].rounds}"
        yield [name, rounds, share, solved, f"{ours:.3f} s / {exact:.3f} s", f"{exact / ours:.1f}×"]


if __name__ == "__main__":
    header = ["Example", "Rounds, sadmm / admm", "Sensitivity steps", "QPs", "Client time", "Ratio"]
    print_table(header, measure(parse(__doc__, EXAMPLES).only))
