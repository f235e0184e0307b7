"""Time and memory as the rows, the clients and the parameters grow (Linux)."""

import json
import re
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter
from sklearn.datasets import load_digits

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from simulations.common import Metered, TimedClient, median_seconds, parse, print_table
from simulations.one_message import IDLE, TABLES, record_round

Rows = Iterator[list[Any]]

PEAK = "; print(open('/proc/self/status').read(), file=__import__('sys').stderr)"
COMMAND = "from sadmm_flwr.cli import commands, main"


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def process(code: str) -> tuple[float, float, str]:
    """The processor seconds, peak megabytes and output of a fresh interpreter."""
    started = children_seconds()
    done = subprocess.run(
        [sys.executable, "-c", code + PEAK], capture_output=True, text=True, check=True
    )
    peak = re.findall(r"VmHWM:\s*(\d+)", done.stderr)[0]
    return children_seconds() - started, int(peak) * 1024 / 1e6, done.stdout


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


def server(scratch: Path) -> Rows:
    features, labels = load_digits(return_X_y=True)

    def measure(sites: int, hidden: list[int]) -> tuple[float, float]:
        """Return the server's and the sites' seconds for 30 rounds of the quasi-Newton method."""
        network: dict[str, Any] = {"loss": "softmax", "classes": 10, "activation": "relu"}
        network["hidden"] = hidden
        parts = np.array_split(np.argsort(labels, kind="stable"), sites)
        clients = [
            TimedClient(NetworkProblem(features[i] / 16, labels[i], **network)) for i in parts
        ]
        whole = median_seconds(lambda: simulate(SADMM(l2=0.05, tol=0), clients, 30), 1)
        theirs = sum(client.seconds for client in clients)
        return whole - theirs, theirs

    small, (own, theirs) = measure(10, [21, 12])[0], measure(10, [128, 64])
    yield [
        "A ReLU MLP of 17,226 parameters, 10 sites, 30 rounds: the server against all sites",
        f"{own:.1f} s against {theirs:.1f} s, {own / theirs:.1f}×",
    ]
    yield growth("The server's time, 1,759 → 17,226 parameters", small, own)
    yield growth("With 1,759 parameters, 10 → 100 sites", small, measure(100, [21, 12])[0])


def cliff(scratch: Path) -> Rows:
    def rounds(size: int) -> int:
        generator = np.random.default_rng(5)
        features = lfilter([0.44], [1, -0.9], generator.normal(size=(3 * size, size - 1)))
        targets = features @ generator.normal(0, 0.1, size - 1) + generator.normal(size=3 * size)
        parts = np.array_split(np.argsort(targets), 4)
        clients = [SADMMClient(NetworkProblem(features[i], targets[i])) for i in parts]
        result = simulate(SADMM(l2=1.0), clients)
        assert result.status == "converged"
        return result.rounds

    yield [
        "Rounds of a ridge fit on correlated inputs, with 300, 301 and 600 parameters",
        ", ".join(str(rounds(size)) for size in (300, 301, 600)),
    ]


def traffic(scratch: Path) -> Rows:
    def kilobytes(correlation: float) -> str:
        generator, noise = np.random.default_rng(11), np.sqrt(1 - correlation**2)
        features = lfilter([noise], [1, -correlation], generator.normal(size=(4000, 180)))
        targets = features @ generator.normal(0, 0.2, 180) + generator.logistic(size=4000) > 0
        parts = np.array_split(np.argsort(targets, kind="stable"), 8)
        problems = [NetworkProblem(features[i], 1 * targets[i], loss="logistic") for i in parts]
        sites = [Metered(SADMMClient(problem)) for problem in problems]
        assert simulate(SADMM(l2=1.0), sites).status == "converged"
        return f"{np.mean([site.bytes for site in sites]) / 1000:.0f} kB"

    yield [
        "A site's bytes in a logistic fit of 180 inputs on 8 sorted sites, with neighbouring "
        "inputs correlated at 0, 0.5 and 0.9",
        ", ".join(map(kilobytes, (0.0, 0.5, 0.9))),
    ]


def columns(scratch: Path) -> Rows:
    path = save(scratch / "wide.csv", *synthetic(200, 25_000))
    arguments = ["fit", str(path), "--target", "-1", "--l1", "auto", "--json"]
    seconds, peak, output = process(f"{COMMAND}; assert not main.main({arguments})")
    work = "`sadmm fit --l1 auto`, 200 rows of 25,000 columns, start-up included"
    yield [work, f"`{json.loads(output)['status']}`, {seconds:.0f} s, {peak:.0f} MB"]


def message(scratch: Path) -> Rows:
    code = record_round(save(scratch / "site.csv", *synthetic(2392, 4)), scratch)
    idle, ours = (np.median([process(app + code)[0] for _ in range(5)]) for app in (IDLE, TABLES))
    yield [
        "A fresh process's sensitivity round against an idle `NumPyClient`",
        f"{ours:.2f} s against {idle:.2f} s",
    ]


def main() -> None:
    parts = {
        part.__name__: part
        for part in (table, columns, rows, clients, server, cliff, traffic, message)
    }
    arguments = parse(__doc__, parts)
    with tempfile.TemporaryDirectory() as scratch:
        found = (row for name in arguments.only for row in parts[name](Path(scratch)))
        print_table(["Work", "Result"], found)


if __name__ == "__main__":
    main()
