"""The command line's grammar. Defaults live with the options that they fill."""

import argparse
import math
from pathlib import Path
from typing import Any, NoReturn

from sadmm_flwr import __version__
from sadmm_flwr.methods.settings import METHODS
from sadmm_flwr.text import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)} (see {self.prog} --help)\n")


class _Joined(argparse.Action):
    """A list option may be repeated as well as comma-separated."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(
            namespace, self.dest, ",".join(filter(None, [getattr(namespace, self.dest), values]))
        )


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--engine",
        choices=("local", "ray"),
        default="local",
        help="ray is Flower's Simulation Engine",
    )
    add("--out", metavar="DIR", help="write the model, history, summary and report here")
    add("--overwrite", action="store_true", help="replace an earlier result in DIR")
    add("--json", action="store_true", help="print one JSON object and nothing else")


def _add_format_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("file format (detected unless given)").add_argument
    add("--header", choices=("auto", "yes", "no"), default="auto")
    add("--encoding", default="", help="such as cp1250")
    add("--decimal", default="", metavar=".|,", help="the decimal mark")
    add("--sheet", default="", help="a workbook's sheet; by default the first with a table")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files", nargs="+", type=Path, metavar="FILE", help="a table for each site, or one to split"
    )
    add(
        "--target",
        required=True,
        metavar="COLUMN",
        help="a name, or a position from 0; -1 is the last",
    )
    add(
        "--task", choices=("regression", "classification"), help="by default, found from the target"
    )
    add("--ignore", action=_Joined, metavar="COLUMNS", help="columns to leave out, such as an id")
    add(
        "--categorical",
        action=_Joined,
        metavar="COLUMNS",
        help="columns whose values are categories",
    )
    add(
        "--holdout",
        type=float,
        metavar="SHARE",
        help="the share of each site's rows kept for testing",
    )
    add("--clients", type=int, metavar="N", help="sites to split one file over (default 4)")
    add("--split", choices=("order", "shuffle", "sorted"), help="how to split it (default order)")
    add = parser.add_argument_group("model").add_argument
    add("--model", choices=("linear", "mlp"), help="linear, unless --hidden is given")
    add("--hidden", metavar="5[,5]", help="the widths of the hidden layers")
    add("--activation", help="sigmoid (default), tanh, softplus, silu or gelu")
    add(
        "--l1",
        type=float,
        metavar="X",
        help="the weight of ‖x‖₁ against the summed loss (default 0)",
    )
    add("--l2", type=float, metavar="X", help="the weight of ‖x‖² (default 0)")
    add("--penalize-bias", action="store_true", help="penalise the biases too")
    add = parser.add_argument_group("solver").add_argument
    add("--method", choices=METHODS, help="default sadmm")
    add("--rho", metavar="auto|X", help="ADMM's penalty (default auto)")
    add("--rounds", type=int, metavar="K", help="the most rounds (default 500)")
    add(
        "--tol",
        type=float,
        metavar="X",
        help="the relative residual to stop at; 0 never stops early",
    )
    add(
        "--seed", type=int, metavar="S", help="for the start, the split and the holdout (default 0)"
    )
    add("--resume", action="store_true", help="go on from the checkpoint in --out")


def _add_reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", choices=("ccpp", "robot"))
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="where the data files are; else they are downloaded",
    )
    add("--method", choices=METHODS, default="sadmm")
    add(
        "-D",
        "--stationarity-tolerance",
        type=float,
        default=math.inf,
        metavar="D",
        help="take correctors until ε ≤ D, in the paper's units (default: no correctors)",
    )
    add("--rounds", type=int, metavar="K", help="default 200 for ccpp and 600 for robot")
    add("--seed", type=int, default=0, metavar="S", help="for ssadmm, and for the robot's start")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sadmm", description="Federated learning by sensitivity-assisted ADMM.")
    parser.add_argument("--version", action="version", version=f"sadmm-flwr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later release adds an option.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "train on a bundled data set split over four sites")
    reproduce = command("reproduce", "run one of the paper's experiments")
    fit = command("fit", "train a model on your own tables")
    predict = command("predict", "print a trained model's predictions as CSV")
    _add_reproduce(reproduce)
    _add_fit(fit)
    predict.add_argument("directory", type=Path, metavar="DIR", help="the --out of a fit")
    predict.add_argument("file", type=Path, metavar="FILE")
    predict.add_argument("--probabilities", action="store_true", help="add a column for each class")
    for each in (fit, predict):
        _add_format_options(each)
    for each in (demo, reproduce, fit):
        _add_run_options(each)
    return parser
