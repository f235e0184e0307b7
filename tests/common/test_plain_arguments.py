"""Tests the conversion of users' arguments to built-in values."""

from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from sadmm_flwr import InputError
from sadmm_flwr.common.arguments import as_path, plain

CONVERSIONS = {
    "NumPy float": (np.float32(0.5), 0.5),
    "long double": (np.longdouble(0.5), 0.5),
    "NumPy integer": (np.int64(3), 3),
    "NumPy bool": (np.True_, True),
    "NumPy text": (np.str_("age"), "age"),
    "fraction": (Fraction(1, 4), 0.25),
    "0-d array": (np.array(3), 3),
    "0-d tensor": (torch.tensor(0.5, requires_grad=True), 0.5),
    "DM number": (ca.DM(2), 2.0),
    "DM column": (ca.DM([1, 2]), [1.0, 2.0]),
    "DM matrix": (ca.DM([[1, 2], [3, 4]]), [[1.0, 2.0], [3.0, 4.0]]),
    "tuple": ((np.int8(1), "a"), [1, "a"]),
    "range": (range(2), [0, 1]),
    "iterator": (iter(np.arange(2)), [0, 1]),
    "set": ({"b", "a"}, ["a", "b"]),
    "dictionary": ({np.str_("a"): (np.int64(1),)}, {"a": [1]}),
    "path": (Path("a.csv"), "a.csv"),
    "tensor": (torch.ones(1, 2, requires_grad=True), [[1.0, 1.0]]),
    "Index": (pd.Index(["a", "b"]), ["a", "b"]),
    "Series": (pd.Series([1, 2], index=["a", "b"]), [1, 2]),
    "pandas frame": (pd.DataFrame([[5, 6], [7, 8]]), [[5, 6], [7, 8]]),
    "polars frame": (pl.DataFrame({"a": [5, 7], "b": [6, 8]}), [[5, 6], [7, 8]]),
    "NumPy matrix": (np.array([[1, 2]]).view(np.matrix), [[1, 2]]),
    "masked array": (np.ma.array([1, 2], mask=[False, True]), [1, None]),
    "date in nanoseconds": (np.datetime64("2020-01-02", "ns"), datetime(2020, 1, 2)),
    "durations in nanoseconds": (np.array([10**9], "timedelta64[ns]"), [timedelta(seconds=1)]),
}


@pytest.mark.parametrize(("value", "expected"), CONVERSIONS.values(), ids=CONVERSIONS)
def test_a_value_becomes_the_built_in_one(value, expected):
    assert repr(plain(value)) == repr(expected)  # Unlike ==, this tells the types apart.


@pytest.mark.parametrize(
    "value", [None, "text", b"bytes", len, ca.SX.sym("x", 2), sparse.csr_matrix([[1.0]])]
)
def test_a_value_without_a_built_in_form_is_returned_as_it_is(value):
    assert plain(value) is value


def test_a_path_may_be_text_and_may_start_at_the_home_folder():
    assert as_path("out", "~/results") == Path.home() / "results"
    with pytest.raises(InputError, match="out must be a path, not 3"):
        as_path("out", 3)
