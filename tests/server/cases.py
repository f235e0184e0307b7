"""Helps to keep a few cases of a test in the quick run, and the others in the slow one."""

import pytest


def slow(*values):
    """Return a case for `parametrize` that only `pytest -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(count, quick):
    """Return the seeds below `count`, of which all but the first `quick` are marked as slow."""
    return [seed if seed < quick else slow(seed) for seed in range(count)]
