"""Tests the conversion of users' values to float64 arrays, and of arrays to a flat vector."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import torch

from sadmm_flwr import InputError
from sadmm_flwr.common.arrays import as_indices, as_vector, finite_array, flatten, unflatten


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [
        range(2),
        iter([0, 1]),
        [False, np.True_],
        np.array([0j, 1 + 0j]),
        np.ma.array([0, 1]),
        pd.Series([0, 1], dtype="category"),
        torch.tensor([False, True]),
        list(torch.tensor([0.0, 1.0], requires_grad=True)),
    ],
)
def test_numbers_of_any_type_become_a_float64_array(values):
    np.testing.assert_array_equal(finite_array("dose", values), np.array([0.0, 1.0]), strict=True)


@pytest.mark.parametrize(
    "values",
    [
        [[1], [1, 2]],
        ["one"],
        {2, 10},
        {0: 1.0},
        10**400,
        np.array([1j]),
        torch.tensor([1j]),
        pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"),
        ca.MX.sym("x"),
    ],
    ids=lambda values: type(values).__name__,
)
def test_values_that_are_no_array_of_real_numbers_are_refused(values):
    with pytest.raises(InputError, match="dose must be a rectangular array of numbers"):
        finite_array("dose", values)


@pytest.mark.parametrize(
    "values",
    [[1, None], [1, np.inf], np.ma.array([1, 2], mask=[False, True]), torch.tensor([1, np.nan])],
)
def test_a_missing_or_infinite_entry_is_located(values):
    with pytest.raises(InputError, match=r"dose contains NaN or infinity, first at index \[1\]"):
        finite_array("dose", values)


def test_float64_data_are_not_copied():
    values = np.arange(3.0)
    assert finite_array("dose", values) is values
    assert as_vector("x", values, 3) is values
    assert np.shares_memory(finite_array("dose", torch.from_numpy(values)), values)


@pytest.mark.parametrize("values", [range(1, 3), (1, 2), pd.Index([1, 2]), torch.tensor([1, 2])])
def test_indices_may_be_any_collection_of_integers(values):
    np.testing.assert_array_equal(as_indices("rows", values), np.array([1, 2]), strict=True)


@pytest.mark.parametrize("values", [1, [0.5], np.array([True, False]), [[0, 1]]])
def test_a_mask_or_other_values_are_refused_as_indices(values):
    with pytest.raises(InputError, match="rows must be a list of integer indices"):
        as_indices("rows", values)


def test_unflatten_undoes_flatten():
    arrays = [np.array([[1, 2], [3, 4]]), np.array(5), np.array([6, 7])]
    vector = flatten(arrays)
    assert vector.tolist() == [1, 2, 3, 4, 5, 6, 7]
    np.testing.assert_equal(unflatten(vector, [(2, 2), (), (2,)]), arrays)
