"""The global random generators of torch, NumPy and Python, which a user's transforms draw from."""

# ruff: noqa: NPY002

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def same_draws() -> Iterator[None]:
    """Seed them, and put them back afterwards."""
    pythons, numpys = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            random.seed(0)
            np.random.seed(0)
            yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)


def random_state() -> tuple[object, ...]:
    _, key, *position = np.random.get_state()
    return (
        torch.get_rng_state().numpy().tobytes(),
        random.getstate(),
        np.asarray(key).tobytes(),
        *position,
    )
