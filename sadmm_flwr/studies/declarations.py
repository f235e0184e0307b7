"""Options that are declared once, as fields of a dataclass.

The command line, the keyword arguments in Python and the run config all follow from the field.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, ParamSpec, TypeVar, cast

from sadmm_flwr.common.errors import InputError

Value = TypeVar("Value")
Options = TypeVar("Options")
Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")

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


def same_as(kind: Any, name: str) -> Any:
    """The option of that name, as the dataclass `kind` declares it."""
    (original,) = (each for each in fields(kind) if each.name == name)
    return field(default=original.default, metadata=original.metadata)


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


def with_arguments_of(
    options: Callable[Arguments, Any],
) -> Callable[[Callable[[Any, str], Outcome]], Callable[Arguments, Outcome]]:
    """Give a function the signature and the help of a dataclass of declared options.

    The function gets them parsed, and the call as text.
    """
    whole, described = inspect.signature(options), declared(options)
    public = {"sites", *(each.name for each, _ in described)}
    signature = whole.replace(parameters=[p for p in whole.parameters.values() if p.name in public])

    def decorate(function: Callable[[Any, str], Outcome]) -> Callable[Arguments, Outcome]:
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            sites = given.pop("sites", None)
            shown = ", ".join(f"{name}={value!r}" for name, value in given.items())
            parsed = parse_options(cast(Any, options), given, sites=sites)
            return function(parsed, f"{function.__name__}(…, {shown})")

        lines = [f"    {each.name} : {declaration.help}\n" for each, declaration in described]
        call.__name__ = call.__qualname__ = function.__name__
        call.__module__, call.__doc__ = (
            function.__module__,
            f"{function.__doc__}{''.join(lines)[4:]}",
        )
        returns = inspect.signature(function).return_annotation
        vars(call)["__signature__"] = signature.replace(return_annotation=returns)
        return call

    return decorate


def _text(value: Any, separator: str) -> str:
    if not isinstance(value, list | tuple):
        return str(value)
    if separator == ";":
        return ";".join(value)
    return ",".join('"{}"'.format(str(item).replace('"', '""')) for item in value)
