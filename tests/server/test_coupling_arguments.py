"""Tests that the couplings take NumPy's, pandas', torch's and CasADi's values like plain ones."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import torch

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    FeatureBlock,
    FixedTotal,
    InputError,
    SADMMClient,
    SharedCost,
    SharedLoss,
    simulate,
)

NUMBERS = {
    "NumPy integer": np.int64,
    "float32": np.float32,
    "0-d array": np.array,
    "tensor": lambda value: torch.tensor(float(value), requires_grad=True),
    "DM": ca.DM,
}
VECTORS = {
    "range": lambda values: values,
    "generator": lambda values: (value for value in values),
    "Series": lambda values: pd.Series(values, index=values[::-1]),
    "one column": pd.DataFrame,
    "tensor": lambda values: torch.tensor(values, dtype=torch.float32, requires_grad=True),
    "DM": lambda values: ca.DM(list(values)),
}
x = ca.SX.sym("x", 3)


def allocations(total):
    """Return what two sites get whose costs are ‖x‖² and 2‖x‖², so that they share 2 to 1."""
    sites = [SADMMClient(CasadiProblem(x, price * ca.sumsqr(x))) for price in (1, 2)]
    result = simulate(SADMM(coupling=FixedTotal(total)), sites)
    return np.array(list(result.allocations.values()))


@pytest.mark.parametrize("convert", NUMBERS.values(), ids=NUMBERS)
def test_one_number_is_the_total_of_every_entry(convert):
    np.testing.assert_allclose(allocations(convert(6)), [[4, 4, 4], [2, 2, 2]])


@pytest.mark.parametrize("convert", VECTORS.values(), ids=VECTORS)
def test_a_total_may_be_any_vector(convert):
    np.testing.assert_allclose(allocations(convert(range(3, 12, 3))), [[2, 4, 6], [1, 2, 3]])


@pytest.mark.parametrize("convert", VECTORS.values(), ids=VECTORS)
def test_the_targets_of_a_shared_loss_may_be_any_vector(convert):
    coupling = SharedLoss(convert(range(1, 9, 2)), np.str_("squared"), np.True_)
    site = SADMMClient(FeatureBlock(np.arange(4.0)[:, None]))
    result = simulate(SADMM(coupling=coupling), [site])
    assert (*result.coefficients["0"], result.intercept) == pytest.approx((2, 1), abs=1e-5)


@pytest.mark.parametrize("no", [np.False_, torch.tensor(False), 0], ids=repr)
def test_a_shared_loss_without_an_intercept(no):
    site = SADMMClient(FeatureBlock(np.arange(4.0)[:, None]))
    result = simulate(SADMM(coupling=SharedLoss([1, 3, 5, 7], intercept=no)), [site])
    assert (*result.coefficients["0"], result.intercept) == pytest.approx((34 / 14, 0), abs=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: FixedTotal([1.0, np.nan]), "total contains NaN"),
        (lambda: FixedTotal({1.0, 2.0}), "total must be a rectangular array"),
        (lambda: SharedCost(ca.sumsqr(x)), "must be a CasadiProblem, not SX"),
        (lambda: SharedLoss(np.ones((4, 2))), "one target column"),
        (lambda: SharedLoss([]), "one target column"),
        (lambda: SharedLoss([0, 1], "softmax"), "squared or logistic"),
        (lambda: SharedLoss([0, 1], intercept="no"), "intercept must be True or False"),
        (lambda: SharedLoss(pd.Series([True, True]), "logistic"), "one class only"),
    ],
)
def test_a_bad_argument_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
