"""Tests random convex problems in random units against a solve of the pooled problem."""

import pytest

from tests.server.cases import seeds
from tests.support.random_programs import RandomProgram
from tests.support.random_studies import LASTING_FAULTS, RandomStudy


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("seed", seeds(60, quick=6))
def test_random_studies_agree_with_a_pooled_solve(seed, method):
    study = RandomStudy(seed)
    result = study.run(method)
    assert result.status == ("incomplete" if study.fault in LASTING_FAULTS else "converged"), study
    if result.status == "converged":
        gap, distance = study.errors(result)
        assert gap < 1e-9, study
        assert distance < 1e-4, study


@pytest.mark.parametrize("seed", seeds(30, quick=4))
def test_random_programs_agree_with_a_pooled_solve(seed):
    program = RandomProgram(seed)
    result, clients = program.run()
    assert result.status == ("converged" if program.feasible else "infeasible"), program
    if program.feasible:
        assert max(program.errors(result, clients)) < 1e-6, program
