"""Turns the options that a dataclass declares into flags of the command line."""

import argparse
from collections.abc import Collection
from numbers import Real
from typing import Any

from sadmm_flwr.studies.declarations import Declaration, declared

_FIRST_HEADINGS = ("columns", "model", "sites", "solver")  # in `--help`


class JoinRepeated(argparse.Action):
    """Lets a flag be repeated, by joining its values into one text.

    They are joined by the action's `const`, or else by commas, so `--na a --na b` is `--na a,b`.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        parts = [part for part in (getattr(namespace, self.dest), values) if part]
        setattr(namespace, self.dest, (self.const or ",").join(parts))


def add_declared(parser: argparse.ArgumentParser, kind: type, only: Collection[str] = ()) -> None:
    """Add a flag to `parser` for each option of the dataclass `kind`, or just for those in `only`.

    A flag that the user does not give has the value None, which stands for the option's default.
    """
    options = [(field, how) for field, how in declared(kind) if not only or field.name in only]
    headings = dict.fromkeys([*_FIRST_HEADINGS, *(how.group for _, how in options)])
    groups = {heading: parser.add_argument_group(heading) for heading in headings}
    for field, how in options:
        groups[how.group].add_argument(
            "--" + field.name.replace("_", "-"),
            default=None,
            help=_help_with_default(how, field.default),
            **_how_to_parse(how, field.default),
        )


def _how_to_parse(declaration: Declaration, default: Any) -> dict[str, Any]:
    """Return the keywords of argparse's `add_argument` for one option, such as its type or choices.

    `declaration` is the option's description in its dataclass, and `default` is its default value.
    """
    if isinstance(default, bool):
        return {"action": "store_true"}
    convert = declaration.parse or (type(default) if isinstance(default, Real) else str)
    arguments: dict[str, Any] = {"metavar": declaration.metavar, "type": convert}
    if declaration.choices:
        arguments["choices"] = list(declaration.choices)
    if declaration.separator:
        arguments |= {"action": JoinRepeated, "const": declaration.separator}
    return arguments


def _help_with_default(declaration: Declaration, default: Any) -> str:
    """Return an option's text for `--help`, with its default unless that is empty or "auto"."""
    if isinstance(default, bool) or default in (None, "", (), "auto"):
        return declaration.help
    shown = f"{default:g}" if isinstance(default, float) else default
    return f"{declaration.help} (default {shown})"
