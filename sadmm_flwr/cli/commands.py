"""The commands that fit and predict. Each returns the exit code."""

import csv
import json
import logging
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from sadmm_flwr.arrays import flatten
from sadmm_flwr.cli import display
from sadmm_flwr.deployment.remote import Pace
from sadmm_flwr.fitting.datasets import demo_table
from sadmm_flwr.fitting.local import fit_sites, split_sites
from sadmm_flwr.fitting.model import Model, load_model
from sadmm_flwr.fitting.options import FORMAT_OPTIONS, FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.scores import score
from sadmm_flwr.fitting.tasks import Rows, problem_for
from sadmm_flwr.reports import output
from sadmm_flwr.study import Study
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import csv_cell, figure, printable

logger = logging.getLogger(__name__)

_DEMO_REPORT = Path("sadmm-demo.html")
_EXIT_CODES = {"diverged": 1, "infeasible": 1, "incomplete": 3}


def _claim(arguments: Namespace) -> None:
    if arguments.out:
        output.claim(Path(arguments.out), arguments.overwrite)


def _keep(arguments: Namespace, outcome: Outcome) -> Outcome:
    outcome.command = arguments.line
    if arguments.out:
        output.write(Path(arguments.out), outcome)
    return outcome


def _deliver(arguments: Namespace, outcome: Outcome, table: bool = True) -> int:
    if arguments.json:
        print(json.dumps(outcome.summary()))
    else:
        if table:
            display.print_outcome(outcome)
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
    outcome = _keep(arguments, outcomes[0])
    if not (arguments.out or arguments.json):
        with suppress(OSError):  # the demo is no worse for a folder that it cannot write to
            output.write_report(_DEMO_REPORT, outcome)
            print(f"\nThe report is in {_DEMO_REPORT}")
    return _deliver(arguments, outcome, table=False)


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
    return _deliver(arguments, _keep(arguments, outcome))


def fit(arguments: Namespace) -> int:
    options = FitOptions.parse(vars(arguments))
    study = Study(
        options, arguments.files, arguments.federation, arguments.clients, arguments.split
    )
    study.engine, study.command = arguments.engine, arguments.line
    study.pace = Pace(arguments.round_timeout, arguments.wait_timeout)
    with display.progress(
        options.solver()["method"], options.rounds, sys.stderr.isatty()
    ) as advance:
        outcome = study.run(advance)
    on_screen = sys.stdout.isatty() and not arguments.json  # the summary then says it
    if outcome.result.status != "converged" and not on_screen:
        logger.warning("%s", outcome.result.message)
    code = _deliver(arguments, outcome)
    if not arguments.out and not arguments.json:
        print("\nNothing was saved; --out DIR keeps the model and writes a report.")
    return code


def predict(arguments: Namespace) -> int:
    model = load_model(arguments.directory)
    options = Format(**{name: getattr(arguments, name) for name in FORMAT_OPTIONS}).at(
        arguments.file.name
    )
    table = model.read(arguments.file, options)
    notes = list(table.notes)
    if table.named != model.preparation.named:
        notes.append(
            "only one of this and the training file has a header, so columns go by position"
        )
    outputs, survival = (
        model.outputs(model.encode(table, notes)),
        model.preparation.task == "survival",
    )
    header = ["relative hazard" if survival else model.preparation.target]
    predictions = model.decode(outputs, table).tolist()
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
    target = preparation.column(table, preparation.target)
    if target is None or (model.labels is None and target.words is not None):
        return
    known = (
        target.positions(model.labels, preparation.unified) >= 0 if model.labels else target.present
    )
    for name in filter(None, (preparation.event, preparation.exposure, preparation.weights)):
        if (column := preparation.column(table, name)) is not None:
            known = known & (column.present if name == preparation.event else column.values > 0)
        elif name != preparation.weights:
            return
    if np.any(known):
        rows = Rows.encode(preparation, table.take(known))
        problem, x = problem_for(preparation, model.network, rows), flatten(model.parameters)
        metrics = score(problem, rows, x, len(model.labels or ())).metrics(
            preparation, preparation.target_scale
        )
        shown = ", ".join(f"{name} {figure(value)}" for name, value in metrics.items())
        print(f"on the {len(rows)} rows with a known target: {shown}", file=sys.stderr)
