"""Checks that `help(Family)` documents all that a subclass can set or override."""

import inspect
import re

from sadmm_flwr import Family

MEMBERS = [name for name in vars(Family) if not name.startswith("_")]
PROPERTIES = [name for name in MEMBERS if isinstance(getattr(Family, name), property)]


def documented_names(member):
    """Return the names that have an entry with a description, in NumPy's style."""
    return set(re.findall(r"^(\w+) : .*\n    \S", inspect.getdoc(member), re.M))


def test_the_class_documents_its_arguments_and_attributes():
    names = {*inspect.signature(Family).parameters, *Family.__annotations__, "title", "subject"}
    assert documented_names(Family) == names


def test_every_property_has_a_docstring():
    assert [name for name in PROPERTIES if not getattr(Family, name).__doc__] == []
