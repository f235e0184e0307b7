"""Keeps an attribute working under the name that an earlier release gave it."""

from collections.abc import Callable
from operator import attrgetter
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def former_names(**current_names: str) -> Callable[[Class], Class]:
    """Return a class decorator that lets attributes and methods be read under their former names.

    Each keyword is a former name, and its value is the current one. A former name is not a field of
    a dataclass, so it is never stored or sent.
    """

    def decorate(kind: Class) -> Class:
        for former, current in current_names.items():
            setattr(kind, former, property(attrgetter(current), doc=f"Use `{current}` instead."))
        return kind

    return decorate
