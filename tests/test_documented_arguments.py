"""Tests that `help` explains every public argument, and that what it says about them is true."""

import doctest
import inspect
import re
import warnings
from dataclasses import fields, is_dataclass

import pytest

import sadmm_flwr
from sadmm_flwr import SADMM, MessageSADMM, simulate
from sadmm_flwr.common.sizes import CONSTRAINED_NEWTON_LIMIT
from sadmm_flwr.flower.message_strategy import MessageResult
from sadmm_flwr.server.settings import METHODS
from tests.support import federations as fed


def field_names(item):
    """Return the names of a dataclass's fields, and none for anything else."""
    return {field.name for field in fields(item)} if is_dataclass(item) else set()


def public_callables():
    """Yield each public function and class, and each public method that the package defines."""
    for item in [*(getattr(sadmm_flwr, name) for name in sadmm_flwr.__all__), MessageResult]:
        yield pytest.param(item, id=item.__name__)
        if inspect.isclass(item):
            for name, method in inspect.getmembers(item, inspect.isroutine):
                module = getattr(method, "__module__", None) or ""
                is_public = module.startswith("sadmm_flwr") and not name.startswith("_")
                # A function that is a field's default, such as `Target.check`, is not a method.
                if is_public and name not in field_names(item):
                    yield pytest.param(method, id=f"{item.__name__}.{name}")


def section(item, title):
    """Return the lines under a title in a NumPy docstring, or "" if it has no such section."""
    pattern = rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)"
    match = re.search(pattern, inspect.getdoc(item) or "", re.MULTILINE | re.DOTALL)
    return match[1] if match else ""


def documented_names(text):
    """Return the names in a section that have a description, and a type unless they are starred."""
    entries = re.findall(r"^(\*+\w+|[\w, ]+(?= : \S)).*\n {4}\S", text, re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def argument_names(item):
    """Return the names of a callable's arguments, without `self`."""
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):
        return {"args"} if issubclass(item, BaseException) else set()
    return set(inspect.signature(item).parameters) - {"self"}


@pytest.mark.parametrize("item", list(public_callables()))
def test_every_argument_is_documented_and_no_other(item):
    assert inspect.getdoc(item)
    documented = documented_names(section(item, "Parameters"))
    if field_names(item) and not documented:
        documented = documented_names(section(item, "Attributes"))
    assert documented == argument_names(item)


@pytest.mark.parametrize("item", [SADMM, MessageSADMM, MessageSADMM.start, simulate])
def test_the_documented_defaults_are_the_real_ones(item):
    entries = dict(re.findall(r"^(\w+) : (.*)", section(item, "Parameters"), re.MULTILINE))
    for name, parameter in inspect.signature(item).parameters.items():
        if parameter.default is None:
            assert entries[name].endswith("optional"), name
        elif parameter.default is not parameter.empty:
            assert eval(entries[name].rpartition("default ")[2]) == parameter.default, name


@pytest.mark.parametrize("item", [SADMM, simulate])
def test_the_examples_give_the_output_that_they_show(item):
    example = doctest.DocTestParser().get_doctest(section(item, "Examples"), {}, "", None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


OTHER_VALUES = {
    "rho": 2.0,
    "accelerate": False,
    "switch_radius": 1.0,
    "switch_on": "sum",
    "stationarity_tolerance": 1.0,
    "delta": 0.5,
    "linearization": 1.0,
    "hessian": "dense",
    "fresh_hessian": True,
    "on_active_change": "exact",
    "order": "published",
    "initial_local": 1.0,
    "initial_dual": 1.0,
}


@pytest.mark.parametrize("method", METHODS)
def test_the_arguments_listed_as_ignored_are_those_that_get_a_warning(method):
    listed = re.search(rf'^- "{method}": (.*?)\.$', SADMM.__doc__, re.MULTILINE | re.DOTALL)[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SADMM(method=method, **OTHER_VALUES)
    warned_of = {str(warning.message).partition("=")[0] for warning in caught}
    assert set(re.findall(r"`(\w+)`", listed)) == warned_of
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("arguments", "algorithm"),
    [
        ({}, "quasi-newton"),
        ({"rho": 50.0}, "admm"),
        ({"accelerate": False}, "admm"),
        ({"initial_local": 0.0}, "admm"),
        ({"initial_dual": 1.0}, "admm"),
    ],
    ids=str,
)
def test_algorithm_1_runs_when_the_notes_say_so(arguments, algorithm):
    assert simulate(SADMM(**arguments), fed.clients("diabetes"), 2).algorithm == algorithm


def test_the_notes_give_the_real_limit_of_the_constrained_method():
    assert f"over {CONSTRAINED_NEWTON_LIMIT} shared parameters" in section(SADMM, "Notes")
