"""Tests that no function of the package has too many branches to be read in one go."""

from radon import complexity as radon

from tests.support.checkout import ROOT

HIGHEST_COMPLEXITY = 20  # This is the upper end of radon's rank C.


def test_no_function_has_a_cyclomatic_complexity_above_the_limit():

    complexities = {
        f"{path.relative_to(ROOT)}:{block.lineno} {block.name}": block.complexity
        for path in (ROOT / "sadmm_flwr").rglob("*.py")
        for block in radon.add_inner_blocks(radon.cc_visit(path.read_text(encoding="utf-8")))
        if block.letter != "C"  # This leaves out classes, and keeps functions and methods.
    }
    assert complexities
    assert {name: value for name, value in complexities.items() if value > HIGHEST_COMPLEXITY} == {}
