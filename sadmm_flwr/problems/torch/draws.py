"""Controls the global random generators of torch, NumPy and Python, which data transforms use."""

# ruff: noqa: NPY002

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def fixed_random_seeds() -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and restore them afterwards.

    Random transforms of the data then give the same samples whenever a site converts its model.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            random.seed(0)
            np.random.seed(0)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def random_state() -> tuple[object, ...]:
    """Return the states of the global generators, to compare and see if any has been drawn from."""
    _, numpy_key, *numpy_position = np.random.get_state()
    return (
        torch.get_rng_state().numpy().tobytes(),
        random.getstate(),
        np.asarray(numpy_key).tobytes(),
        *numpy_position,
    )
