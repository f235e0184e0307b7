"""The command line's grammar. The options of a fit are declared where they are used."""

import argparse
import math
import re
from collections.abc import Collection, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NoReturn

from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__
from sadmm_flwr.server.settings import METHODS
from sadmm_flwr.studies.declarations import declared
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.fit.options import Study
from sadmm_flwr.studies.tables.options import Format

_FIRST_GROUPS = ("columns", "model", "sites", "solver")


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


def _add_declared(parser: argparse.ArgumentParser, kind: type, only: Collection[str] = ()) -> None:
    """The options that the dataclass `kind` declares, or `only` some of them."""
    options = [pair for pair in declared(kind) if not only or pair[0].name in only]
    titles = [*_FIRST_GROUPS, *(declaration.group for _, declaration in options)]
    groups = {title: parser.add_argument_group(title) for title in dict.fromkeys(titles)}
    for field, declaration in options:
        default, text = field.default, declaration.help
        how: dict[str, Any] = {"action": "store_true"}
        if not isinstance(default, bool):
            kind_of_value = declaration.parse or (
                type(default) if isinstance(default, Real) else str
            )
            how = {"metavar": declaration.metavar, "type": kind_of_value}
            how |= {"choices": list(declaration.choices)} if declaration.choices else {}
            how |= (
                {"action": _Joined, "const": declaration.separator} if declaration.separator else {}
            )
            if default not in (None, "", (), "auto"):
                text += (
                    f" (default {default:g})"
                    if isinstance(default, float)
                    else f" (default {default})"
                )
        flag = "--" + field.name.replace("_", "-")
        groups[declaration.group].add_argument(flag, help=text, **how)


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )


def _add_study(parser: argparse.ArgumentParser, kind: type) -> None:
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="a table for each site, or one to split"
    )
    _add_declared(parser, kind)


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
    describe = command("describe", "tabulate the columns of all sites' rows: the paper's Table 1")
    curves = command("curves", "draw survival curves by group, with the log-rank test")
    fit = command("fit", "train a model on your own tables")
    predict = command("predict", "print a trained model's predictions as CSV")
    _add_reproduce(reproduce)
    for each, kind in ((describe, DescribeOptions), (curves, CurvesOptions), (fit, Study)):
        _add_study(each, kind)
    _add_serve(command("serve", "run the server that remote sites join"))
    _add_join(join := command("join", "take part in a federation with this site's table"))
    status = command("status", "show a federation's sites, with their columns and rules")
    status.add_argument("directory", type=Path, metavar="DIR", help="the folder of `sadmm serve`")
    status.add_argument("--json", action="store_true", help="print it as JSON")
    allow = command("allow", "at a site: list the runs that wait or were refused, or allow one")
    allow.add_argument("run", nargs="?", metavar="RUN", help="as the site's message names it")
    allow.add_argument("--state", type=Path, metavar="DIR", help="as given to `sadmm join`")
    predict.add_argument("directory", type=Path, metavar="DIR", help="the --out of a fit")
    predict.add_argument("file", type=Path, metavar="FILE")
    predict.add_argument("--probabilities", action="store_true", help="add a column for each class")
    for each in (predict, join):
        _add_declared(each, Format)
    for each in (demo, reproduce):
        _add_declared(each, Study, only=("engine", "out", "overwrite"))
        each.set_defaults(engine=Study.engine)
    for each in (demo, reproduce, describe, curves, fit):
        _add_json(each)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """An option that is not given is None."""
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "fit" and not (arguments.target or arguments.formula):
        parser.error("fit needs --target or --formula")
    return arguments
