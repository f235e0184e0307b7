import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import ACTIVATIONS, whole_derivatives

from sadmm_flwr.models import layered
from sadmm_flwr.models.layered import NetworkProblem


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10_000),
    inputs=st.integers(1, 7),
    outputs=st.integers(1, 3),
    hidden=st.lists(st.tuples(st.integers(1, 4), st.sampled_from(list(ACTIVATIONS))), max_size=3),
    loss=st.sampled_from(["squared", "logistic", "softmax"]),
    rows=st.sampled_from([1, 3, 17]),
    scale=st.sampled_from([0.0, 0.7, 0.7, 0.7]),
)
def test_fast_derivatives_equal_the_whole_expression(
    seed, inputs, outputs, hidden, loss, rows, scale
):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, inputs))
    targets = {
        "squared": rng.normal(size=(rows, outputs)),
        "logistic": rng.integers(2, size=rows),
        "softmax": rng.integers(outputs + 1, size=rows),
    }[loss]
    problem = NetworkProblem(
        features,
        targets,
        loss=loss,
        classes=outputs + 1,
        hidden=[width for width, _ in hidden],
        activation=[name for _, name in hidden],
        bias=[bool(flag) for flag in rng.integers(2, size=len(hidden) + 1)],
    )
    x, along = scale * rng.normal(size=problem.size), rng.normal(size=problem.size)
    value, gradient, hessian = map(
        np.array, whole_derivatives(problem.network, features, targets)(x)
    )
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(problem.loss(x), value.item(), **close)
    np.testing.assert_allclose(problem.gradient(x)[1], gradient.ravel(), **close)
    np.testing.assert_allclose(problem.hessian(x)[1], gradient.ravel(), **close)
    np.testing.assert_allclose(problem.hessian(x)[2], hessian, **close)
    np.testing.assert_allclose(problem.hessian_operator(x)(along), hessian @ along, **close)


def test_row_blocks_add_up(monkeypatch):
    monkeypatch.setattr(layered, "_BLOCK_ENTRIES", 64)
    monkeypatch.setattr(layered, "_KEPT_ENTRIES", 1024)
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(700, 3)), rng.integers(3, size=700)
    problem = NetworkProblem(features, targets, loss="softmax", classes=3, hidden=[4])
    x = rng.normal(size=problem.size)
    hessian = np.array(whole_derivatives(problem.network, features, targets)(x)[2])
    np.testing.assert_allclose(problem.hessian(x)[2], hessian, atol=1e-9)
    np.testing.assert_allclose(problem.hessian_operator(x)(x), hessian @ x, atol=1e-9)


@pytest.mark.parametrize(("loss", "x"), [("logistic", [1e4]), ("softmax", [0, 1e4])])
def test_losses_do_not_overflow(loss, x):
    problem = NetworkProblem([[1.0], [-1.0]], [0, 0], loss=loss, classes=2, bias=False)
    with np.errstate(over="raise", invalid="raise"):
        value, gradient, hessian = problem.hessian(np.array(x))
    assert value == pytest.approx(1e4)
    assert gradient[-1] == pytest.approx(1)
    assert np.isfinite(hessian).all()
