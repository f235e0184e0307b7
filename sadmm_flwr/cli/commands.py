"""Runs the commands `fit`, `describe` and `curves`. Each function returns the exit code."""

import json
import logging
import sys
from argparse import Namespace

from sadmm_flwr import api
from sadmm_flwr.cli import display
from sadmm_flwr.common.text import printable
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.describe.result import DescriptiveResult
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitArguments

logger = logging.getLogger(__name__)

_EXIT_CODES = {"diverged": 1, "infeasible": 1, "incomplete": 3}


def exit_code(fitted: FitResult) -> int:
    """Return a fit's exit code: 1 if it diverged or is infeasible, 3 if it is incomplete, else 0.

    A fit is incomplete if a site dropped out, so that the model lacks that site's rows.
    """
    return _EXIT_CODES.get(fitted.status, 0)


def fit(arguments: Namespace) -> int:
    """Run `sadmm fit`: train a model on the sites' tables, and print the result."""
    options = parse_options(FitArguments, vars(arguments), sites=arguments.files)
    method = options.solver()["method"]
    with display.progress(method, options.rounds, sys.stderr.isatty()) as on_round:
        fitted = api.run(options, arguments.command_line, on_round)
    status_is_on_screen = sys.stdout.isatty() and not arguments.json
    if not (fitted.result.succeeded or status_is_on_screen):
        logger.warning("%s", fitted.message)
    if arguments.json:
        print(json.dumps(fitted.summary()))
    else:
        display.print_fit(fitted)
        if arguments.out:
            display.print_output_folder(arguments.out)
        else:
            print("\nNothing was saved; --out DIR keeps the model and writes a report.")
    return exit_code(fitted)


def describe(arguments: Namespace) -> int:
    """Run `sadmm describe`: print each column's means, counts and the like, over all sites."""
    options = parse_options(DescribeOptions, vars(arguments), sites=arguments.files)
    _print_descriptive(arguments, api.run_describe(options, arguments.command_line))
    return 0


def curves(arguments: Namespace) -> int:
    """Run `sadmm curves`: print each group's survival over time, and the log-rank test."""
    options = parse_options(CurvesOptions, vars(arguments), sites=arguments.files)
    _print_descriptive(arguments, api.run_curves(options, arguments.command_line))
    return 0


def _print_descriptive(arguments: Namespace, result: DescriptiveResult) -> None:
    """Print the result of `describe` or `curves`: as JSON under `--json`, and otherwise as tables.

    Below the tables, it says in which folder `--out` has saved the result.
    """
    if arguments.json:
        print(json.dumps(result.summary()))
        return
    print(result.text())
    if arguments.out:
        print(f"\n{result.name}.html, .csv and .json are in {printable(arguments.out)}")
