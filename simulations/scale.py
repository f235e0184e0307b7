"""Time and memory as the rows, the clients and the parameters grow (Linux)."""

import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from simulations.common import median_seconds, parse, print_table, total
from simulations.one_message import IDLE, TABLES, record_round

Rows = Iterator[list[Any]]

PEAK = "; print(open('/proc/self/status').read(), file=__import__('sys').stderr)"
COMMAND = "from sadmm_flwr.cli import commands, main"


def process(code: str) -> tuple[float, float, str]:
    """The seconds, peak megabytes and output of a fresh interpreter."""
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + PEAK], capture_output=True, text=True, check=True
    )
    peak = re.findall(r"VmHWM:\s*(\d+)", done.stderr)[0]
    return time.perf_counter() - started, int(peak) * 1024 / 1e6, done.stdout


def synthetic(rows: int, columns: int) -> Any:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(rows, columns))
    return features, np.tanh(features[:, :3].sum(axis=1)) + generator.normal(0, 0.3, rows)


def save(path: Path, *columns: Any) -> Path:
    np.savetxt(path, np.column_stack(columns), fmt="%.6g", delimiter=",")
    return path


def growth(what: str, small: float, large: float) -> list[Any]:
    return [what, f"{small:.2f} s → {large:.2f} s, {large / small:.1f}×"]


def table(scratch: Path) -> Rows:
    idle, runs = process(COMMAND), []
    for rows in (10**5, 10**6):
        path = save(scratch / "large.csv", *synthetic(rows, 19))
        runs.append(
            process(f"{COMMAND}; assert not main.main(['fit', {str(path)!r}, '--target', '-1'])")
        )
    yield growth(
        "`sadmm fit`, 20 columns, 10⁵ → 10⁶ rows, less start-up",
        *(run[0] - idle[0] for run in runs),
    )
    above = runs[1][1] - idle[1]
    yield [
        "Its peak memory above the idle process",
        f"{above:.0f} MB, {above / 160:.1f}× the array",
    ]


def rows(scratch: Path) -> Rows:
    seconds, peaks = [], []
    for count in (10**5, 10**6):
        features, targets = synthetic(count, 4)
        sites = [
            SADMMClient(NetworkProblem(features[i::4], targets[i::4], hidden=[5])) for i in range(4)
        ]
        seconds.append(median_seconds(lambda: simulate(SADMM(tol=0), sites, 20), 1))  # noqa: B023
        tracemalloc.start()
        simulate(SADMM(tol=0), sites, 5)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    yield growth("An MLP, 20 rounds, 10⁵ → 10⁶ rows", *seconds)
    yield ["Its peak allocation beyond the data", f"{peaks[0]:.1f} MB → {peaks[1]:.1f} MB"]


def clients(scratch: Path) -> Rows:
    seconds = []
    for count in (10, 100, 1000):
        features, targets = synthetic(100 * count, 10)
        sites = [
            SADMMClient(NetworkProblem(features[i::count], targets[i::count] > 0, loss="logistic"))
            for i in range(count)
        ]
        seconds.append(median_seconds(lambda: simulate(SADMM(l1=1.0, tol=0), sites, 20), 3))  # noqa: B023
    yield growth("Logistic, 20 rounds, 10 → 100 clients of 100 rows", *seconds[:2])
    yield growth("The same, 100 → 1,000 clients", *seconds[1:])


def parameters(scratch: Path) -> Rows:
    path = save(scratch / "digits.csv", *load_digits(return_X_y=True))
    arguments = ["fit", str(path), "--target", "-1", "--hidden", "267", "--rounds", "20", "--json"]
    seconds, peak, output = process(f"{COMMAND}; main.main({arguments})")
    count, accuracy = (
        re.findall(r'"parameters": (\d+)', output)[0],
        re.findall(r'"accuracy": ([\d.]+)', output)[0],
    )
    yield [
        f"Digits, an MLP with {int(count):,} parameters, 4 clients in one process, 20 rounds",
        f"{float(accuracy):.1%} training accuracy, {seconds:.0f} s, {peak:.0f} MB",
    ]


def server(scratch: Path) -> Rows:
    def measure(sites: int, size: int) -> tuple[float, float]:
        """The server's seconds for 20 rounds, and the megabytes of its state."""
        features, targets = synthetic(20 * sites, size)
        parts = [(features[i::sites], targets[i::sites] > 0) for i in range(sites)]
        clients = [SADMMClient(NetworkProblem(*part, loss="logistic")) for part in parts]
        strategy, started = SADMM(l1=0.1, l2=0.1, tol=0), time.perf_counter()
        own = -total(simulate(strategy, clients, 20), "client_seconds") + time.perf_counter()
        return own - started, array_bytes(strategy.driver.running.method.state) / 1e6

    base = measure(8, 2000)
    for what, grown in (("8 → 80 sites", (80, 2000)), ("2,000 → 20,000 parameters", (8, 20000))):
        seconds, memory = measure(*grown)
        yield growth(f"The server's time for 20 rounds, {what}", base[0], seconds)
        yield ["Its state", f"{base[1]:.1f} MB → {memory:.1f} MB, {memory / base[1]:.1f}×"]


def array_bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    value = vars(value) if is_dataclass(value) else value
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return sum(map(array_bytes, parts))


def message(scratch: Path) -> Rows:
    code = record_round(save(scratch / "site.csv", *synthetic(2392, 4)), scratch)
    idle, ours = (median_seconds(lambda: process(app + code), 9) for app in (IDLE, TABLES))  # noqa: B023
    yield [
        "A fresh process's sensitivity round against an idle `NumPyClient`",
        f"{ours:.2f} s against {idle:.2f} s",
    ]


def main() -> None:
    parts = {part.__name__: part for part in (table, rows, clients, parameters, server, message)}
    arguments = parse(__doc__, parts)
    with tempfile.TemporaryDirectory() as scratch:
        found = (row for name in arguments.only for row in parts[name](Path(scratch)))
        print_table(["Work", "Result"], found)


if __name__ == "__main__":
    main()
