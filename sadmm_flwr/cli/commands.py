"""The commands that describe, fit and predict. Each returns the exit code."""

import csv
import json
import logging
import sys
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from sadmm_flwr import api as study
from sadmm_flwr.cli import display
from sadmm_flwr.common.arrays import flatten
from sadmm_flwr.common.text import csv_cell, figure, printable
from sadmm_flwr.federation.coordinator.files import made_up_sites
from sadmm_flwr.studies.datasets import demo_table
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.describe.display import Display
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.fit import job as fitting
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitOptions, Study
from sadmm_flwr.studies.model import Model, load_model
from sadmm_flwr.studies.reports import output
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import draw
from sadmm_flwr.studies.tables.table import Table

logger = logging.getLogger(__name__)

_DEMO_REPORT = Path("sadmm-demo.html")
_EXIT_CODES = {"diverged": 1, "infeasible": 1, "incomplete": 3}


def _claim(arguments: Namespace) -> None:
    if arguments.out:
        output.claim(Path(arguments.out), arguments.overwrite)


def _keep(arguments: Namespace, fitted: FitResult) -> FitResult:
    fitted.command = arguments.line
    if arguments.out:
        output.write(Path(arguments.out), fitted)
    return fitted


def _deliver(arguments: Namespace, fitted: FitResult, table: bool = True) -> int:
    if arguments.json:
        print(json.dumps(fitted.summary()))
    else:
        if table:
            display.print_result(fitted)
        if arguments.out:
            print(f"\nThe model and report.html are in {printable(arguments.out)}")
    return _EXIT_CODES.get(fitted.result.status, 0)


def demo(arguments: Namespace) -> int:
    _claim(arguments)
    alone = arguments.json or arguments.engine == "ray"
    if not arguments.json:
        print(
            "Sparse logistic regression on the Wisconsin breast cancer data. The rows are sorted\n"
            "by diagnosis and split over four sites, so three of them see one class only.\n",
            flush=True,
        )
    results, table = [], demo_table()
    for method in ["sadmm"] if alone else ["sadmm", "admm", "newton"]:
        options = FitOptions("-1", method=method, l1=1.0, rounds=200)
        job = fitting.job_of(options)
        sites = made_up_sites(draw(table, options), job, how="sorted")
        with display.progress(method, options.rounds, not arguments.json) as advance:
            work = partial(fitting.fit, options=options, on_round=advance)
            results.append(study.consult_samples(work, sites, job, arguments.engine))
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
            for s in map(FitResult.summary, results)
        ]
        header = ["method", "status", "rounds", "objective", "accuracy", "IPOPT", "client time"]
        display.print_table(header, rows)
    fitted = _keep(arguments, results[0])
    if not (arguments.out or arguments.json):
        with suppress(OSError):  # the demo is no worse for a folder that it cannot write to
            output.write_report(_DEMO_REPORT, fitted)
            print(f"\nThe report is in {_DEMO_REPORT}")
    return _deliver(arguments, fitted, table=False)


def reproduce(arguments: Namespace) -> int:
    from sadmm_flwr.cli import experiments  # imports torch

    _claim(arguments)
    rounds = arguments.rounds or experiments.EXPERIMENTS[arguments.experiment].rounds
    with display.progress(arguments.method, rounds, sys.stderr.isatty()) as advance:
        fitted = experiments.reproduce(
            arguments.experiment,
            arguments.data,
            arguments.method,
            arguments.stationarity_tolerance,
            rounds=arguments.rounds,
            seed=arguments.seed,
            engine=arguments.engine,
            on_round=advance,
        )
    return _deliver(arguments, _keep(arguments, fitted))


def fit(arguments: Namespace) -> int:
    options = parse_options(Study, vars(arguments), sites=arguments.files)
    with display.progress(
        options.solver()["method"], options.rounds, sys.stderr.isatty()
    ) as advance:
        fitted = study.run(options, arguments.line, advance)
    on_screen = sys.stdout.isatty() and not arguments.json  # the summary then says it
    if not fitted.result.succeeded and not on_screen:
        logger.warning("%s", fitted.result.message)
    code = _deliver(arguments, fitted)
    if not arguments.out and not arguments.json:
        print("\nNothing was saved; --out DIR keeps the model and writes a report.")
    return code


def describe(arguments: Namespace) -> int:
    options = parse_options(DescribeOptions, vars(arguments), sites=arguments.files)
    return _show(arguments, study.run_describe(options, arguments.line))


def curves(arguments: Namespace) -> int:
    options = parse_options(CurvesOptions, vars(arguments), sites=arguments.files)
    return _show(arguments, study.run_curves(options, arguments.line))


def _show(arguments: Namespace, result: Display) -> int:
    print(json.dumps(result.summary()) if arguments.json else result.text())
    if arguments.out and not arguments.json:
        print(f"\n{result.name}.html, .csv and .json are in {printable(arguments.out)}")
    return 0


def predict(arguments: Namespace) -> int:
    model = load_model(arguments.directory)
    print(model.statement, file=sys.stderr)
    options = parse_options(Format, vars(arguments)).at(arguments.file.name)
    table = model.read(arguments.file, options)
    notes = list(table.notes)
    if table.named != model.preparation.named:
        notes.append(
            "only one of this and the training file has a header, so columns go by position"
        )
    outputs, header = model.outputs(model.encode(table, notes), table), [model.family.predicted]
    predictions = model.decode(outputs, table).tolist()
    if model.labels:
        cells = {label: csv_cell(label) for label in model.labels}
        predictions = [cells[label] for label in predictions]
        if any(label != cell for label, cell in cells.items()):
            notes.append("labels that a spreadsheet or terminal would act on are escaped")
    columns = [predictions]
    if arguments.probabilities:
        columns += model.probabilities(outputs).T.tolist()
        header += [f"P({label})" for label in model.family.classes]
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
    family = model.family
    outcomes = family.outcomes(table)
    known = np.all([~np.isnan(values) for values in outcomes.values()], axis=0)
    for role in outcomes.keys() & {"weights", "exposure", "trials"}:
        known &= outcomes[role] > 0
    known &= outcomes["target"] > outcomes.get("start", -np.inf)
    if known.any():
        rows = family.encode(table.take(known))
        score = family.score(family.problem(model.network, rows), rows, flatten(model.parameters))
        shown = ", ".join(f"{name} {figure(v)}" for name, v in family.metrics(score).items())
        print(f"on the {len(rows)} rows with a known target: {shown}", file=sys.stderr)
