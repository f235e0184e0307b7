"""The import paths that released manuals show still lead to today's classes."""

import subprocess
import sys
from importlib import import_module

import pytest

import sadmm_flwr

SHOWN = {
    "sadmm_flwr.errors": ["ConvergenceWarning"],
    "sadmm_flwr.models.problem": ["Problem"],
    "sadmm_flwr.methods.penalties": ["Penalty"],
    "sadmm_flwr.families": ["Family"],
    "sadmm_flwr.fitting.channel": ["Channel"],
    "sadmm_flwr.fitting.options": ["Sources"],
    "sadmm_flwr.queries.job": ["Job"],
    "sadmm_flwr.queries.query": ["Disclosure", "SumQuery"],
    "sadmm_flwr.study": ["consult"],
    "sadmm_flwr.tables.selection": ["Selection", "Target"],
}


@pytest.mark.parametrize("module", SHOWN)
def test_an_old_path_gives_the_public_object(module):
    for name in SHOWN[module]:
        assert getattr(import_module(module), name) is getattr(sadmm_flwr, name)


def test_an_old_path_works_as_the_first_import():
    program = "from sadmm_flwr.models.problem import Problem; import sadmm_flwr; sadmm_flwr.errors"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import_module("sadmm_flwr.models.nothing")
