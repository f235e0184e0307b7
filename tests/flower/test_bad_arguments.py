"""Tests that bad settings and data are refused with a message that names the cause."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    FeatureBlock,
    FixedTotal,
    InputError,
    MessageSADMM,
    NetworkProblem,
    SADMMClient,
    simulate,
)
from tests.support import federations as fed


@pytest.mark.parametrize("strategy", [SADMM, MessageSADMM])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rho", value) for value in (0, -1.0, np.nan, np.inf, "big", True)),
        *(("delta", value) for value in (0, 1.5, -0.1)),
        ("l1", -1),
        ("l2", np.nan),
        ("tol", -1e-3),
        ("method", "sgd"),
        ("order", "published"),
        ("switch_radius", -1),
        ("fraction_evaluate", 2),
        ("retire_after", -1),
        ("resume", True),
        ("coupling", 3),
    ],
)
def test_bad_settings_are_named(strategy, name, value):
    with pytest.raises(InputError, match=name):
        strategy(**{name: value})


def test_a_misspelt_argument_is_named():
    with pytest.raises(TypeError, match="lasso"):
        SADMM(lasso=1.0)


@pytest.mark.parametrize(
    ("features", "targets", "options", "cause"),
    [
        ([[1, 2], [3, np.nan]], [0, 1], {}, r"features contains NaN.*\[1, 1\]"),
        ([[1], [2]], [0, np.inf], {}, "targets contains NaN or infinity"),
        ([[1], [2]], [0, 1, 1], {}, "there are 2 rows"),
        ([1, 2], [0, 1], {}, r"shape \(rows, inputs\)"),
        ([["a"], ["b"]], [0, 1], {}, "array of numbers"),
        ([[1], [2]], [-1, 1], {"loss": "logistic"}, "0 to 1"),
        ([[1], [2]], [0, 1], {"loss": "softmax"}, "classes="),
        ([[1], [2]], [0, 1], {"hidden": [2], "activation": "step"}, "activation must be one of"),
        ([[1], [2]], [0, 1], {"hidden": [0]}, "width"),
    ],
)
def test_bad_data_are_named(features, targets, options, cause):
    with pytest.raises(InputError, match=cause):
        NetworkProblem(features, targets, **options)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_bad_expressions_are_named(kind):
    x, other = kind.sym("x", 2), kind.sym("other")
    for arguments, options, cause in [
        ((x, x), {}, "must be a scalar"),
        ((2 * x, x[0]), {}, "column of CasADi symbols"),
        ((x, x[0] * other), {}, "unknown symbols in objective: other"),
        ((x, x[0], other), {}, "unknown symbols in constraints"),
        ((x, ca.sumsqr(x - np.array([1, np.nan]))), {}, "NaN"),
        ((x, x[0]), {"lower": 1, "upper": 0}, "lower exceeds upper"),
        ((x, x[0]), {"lower": [0, 0, 0]}, "one number or 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            CasadiProblem(*arguments, **options)


def test_a_federation_that_cannot_work_is_refused_before_round_1():
    x = ca.SX.sym("x", 2)
    bounded = [SADMMClient(CasadiProblem(x, ca.sumsqr(x), lower=1))]
    diabetes, large = fed.clients("diabetes"), fed.clients("digits", hidden=[267])
    for options, sites, cause in [
        ({}, diabetes + fed.clients("iris"), "shapes"),
        ({"initial_parameters": [np.zeros(3)]}, diabetes, "shapes"),
        ({"initial_parameters": [np.full((1, 10), np.nan), np.zeros(1)]}, diabetes, "NaN"),
        ({"free": [True]}, diabetes, "1 masks, for 2 arrays"),
        ({"min_available_clients": 5}, diabetes, "there are 4 clients"),
        ({}, [], "one or more"),
        ({"method": "ladmm"}, bounded, "cannot honour constraints"),
        ({"coupling": FixedTotal([1, 2, 3])}, bounded, "3 entries"),
        ({}, [SADMMClient(FeatureBlock(np.eye(3)))], "SharedLoss"),
        ({"method": "newton"}, large, r"20,035 x 20,035 .*3.21 GB.*use the method sadmm"),
        ({"hessian": "dense"}, large, "3.21 GB.*'auto'"),
    ]:
        with pytest.raises(InputError, match=cause):
            simulate(SADMM(on_round=pytest.fail, **options), sites)
