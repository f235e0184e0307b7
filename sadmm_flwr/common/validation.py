"""Checks a record that was stored or received against the types of its dataclass."""

from functools import cache
from typing import Any, TypeVar, cast

Checked = TypeVar("Checked")


@cache
def _adapter(kind: Any) -> Any:
    """Return pydantic's validator for a tuple that holds one value of the type `kind`.

    The tuple is only a wrapper. It lets a dataclass have fields such as arrays, because pydantic
    does not accept the setting for that on a bare dataclass.
    """
    from pydantic import ConfigDict, TypeAdapter  # It is slow to import, and sites rarely need it.

    # pydantic takes no config for a bare dataclass. Inside a tuple, the dataclass inherits it.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def validated(kind: type[Checked], values: Any) -> Checked:
    """Build a value of the type `kind`, such as a dataclass, from `values`, checking each field.

    Raise a `ValueError` that names the first bad field. It does not quote the field's content,
    which may be confidential.
    """
    from pydantic import ValidationError

    try:
        checked: Checked = _adapter(cast(Any, kind)).validate_python((values,))[0]
    except ValidationError as error:
        first = error.errors()[0]
        field_path = ".".join(map(str, first["loc"][1:]))
        raise ValueError(f"{field_path}: {first['msg']}") from None
    return checked
