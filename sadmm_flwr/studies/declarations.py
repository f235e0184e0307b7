"""Declares each option once, as a field of a dataclass.

The command line's flag, the keyword argument in Python with its documentation, and the key of
Flower's run config all follow from that field.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, ParamSpec, TypeVar, cast

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.errors import InputError

Value = TypeVar("Value")
Options = TypeVar("Options")
Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")

_KEY = "option"  # of a field's metadata
_DOCSTRING_WIDTH = 88


@dataclass(frozen=True)
class Declaration:
    """Says how a command's option is shown in `--help`, and how the user's value for it is read."""

    group: str  # the heading under which `--help` lists it
    help: str
    metavar: str | None = None  # what stands for its value in `--help`
    choices: Collection[str] | None = None
    parse: Callable[[str], Any] | None = None  # turns the command line's text into the value
    separator: str = ""  # joins the items of a list, which repeating the flag also adds to
    takes_list: bool = False  # whether Python may pass a list, although the flag cannot be repeated
    type_name: str = ""  # for the docstring, where the default does not show the type


def option(default: Value, group: str, help: str, metavar: str | None = None, **more: Any) -> Value:
    """Return a dataclass field that also declares a command-line flag and a keyword argument.

    `group` is its heading in `--help`, `help` describes it, and `metavar` stands for its value
    there. `more` sets further fields of `Declaration`, such as `choices`.
    """
    declaration = Declaration(group, help, metavar, **more)
    return field(default=default, metadata={_KEY: declaration})


def same_as(kind: Any, name: str) -> Any:
    """Return a dataclass field with the default and the help of the option `name` of `kind`.

    Two commands' dataclasses can thus offer one option, which is declared only in `kind`.
    """
    (original,) = (each for each in fields(kind) if each.name == name)
    return field(default=original.default, metadata=original.metadata)


def declared(kind: Any) -> list[tuple[Field[Any], Declaration]]:
    """List the fields of the dataclass `kind` that are options, which users can set.

    Those are the fields made by `option`. Each comes with its `Declaration`, which has its help
    text and says how its value is read.
    """
    return [(each, each.metadata[_KEY]) for each in fields(kind) if _KEY in each.metadata]


def parse_options(kind: type[Options], values: Mapping[str, Any], **others: Any) -> Options:
    """Return an instance of the dataclass `kind`, with its options taken from `values`.

    A key may have dashes for underscores, and the value None stands for the default. Keys that are
    not options of `kind` are ignored. `others` are passed on to `kind` as they are.

    If `kind` has a field called `given`, it gets the names of the options that have a value here.
    """
    given = {key.replace("-", "_"): value for key, value in values.items() if value is not None}
    options = {}
    for each, _ in declared(kind):
        value = _converted(each, given.get(each.name, each.default))
        if isinstance(each.default, bool) and not isinstance(value, bool):
            raise InputError(f"{each.name} must be true or false, not {value!r}")
        options[each.name] = value
    if hasattr(kind, "given"):
        others["given"] = tuple(name for name in options if name in given)
    return kind(**options, **others)


def convert_fields(instance: Any, kind: Any, but: Collection[str] = ()) -> None:
    """Replace NumPy's, pandas' and similar values in a frozen dataclass by plain Python ones.

    It converts the fields that the dataclass `kind` has, except those named in `but`.
    """
    for each in fields(kind):
        if each.name not in but:
            object.__setattr__(instance, each.name, _converted(each, getattr(instance, each.name)))


def _converted(target: Field[Any], value: Any) -> Any:
    """Return a user's `value` for the dataclass field `target` in plain Python, not NumPy, types.

    If the field's default is text, the result is text too: a list is joined as it would be typed on
    the command line. A collection that the field does not take raises an `InputError`.
    """
    value = plain(value)
    if value is None or not isinstance(target.default, str):
        return value
    if isinstance(value, bool) and target.name == "out":  # A column may well be named True.
        raise InputError(f"out takes a folder's name, not the truth value {value}")
    if not isinstance(value, list | dict):
        return str(value)
    declaration = target.metadata.get(_KEY)
    if not (declaration and (declaration.separator or declaration.takes_list)):
        raise InputError(f"{target.name} takes a single value, not a collection of {len(value)}")
    if isinstance(value, dict):
        raise InputError(f"{target.name} takes a text or a list, not a dictionary")
    if declaration.separator == ";":
        return ";".join(map(str, value))
    return ",".join('"{}"'.format(str(item).replace('"', '""')) for item in value)


def part_of(options: Any, kind: type[Options]) -> Options:
    """Copy the fields that `options` inherits from the dataclass `kind` into a new `kind`.

    This takes one set of options, such as those for reading files, out of all of a command's.
    """
    return kind(**{each.name: getattr(options, each.name) for each in fields(cast(Any, kind))})


def with_arguments_of(
    options: Callable[Arguments, Any],
) -> Callable[[Callable[[Any, str], Outcome]], Callable[Arguments, Outcome]]:
    """Return a decorator that gives a function such as `fit` a keyword argument for each option.

    Callers pass `sites` and the options that the dataclass `options` declares. The decorated
    function receives them as one instance of that dataclass, and also the call as text, which the
    HTML report shows. The line `{options}` in its docstring is replaced by the documentation of
    every option.
    """
    whole = inspect.signature(options)
    public = {"sites", *(each.name for each, _ in declared(options))}
    signature = whole.replace(parameters=[p for p in whole.parameters.values() if p.name in public])

    def decorate(function: Callable[[Any, str], Outcome]) -> Callable[Arguments, Outcome]:
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            sites = given.pop("sites", None)
            values = {name: plain(value) for name, value in given.items()}
            shown = ", ".join(f"{name}={value!r}" for name, value in values.items())
            parsed = parse_options(cast(Any, options), values, sites=sites)
            return function(parsed, f"{function.__name__}(…, {shown})")

        call.__name__ = call.__qualname__ = function.__name__
        call.__module__ = function.__module__
        entries = {each.name: _documentation(each, how) for each, how in declared(options)}
        in_order = "\n".join(entries[name] for name in signature.parameters if name in entries)
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", in_order)
        returns = inspect.signature(function).return_annotation
        vars(call)["__signature__"] = signature.replace(return_annotation=returns)
        return call

    return decorate


def _documentation(target: Field[Any], declaration: Declaration) -> str:
    """Return the text that documents the option `target` in a NumPy-style docstring.

    It has the option's name, type and default, and the help text from its `declaration`.
    """
    if declaration.choices:
        type_name = "{" + ", ".join(map(repr, declaration.choices)) + "}"
    elif declaration.separator or declaration.takes_list:
        type_name = "list or str"
    else:
        type_name = declaration.type_name or type(target.default).__name__
    default = "optional" if target.default in (None, "", ()) else f"default {target.default!r}"
    sentence = declaration.help[0].upper() + declaration.help[1:].removesuffix(".") + "."
    description = textwrap.indent(textwrap.fill(sentence, _DOCSTRING_WIDTH), "    ")
    return f"{target.name} : {type_name}, {default}\n{description}"
