"""Runs `demo` and `reproduce`, which need no data of the user's. Each returns the exit code."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from sadmm_flwr import api
from sadmm_flwr.cli import display
from sadmm_flwr.cli.commands import exit_code
from sadmm_flwr.federation.coordinator.files import simulated_sites
from sadmm_flwr.studies.datasets import demo_table
from sadmm_flwr.studies.fit import ignored_options
from sadmm_flwr.studies.fit import job as fitting
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.reports import output
from sadmm_flwr.studies.tables.sample import usable_sample
from sadmm_flwr.studies.tables.table import Table

_DEMO_REPORT = Path("sadmm-demo.html")


def demo(arguments: Namespace) -> int:
    """Run `sadmm demo`: fit one model to bundled data by three methods, and compare them.

    It writes a report to sadmm-demo.html, or to the folder of `--out`. Under `--json` or `--engine
    ray`, only the default method runs.
    """
    notes = _claim_output(arguments)
    if not arguments.json:
        print(
            "Sparse logistic regression on the Wisconsin breast cancer data. The rows are sorted\n"
            "by diagnosis and split over four sites, so three of them see one class only.\n",
            flush=True,
        )
    only_default = arguments.json or arguments.engine == "ray"
    methods = ["sadmm"] if only_default else ["sadmm", "admm", "newton"]
    table = demo_table()
    fits = [_fit_demo(table, method, arguments) for method in methods]
    fitted = fits[0]
    _save(arguments, fitted, notes)
    if arguments.json:
        print(json.dumps(fitted.summary()))
        return exit_code(fitted)
    _print_comparison(fits)
    if arguments.out:
        display.print_output_folder(arguments.out)
    else:
        with suppress(OSError):  # The demo should also work in a folder that it cannot write to.
            output.write_report(_DEMO_REPORT, fitted)
            print(f"\nThe report is in {_DEMO_REPORT}")
    return exit_code(fitted)


def _fit_demo(table: Table, method: str, arguments: Namespace) -> FitResult:
    """Fit the demo's sparse logistic regression by one method, at four simulated sites.

    The rows are sorted by class before they are split, so that the sites' data differ widely.
    """
    options = FitOptions("-1", method=method, l1=1.0, rounds=200)
    job = fitting.job_of(options)
    sites = simulated_sites(usable_sample(table, options), job, how="sorted")
    with display.progress(method, options.rounds, not arguments.json) as on_round:
        work = partial(fitting.fit, options=options, on_round=on_round)
        return api.consult_samples(work, sites, job, arguments.engine)


def _print_comparison(fits: list[FitResult]) -> None:
    """Print a table with a row for each of the demo's fits, and say which algorithm each ran."""
    summaries = [fitted.summary() for fitted in fits]
    header = ["method", "status", "rounds", "objective", "accuracy", "IPOPT", "client time"]
    rows = [
        [
            summary["method"],
            summary["status"],
            summary["rounds"],
            summary["objective"],
            f"{summary['metrics']['accuracy']:.1%}",
            summary["exact_solves"],
            f"{summary['client_seconds']:.2f} s",
        ]
        for summary in summaries
    ]
    print()
    display.print_table(header, rows)
    print()
    for summary in summaries:
        print(f"{summary['method']} ran {summary['algorithm_description']}.")
    print("`sadmm reproduce ccpp` runs Algorithm 1, and so does `sadmm fit` with a fixed --rho.")


def reproduce(arguments: Namespace) -> int:
    """Run `sadmm reproduce`: repeat one of the paper's experiments, and print the result."""
    from sadmm_flwr.cli import experiments  # It imports torch, which is slow.

    notes = _claim_output(arguments)
    rounds = arguments.rounds or experiments.EXPERIMENTS[arguments.experiment].rounds
    with display.progress(arguments.method, rounds, sys.stderr.isatty()) as on_round:
        fitted = experiments.reproduce(
            arguments.experiment,
            arguments.data,
            arguments.method,
            arguments.stationarity_tolerance,
            rounds=arguments.rounds,
            seed=arguments.seed,
            engine=arguments.engine,
            on_round=on_round,
        )
    _save(arguments, fitted, notes)
    if arguments.json:
        print(json.dumps(fitted.summary()))
    else:
        display.print_fit(fitted)
        if arguments.out:
            display.print_output_folder(arguments.out)
    return exit_code(fitted)


def _claim_output(arguments: Namespace) -> list[str]:
    """Check, before training, that the result can be written to the folder of `--out`, if given.

    Return a list of warnings for the report, and log them. It has one if `--overwrite` has no
    effect.
    """
    if arguments.out:
        output.claim(Path(arguments.out), bool(arguments.overwrite))
    notes = ignored_options.of_output(arguments.out, bool(arguments.overwrite))
    fitting.warn(notes)
    return notes


def _save(arguments: Namespace, fitted: FitResult, notes: list[str]) -> None:
    """Add the command line and the warnings `notes` to a fit, and save it if `--out` was given."""
    fitted.command = arguments.command_line
    fitted.notes += notes
    if arguments.out:
        output.write(Path(arguments.out), fitted)
