"""Shows a fit in the terminal: its progress on stderr, and its result on stdout."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from sadmm_flwr.common.text import format_number, printable
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.fit.fit_result import FitResult

_MOST_SITES_SHOWN = 12
_MOST_TERMS_SHOWN = 30  # A table with standard errors is shown whatever its length.
_WIDTH_IF_REDIRECTED = 120


@contextmanager
def progress(label: str, rounds: int, show: bool) -> Iterator[Callable[[Record], None]]:
    """Show a progress bar over `rounds` rounds while the block runs, unless `show` is false.

    It yields the function that moves the bar. Call that after each round of training, with a
    dictionary that has the round's number and its objective.
    """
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
            state = f"round {record['round']}, objective {format_number(record['objective'])}"
            bar.update(task, completed=record["round"], state=state)

        yield advance
        bar.update(task, completed=rounds)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table of texts and numbers, with its first column flush left and the others right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:  # Rich would take the brackets in a plain string for markup.
        table.add_row(
            *(Text(printable(v) if isinstance(v, str) else format_number(v)) for v in row)
        )
    Console(width=None if sys.stdout.isatty() else _WIDTH_IF_REDIRECTED).print(table)


def print_output_folder(folder: str) -> None:
    """Tell the user in which folder the model and its report have been saved."""
    print(f"\nThe model and report.html are in {printable(folder)}")


def print_fit(fitted: FitResult) -> None:
    """Print what was modelled, how the training ended, the estimates, the tests and the metrics."""
    summary = fitted.summary()
    table = fitted.coefficients
    print(fitted.model.statement, fitted.headline(), *fitted.facts(), sep="\n")
    print(
        f"objective {format_number(summary['objective'])}; "
        f"{summary['nonzero_parameters']} of {summary['parameters']} parameters are not zero; "
        f"{summary['client_seconds']:.2f} s of client time\n"
    )
    if fitted.path:
        print(f"Cross-validation chose --l1 {format_number(summary['l1'])}.\n")
    if table and (table.errors or len(table.terms) <= _MOST_TERMS_SHOWN):
        header, *terms = wording.cells(table)
        print_table(header, terms)
        print(*wording.captions(table), end="\n\n")
    for section in fitted.sections():
        print_table(section.cells[0], section.cells[1:])
        print(f"{section.caption}\n" if section.caption else "")
    _print_metrics(summary)


def _print_metrics(summary: dict[str, Any]) -> None:
    """Print a fit's metrics: a row for each site if there are few, and a row for all sites."""
    metrics = list(summary["metrics"])
    prefixes = ["", "test_"] if "test_metrics" in summary else [""]
    header = ["site"]
    for prefix in prefixes:
        header += [f"{prefix}{name}".replace("_", " ") for name in ("rows", *metrics)]
    sites = summary["sites"] if 1 < len(summary["sites"]) <= _MOST_SITES_SHOWN else {}
    rows = []
    for name, figures in [*sites.items(), ("all", summary)]:
        row = [name]
        for prefix in prefixes:
            values = figures.get(f"{prefix}metrics", {})
            row += [figures.get(f"{prefix}rows"), *(values.get(metric) for metric in metrics)]
        rows.append(row)
    print_table(header, rows)
