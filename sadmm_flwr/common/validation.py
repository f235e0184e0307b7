"""Checks a record that was stored or received against the types of its dataclass."""

from functools import cache
from typing import Any, TypeVar, cast

Checked = TypeVar("Checked")


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter  # slow to import, and rarely needed at a site

    # Only a container takes a config, and its dataclasses inherit it.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def validated(kind: type[Checked], values: Any) -> Checked:
    """Raises a ValueError that names the field, and holds nothing of its content."""
    from pydantic import ValidationError

    try:
        checked: Checked = _adapter(cast(Any, kind)).validate_python((values,))[0]
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc'][1:]))}: {first['msg']}") from None
    return checked
