"""Progress on stderr, results on stdout."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from sadmm_flwr.common.text import figure, printable
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.fit.fit_result import FitResult

_MOST_SITES_SHOWN, _MOST_TERMS_SHOWN = 12, 30


@contextmanager
def progress(label: str, rounds: int, show: bool) -> Iterator[Callable[[Record], None]]:
    columns = TextColumn("{task.description:7}"), BarColumn(), TextColumn("{task.fields[state]}")
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=Console(stderr=True),
        disable=not show,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=rounds, state="")

        def advance(record: Record) -> None:
            state = f"round {record['round']}, objective {figure(record['objective'])}"
            bar.update(task, completed=record["round"], state=state)

        yield advance
        bar.update(task, completed=rounds)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:  # as Text, so that brackets in a name are not taken for markup
        table.add_row(*(Text(printable(v) if isinstance(v, str) else figure(v)) for v in row))
    Console(width=None if sys.stdout.isatty() else 120).print(table)


def print_result(fitted: FitResult) -> None:
    summary, table = fitted.summary(), fitted.coefficients
    print(fitted.model.statement, fitted.headline(), *fitted.facts(), sep="\n")
    print(
        f"objective {figure(summary['objective'])}; "
        f"{summary['nonzero_parameters']} of {summary['parameters']} parameters are not zero; "
        f"{summary['client_seconds']:.2f} s of client time\n"
    )
    if fitted.path:
        print(f"Cross-validation chose --l1 {figure(summary['l1'])}.\n")
    if table and (table.errors or len(table.terms) <= _MOST_TERMS_SHOWN):
        header, *terms = wording.cells(table)
        print_table(header, terms)
        print(*wording.captions(table), end="\n\n")
    for section in fitted.sections():
        print_table(section.cells[0], section.cells[1:])
        print(f"{section.caption}\n" if section.caption else "")
    keys = list(summary["metrics"])
    parts = ["", "test_"] if "test_metrics" in summary else [""]
    sites = list(summary["sites"].items()) if 1 < len(summary["sites"]) <= _MOST_SITES_SHOWN else []
    rows = []
    for name, site in [*sites, ("all", summary)]:
        rows.append([name])
        for part in parts:
            rows[-1] += [site.get(f"{part}rows"), *map(site.get(f"{part}metrics", {}).get, keys)]
    titles = [f"{part}{key}".replace("_", " ") for part in parts for key in ("rows", *keys)]
    print_table(["site", *titles], rows)
