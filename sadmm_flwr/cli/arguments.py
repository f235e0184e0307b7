"""Defines the subcommands of `sadmm` with their arguments, and parses a command line.

The options of `fit`, `describe` and `curves` are declared in studies/, as fields of dataclasses.
"""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from sadmm_flwr.cli.flags import JoinRepeated, add_declared
from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__
from sadmm_flwr.server.settings import METHODS
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.fit.options import FitArguments
from sadmm_flwr.studies.tables.options import Format


class _Parser(argparse.ArgumentParser):
    """This parser reports an error in one line, and reads -9,-99 as a value, not as a flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Otherwise argparse would take the codes in `--na -9,-99` for an unknown flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line, or `sys.argv` if `argv` is None. Exit with code 2 if it is wrong."""
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "fit" and not (arguments.target or arguments.formula):
        parser.error("fit needs --target or --formula")
    return arguments


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the `sadmm` command, with all its subcommands."""
    parser = _Parser(prog="sadmm", description="Federated learning by sensitivity-assisted ADMM.")
    parser.add_argument("--version", action="version", version=f"sadmm-flwr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later release adds an option.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_example_arguments(command("demo", "train on a bundled data set split over four sites"))
    _add_reproduce_arguments(command("reproduce", "run one of the paper's experiments"))
    for name, options, purpose in (
        ("describe", DescribeOptions, "tabulate the columns of all sites' rows: a study's Table 1"),
        ("curves", CurvesOptions, "draw survival curves by group, with the log-rank test"),
        ("fit", FitArguments, "train a model on your own tables"),
    ):
        _add_analysis_arguments(command(name, purpose), options)
    _add_predict_arguments(command("predict", "print a trained model's predictions as CSV"))
    _add_serve_arguments(command("serve", "run the server that remote sites join"))
    _add_join_arguments(command("join", "take part in a federation with this site's table"))
    _add_status_arguments(
        command("status", "show a federation's sites, with their columns and rules")
    )
    _add_allow_arguments(
        command("allow", "at a site: list the runs that wait or were refused, or allow one")
    )
    return parser


def _add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )


def _add_analysis_arguments(parser: argparse.ArgumentParser, options: type) -> None:
    """Add the arguments of `fit`, `describe` or `curves` to that subcommand's parser.

    They are the input files, `--json`, and a flag for each option of the dataclass `options`.
    """
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="a table for each site, or one to split"
    )
    add_declared(parser, options)
    _add_json_flag(parser)


def _add_example_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `demo` and `reproduce` have in common."""
    add_declared(parser, FitArguments, only=("engine", "out", "overwrite"))
    parser.set_defaults(engine=FitArguments.engine)
    _add_json_flag(parser)


def _add_reproduce_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "experiment",
        choices=("ccpp", "robot"),
        help="the regression for a power plant, or the classification for a robot",
    )
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="the folder with the data files; without it they are downloaded",
    )
    add(
        "--method",
        choices=METHODS,
        default="sadmm",
        help="the method to run (default sadmm, which here is the paper's Algorithm 1)",
    )
    add(
        "-D",
        "--stationarity-tolerance",
        type=float,
        default=math.inf,
        metavar="D",
        help="take correctors until ε ≤ D, in the paper's units (default: no correctors)",
    )
    add(
        "--rounds",
        type=int,
        metavar="K",
        help="the number of rounds (default 200 for ccpp and 600 for robot)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="S",
        help="the seed of ssadmm's switch, and of the robot's initial weights",
    )
    _add_example_arguments(parser)


def _add_predict_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", type=Path, metavar="DIR", help="the --out folder of a fit")
    add("file", type=Path, metavar="FILE", help="the table whose rows are to be predicted")
    add("--probabilities", action="store_true", help="add a column for each class")
    add_declared(parser, Format)


def _add_serve_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", type=Path, metavar="DIR", help="the folder for the keys and the invitations")
    names: dict[str, Any] = {"action": JoinRepeated, "default": "", "metavar": "NAMES"}
    add("--sites", **names, help="the sites to invite, also while the server runs")
    add("--revoke", **names, help="the sites to shut out")
    add("--host", metavar="H", help="the address to listen on (default 127.0.0.1)")
    add("--port", type=int, metavar="P", help="the port (default 8443); 0 takes a free one")
    add("--address", metavar="NAME:PORT", help="what the sites connect to (default H:P)")


def _add_join_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("invitation", type=Path, metavar="INVITATION", help="the file that the coordinator sent")
    add("file", type=Path, nargs="?", metavar="FILE", help="this site's table")
    add(
        "--state",
        type=Path,
        metavar="DIR",
        help="the folder for the site's key and audit.jsonl (default: in the user's data folder)",
    )
    add("--rules", type=Path, metavar="FILE", help="this site's rules, in TOML")
    add("--app", metavar="MODULE:NAME", help="serve the site's own ClientApp, in place of a table")
    add_declared(parser, Format)


def _add_status_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="the folder of `sadmm serve`")
    _add_json_flag(parser)


def _add_allow_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", nargs="?", metavar="RUN", help="the run to allow, as the site's message names it")
    add("--state", type=Path, metavar="DIR", help="the site's folder, as given to `sadmm join`")
