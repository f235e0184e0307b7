"""The four commands. Each returns the exit code."""

import csv
import json
import logging
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from sadmm_flwr.arrays import flatten
from sadmm_flwr.cli import display
from sadmm_flwr.fitting.datasets import demo_table
from sadmm_flwr.fitting.local import fit_sites, read_sites, split_sites
from sadmm_flwr.fitting.model import Model, load_model, problem_for
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.scores import score
from sadmm_flwr.reports import output
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import csv_cell, figure, printable

logger = logging.getLogger(__name__)

_EXIT_CODES = {"diverged": 1, "infeasible": 1, "incomplete": 3}


def _claim(arguments: Namespace) -> None:
    if arguments.out:
        output.claim(Path(arguments.out), arguments.overwrite, getattr(arguments, "resume", False))


def _deliver(arguments: Namespace, outcome: Outcome, table: bool = True) -> int:
    if arguments.out:
        output.write(Path(arguments.out), outcome)
    if arguments.json:
        print(json.dumps(outcome.summary()))
    else:
        if table:
            display.print_summary(outcome.summary())
        if arguments.out:
            print(f"\nThe model and report.html are in {printable(arguments.out)}")
    return _EXIT_CODES.get(outcome.result.status, 0)


def demo(arguments: Namespace) -> int:
    _claim(arguments)
    alone = arguments.json or arguments.engine == "ray"
    if not arguments.json:
        print(
            "Sparse logistic regression on the Wisconsin breast cancer data. The rows are sorted\n"
            "by diagnosis and split over four sites, so three of them see one class only.\n",
            flush=True,
        )
    outcomes, table = [], demo_table()
    for method in ["sadmm"] if alone else ["sadmm", "admm", "newton"]:
        options = FitOptions(method=method, l1=1.0, rounds=200)
        sites = split_sites(table, options, split="sorted")
        with display.progress(method, options.rounds, not arguments.json) as advance:
            outcomes.append(fit_sites(sites, options, arguments.engine, advance))
    if not arguments.json:
        print()
        rows = [
            [
                s["method"],
                s["status"],
                s["rounds"],
                s["objective"],
                f"{s['metrics']['accuracy']:.1%}",
            ]
            + [s["exact_solves"], f"{s['client_seconds']:.2f} s"]
            for s in map(Outcome.summary, outcomes)
        ]
        header = ["method", "status", "rounds", "objective", "accuracy", "IPOPT", "client time"]
        display.print_table(header, rows)
    return _deliver(arguments, outcomes[0], table=False)


def reproduce(arguments: Namespace) -> int:
    from sadmm_flwr.paper import experiments  # imports torch

    _claim(arguments)
    rounds = arguments.rounds or experiments.EXPERIMENTS[arguments.experiment].rounds
    with display.progress(arguments.method, rounds, sys.stderr.isatty()) as advance:
        outcome = experiments.reproduce(
            arguments.experiment,
            arguments.data,
            arguments.method,
            arguments.stationarity_tolerance,
            rounds=arguments.rounds,
            seed=arguments.seed,
            engine=arguments.engine,
            on_round=advance,
        )
    return _deliver(arguments, outcome)


def fit(arguments: Namespace) -> int:
    options = FitOptions.parse(vars(arguments))
    _claim(arguments)
    sites = read_sites(arguments.files, options, arguments.clients, arguments.split)
    with display.progress(options.method, options.rounds, sys.stderr.isatty()) as advance:
        outcome = fit_sites(sites, options, arguments.engine, advance)
    on_screen = sys.stdout.isatty() and not arguments.json  # the summary then says it
    if outcome.result.status != "converged" and not on_screen:
        logger.warning("%s", outcome.result.message)
    code = _deliver(arguments, outcome)
    if not arguments.out and not arguments.json:
        print("\nNothing was saved; --out DIR keeps the model and writes a report.")
    return code


def predict(arguments: Namespace) -> int:
    model = load_model(arguments.directory)
    options = Format(arguments.header, arguments.encoding, arguments.decimal, arguments.sheet)
    table = model.read(arguments.file, options)
    notes = list(table.notes)
    if table.named != model.preparation.named:
        notes.append(
            "only one of this and the training file has a header, so columns go by position"
        )
    outputs = model.outputs(model.preparation.encode_features(table, notes))
    header, predictions = [model.preparation.target], model.decode(outputs).tolist()
    if model.labels:
        cells = {label: csv_cell(label) for label in model.labels}
        predictions = [cells[label] for label in predictions]
        if any(label != cell for label, cell in cells.items()):
            notes.append("labels that a spreadsheet or terminal would act on are escaped")
    columns = [predictions]
    if arguments.probabilities:
        columns += model.probabilities(outputs).T.tolist()
        header += [f"P({label})" for label in model.labels or ()]
    for note in notes:
        logger.warning("%s: %s", table.label, note)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(csv_cell, header))
    writer.writerows(zip(*columns, strict=True))
    sys.stdout.flush()
    _print_metrics(model, table)
    return 0


def _print_metrics(model: Model, table: Table) -> None:
    """On stderr, over the rows that have a target which the model knows."""
    preparation = model.preparation
    target = preparation.target_column(table)
    if target is None or (model.labels is None and target.words is not None):
        return
    known = target.present if model.labels is None else target.positions(model.labels) >= 0
    if np.any(known):
        table = table.take(known)
        targets = preparation.encode_targets(table)
        problem = problem_for(model.network, preparation.encode_features(table, []), targets)
        found = score(problem, targets, flatten(model.parameters))
        metrics = found.metrics(len(model.labels or ()), preparation.target_scale)
        shown = ", ".join(f"{name} {figure(value)}" for name, value in metrics.items())
        print(f"on the {found.rows} rows with a known target: {shown}", file=sys.stderr)
