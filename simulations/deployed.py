"""The power plant on four SuperNodes with `newton`, timed beside an app that does nothing."""

import csv
import json
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from sadmm_flwr.fitting.datasets import published_table
from simulations.common import parse, print_table
from simulations.federation import Federation, copy_app, wait_until
from simulations.one_message import IDLE

IDLE_ROUNDS = 10
IDLE_SERVER = f"""
import numpy as np
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig, strategy
counts = dict(min_fit_clients=4, min_available_clients=4, fraction_evaluate=0.0)
start = ndarrays_to_parameters([np.zeros(31)])
app = ServerApp(server_fn=lambda context: ServerAppComponents(
    strategy=strategy.FedAvg(initial_parameters=start, **counts),
    config=ServerConfig(num_rounds={IDLE_ROUNDS}),
))
"""


def seen_at(federation: Federation, run: str, pattern: str) -> float:
    wait_until(lambda: re.search(pattern, federation.log(run)), pattern, 600)
    return time.monotonic()


def main() -> None:
    table = published_table("ccpp", parse(__doc__).data)
    values = np.column_stack([column.values for column in table.columns.values()])
    with tempfile.TemporaryDirectory() as name, Federation(scratch := Path(name)) as federation:
        for index, part in enumerate(np.array_split(values, 4)):
            np.savetxt(path := scratch / f"{index}.csv", part, fmt="%g", delimiter=",")
            federation.start_node(f"node{index}", {"data": str(path), "site": f"plant {index}"})
        idle = copy_app(scratch / "idle")
        (idle / "strategies" / "tables.py").write_text(IDLE_SERVER)
        (idle / "clients" / "tables.py").write_text(
            f"{IDLE}from flwr.clientapp import ClientApp\napp = ClientApp(client_fn)\n"
        )
        run = federation.submit(idle)
        marks = [seen_at(federation, run, rf"ROUND {number}\]") for number in (2, IDLE_ROUNDS)]
        federation.finish(run)
        rows = [
            ["An idle FedAvg app", f"{(marks[1] - marks[0]) / (IDLE_ROUNDS - 2):.1f} s a round"]
        ]

        config = "min-sites=4 method='newton' hidden='5' l1=1.0 penalize-bias=true rounds=20"
        started = time.monotonic()
        run = federation.submit(
            copy_app(scratch / "app"), "-c", f"{config} out={json.dumps(name + '/out')}"
        )
        marks = [seen_at(federation, run, rf"ROUND {number}\]") for number in range(1, 21)]
        status = federation.finish(run)
        history = list(csv.DictReader((scratch / "out" / "history.csv").read_text().splitlines()))
    reached = next(int(r["round"]) for r in history if float(r["objective"] or "inf") <= 597)
    rows.append([f"newton ({status})", f"{(marks[-1] - marks[0]) / 19:.1f} s a round"])
    rows.append(
        ["From `flwr run` to F ≤ 597", f"{marks[reached - 1] - started:.0f} s, round {reached}"]
    )
    print_table(["Deployment", "Time"], rows)


if __name__ == "__main__":
    main()
