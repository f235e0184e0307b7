"""Options that are declared once, as fields of a dataclass.

The command line, the keyword arguments in Python and the run config all follow from the field.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, TypeVar, cast

from sadmm_flwr.errors import InputError

Value = TypeVar("Value")
Options = TypeVar("Options")

_KEY = "option"


@dataclass(frozen=True)
class Declaration:
    group: str  # its heading under --help
    help: str
    metavar: str | None = None
    choices: Collection[str] | None = None
    parse: Callable[[str], Any] | None = None  # from the command line's text
    separator: str = ""  # of a list, which may also be given by repeating the option


def option(default: Value, group: str, help: str, metavar: str | None = None, **more: Any) -> Value:
    declaration = Declaration(group, help, metavar, **more)
    return field(default=default, metadata={_KEY: declaration})


def declared(kind: Any) -> list[tuple[Field[Any], Declaration]]:
    return [(each, each.metadata[_KEY]) for each in fields(kind) if _KEY in each.metadata]


def parse_options(kind: type[Options], values: Mapping[str, Any], **others: Any) -> Options:
    """Take the options of `kind` among `values`. Keys may have dashes, and None is the default."""
    given = {key.replace("-", "_"): value for key, value in values.items() if value is not None}
    found = {}
    for each, declaration in declared(kind):
        value = given.get(each.name, each.default)
        if isinstance(each.default, bool) and not isinstance(value, bool):
            raise InputError(f"{each.name} must be true or false, not {value!r}")
        is_text = isinstance(each.default, str)
        found[each.name] = _text(value, declaration.separator) if is_text else value
    return kind(**found, **others)


def part_of(options: Any, kind: type[Options]) -> Options:
    """The fields that `options` inherits from `kind`, as an instance of `kind` itself."""
    return kind(**{each.name: getattr(options, each.name) for each in fields(cast(Any, kind))})


def _text(value: Any, separator: str) -> str:
    if not isinstance(value, list | tuple):
        return str(value)
    if separator == ";":
        return ";".join(value)
    return ",".join('"{}"'.format(str(item).replace('"', '""')) for item in value)
