"""The command line's grammar. Defaults live with the options that they fill."""

import argparse
import math
import re
from pathlib import Path
from typing import Any, NoReturn

from sadmm_flwr import __version__
from sadmm_flwr.methods.settings import METHODS
from sadmm_flwr.text import printable


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --na -9,-99 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)} (see {self.prog} --help)\n")


class _Joined(argparse.Action):
    """A list option may be repeated as well as comma-separated, or separated by its `const`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        parts = filter(None, [getattr(namespace, self.dest), values])
        setattr(namespace, self.dest, (self.const or ",").join(parts))


def _penalty(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or auto, not {text!r}") from None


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
    add("--delimiter", default="", metavar="X", help="one sign, or tab or space")
    add(
        "--na",
        action=_Joined,
        default="",
        metavar="CODES",
        help="codes for missing: CODE, or COLUMN=CODE for one column. "
        "The code `off` keeps built-in ones such as NA as categories",
    )
    add(
        "--recode",
        action=_Joined,
        const=";",
        default="",
        metavar="RULE",
        help="[SITE:]COLUMN:OLD=NEW,OLD=NEW replaces values, at one site or all; may be repeated",
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files", nargs="*", type=Path, metavar="FILE", help="a table for each site, or one to split"
    )
    add(
        "--target",
        required=True,
        metavar="COLUMN",
        help="a name, or a position from 0; -1 is the last",
    )
    add(
        "--task",
        choices=("regression", "classification", "count", "survival"),
        help="by default regression or classification, found from the target",
    )
    add("--event", metavar="COLUMN", help="for survival: 1 for an event, 0 for a censored time")
    add("--exposure", metavar="COLUMN", help="for counts: the time or size that each is out of")
    add("--weights", metavar="COLUMN", help="a factor for each row's loss")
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
    add("--site-column", metavar="COLUMN", help="split one file into the sites that this names")
    add = parser.add_argument_group("remote sites").add_argument
    add(
        "--federation",
        type=Path,
        metavar="DIR",
        help="of a running `sadmm serve`, in place of files",
    )
    add(
        "--secure",
        action="store_true",
        help="see only masked sums over 3 or more sites; implies newton",
    )
    add(
        "--wait-timeout",
        type=float,
        default=600.0,
        metavar="S",
        help="for sites to join (default 600)",
    )
    add("--round-timeout", type=float, default=120.0, metavar="S", help="for a reply (default 120)")
    add = parser.add_argument_group("model").add_argument
    add(
        "--errors",
        choices=("model", "robust"),
        help="standard errors, intervals and p-values; leaves out rows with missing values",
    )
    add("--site-effects", action="store_true", help="an unpenalised intercept for each site")
    add("--model", choices=("linear", "mlp"), help="linear, unless --hidden is given")
    add("--hidden", metavar="5[,5]", help="the widths of the hidden layers")
    add("--activation", help="sigmoid (default), tanh, softplus, silu or gelu")
    add(
        "--l1",
        type=_penalty,
        metavar="auto|X",
        help="the weight of ‖x‖₁ against the summed loss (default 0); auto cross-validates",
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


def _add_serve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", type=Path, metavar="DIR", help="holds the keys and invitations")
    add(
        "--sites", action=_Joined, default="", metavar="NAMES", help="to invite, also while it runs"
    )
    add("--revoke", action=_Joined, default="", metavar="NAMES", help="sites to shut out")
    add("--host", metavar="H", help="where to listen (default 127.0.0.1)")
    add("--port", type=int, metavar="P", help="default 8443; 0 takes a free one")
    add("--address", metavar="NAME:PORT", help="what the sites connect to (default H:P)")


def _add_join(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("invitation", type=Path, metavar="INVITATION")
    add("file", type=Path, nargs="?", metavar="FILE", help="this site's table")
    add(
        "--state",
        type=Path,
        metavar="DIR",
        help="for the key and audit.jsonl (default: in the user's data folder)",
    )
    add("--rules", type=Path, metavar="FILE", help="this site's rules, in TOML")
    add("--app", metavar="MODULE:NAME", help="serve this ClientApp of the site's own")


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
    _add_serve(command("serve", "run the server that remote sites join"))
    _add_join(join := command("join", "take part in a federation with this site's table"))
    status = command("status", "show a federation's sites, with their columns and rules")
    status.add_argument("directory", type=Path, metavar="DIR", help="the folder of `sadmm serve`")
    status.add_argument("--json", action="store_true", help="print it as JSON")
    predict.add_argument("directory", type=Path, metavar="DIR", help="the --out of a fit")
    predict.add_argument("file", type=Path, metavar="FILE")
    predict.add_argument("--probabilities", action="store_true", help="add a column for each class")
    for each in (fit, predict, join):
        _add_format_options(each)
    for each in (demo, reproduce, fit):
        _add_run_options(each)
    return parser
