"""This benchmark times `sadmm join` and stock SuperNodes, on the power plant at four sites."""

import json
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.studies.datasets import published_table
from simulations.common import parse, print_table
from simulations.federation import StockFederation, copy_app
from simulations.joined import JoinedFederation
from simulations.processes import wait_until

STOCK_ROUNDS = 8
JOINED_ROUNDS = 40


def stock(scratch: Path, files: list[Path]) -> float:
    """Return the seconds that a round of an MLP takes on stock SuperNodes, from round 2 on."""
    with StockFederation(scratch / "stock") as federation:
        for file in files:
            federation.start_node(file.stem, {"data": str(file), "site": file.stem})
        config = f"min-sites=4 hidden='5' l1=1.0 tol=0.0 rounds={STOCK_ROUNDS}"
        out = json.dumps(str(scratch / "out"))
        run = federation.submit(copy_app(scratch / "app"), "-c", f"{config} out={out}")
        marks = []
        for pattern in (r"ROUND 2\]", rf"ROUND {STOCK_ROUNDS}\]"):
            wait_until(lambda: re.search(pattern, federation.log(run)), pattern, 600)  # noqa: B023
            marks.append(time.monotonic())
        federation.finish(run)
    return (marks[1] - marks[0]) / (STOCK_ROUNDS - 2)


def joined(scratch: Path, files: list[Path]) -> dict[str, tuple[float, dict[str, Any]]]:
    """Return, without and with masks, the seconds of a round and the summary of a linear fit.

    The time of a round is results from the difference between a long and a short run of an MLP.
    """
    results = {}
    with JoinedFederation(scratch / "joined") as federation:
        federation.serve("--sites", ",".join(file.stem for file in files), "--port", 0)
        for file in files:
            federation.join(file.stem, file)
        federation.fit("--target", -1)
        for name, options in (("`sadmm join`", ()), ("`sadmm join`, `--secure`", ("--secure",))):
            network = "--target", -1, "--hidden", 5, "--l1", 1, "--tol", 0, *options
            short, long = (federation.fit(*network, "--rounds", k) for k in (2, JOINED_ROUNDS))
            pace = (long["seconds"] - short["seconds"]) / (long["rounds"] - short["rounds"])
            results[name] = pace, federation.fit("--target", -1, "--errors", "robust", *options)
    return results


def main() -> None:
    """Run both kinds of deployment, and print their times as a table."""
    table = published_table("ccpp", parse(__doc__).data)
    values = np.column_stack([column.values for column in table.columns.values()])
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name) / f"plant{index}.csv" for index in range(4)]
        for file, part in zip(files, np.array_split(values, 4), strict=True):
            np.savetxt(file, part, fmt="%g", delimiter=",")
        ours = joined(Path(name), files)
        theirs = stock(Path(name), files)
    rows = [["Stock SuperNodes", f"{theirs:.1f} s", "1×", ""]]
    for label, (pace, linear) in ours.items():
        whole = f"{linear['seconds']:.1f} s, {linear['exchanges']} exchanges"
        rows.append([label, f"{pace:.2f} s", f"{theirs / pace:.0f}×", whole])
    print_table(["Sites", "A round of the MLP", "Speed", "A linear fit with errors"], rows)


if __name__ == "__main__":
    main()
