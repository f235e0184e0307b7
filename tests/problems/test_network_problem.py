"""Tests the values and derivatives of `NetworkProblem` against CasADi and closed forms."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sadmm_flwr import InputError
from sadmm_flwr.problems.networks import layered
from sadmm_flwr.problems.networks.layered import NetworkProblem
from tests.support.oracles import ACTIVATIONS, whole_derivatives


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10_000),
    inputs=st.integers(1, 7),
    outputs=st.integers(1, 3),
    hidden=st.lists(st.tuples(st.integers(1, 4), st.sampled_from(list(ACTIVATIONS))), max_size=3),
    loss=st.sampled_from(["squared", "logistic", "softmax"]),
    rows=st.sampled_from([1, 3, 17]),
    scale=st.sampled_from([0.0, 0.7, 0.7, 0.7]),
    container=st.sampled_from([np.asarray, np.asarray, sparse.csr_matrix, sparse.coo_array]),
)
def test_derivatives_equal_casadis_for_the_whole_network(
    seed, inputs, outputs, hidden, loss, rows, scale, container
):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, inputs)) * (rng.random((rows, inputs)) < 0.8)
    targets = {
        "squared": rng.normal(size=(rows, outputs)),
        "logistic": rng.integers(2, size=rows),
        "softmax": rng.integers(outputs + 1, size=rows),
    }[loss]
    problem = NetworkProblem(
        container(features),
        targets,
        loss=loss,
        classes=outputs + 1,
        hidden=[width for width, _ in hidden],
        activation=[name for _, name in hidden],
        bias=[bool(flag) for flag in rng.integers(2, size=len(hidden) + 1)],
    )
    x, direction = scale * rng.normal(size=problem.size), rng.normal(size=problem.size)
    value, gradient, hessian = map(
        np.array, whole_derivatives(problem.network, features, targets)(x)
    )
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(problem.loss(x), value.item(), **close)
    np.testing.assert_allclose(problem.gradient(x)[1], gradient.ravel(), **close)
    np.testing.assert_allclose(problem.hessian(x)[1], gradient.ravel(), **close)
    np.testing.assert_allclose(problem.hessian(x)[2], hessian, **close)
    np.testing.assert_allclose(problem.hessian_operator(x)(direction), hessian @ direction, **close)
    indices = rng.permutation(problem.size)[: rng.integers(problem.size + 1)]
    block = hessian[np.ix_(indices, indices)]
    np.testing.assert_allclose(problem.hessian_block(x, indices)[1], gradient.ravel(), **close)
    np.testing.assert_allclose(problem.hessian_block(x, indices)[2], block, **close)
    indices = np.sort(indices)
    zero_elsewhere = x * np.isin(np.arange(x.size), indices)
    if narrow := problem.restricted(zero_elsewhere, indices):
        expected = problem.hessian_block(zero_elsewhere, indices)
        np.testing.assert_allclose(narrow.gradient(x[indices])[1], expected[1][indices], **close)
        np.testing.assert_allclose(narrow.hessian(x[indices])[2], expected[2], **close)
    if not hidden:
        np.testing.assert_allclose(problem.hessian_diagonal(x), hessian.diagonal(), **close)
        shares = np.hstack(list(problem.row_gradients(x)))
        np.testing.assert_allclose(shares.sum(axis=1), gradient.ravel(), **close)


def test_the_hessian_is_right_when_the_rows_are_cut_into_batches(monkeypatch):
    monkeypatch.setattr(layered, "_BATCH_ENTRIES", 64)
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


def test_a_network_is_smooth_unless_an_activations_slope_jumps():
    def smooth(activation):
        return NetworkProblem([[1.0]], [1.0], hidden=[2], activation=activation).smooth

    assert not any(map(smooth, ["relu", "leaky_relu", "elu:0.5"]))
    assert all(map(smooth, ["elu", "tanh", "leaky_relu:1"]))
    with pytest.raises(InputError, match="number after its colon"):
        smooth("elu:steep")


@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sparse.csc_array])
def test_a_wide_model_takes_little_memory(container):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100, 20_000)) * (rng.random((100, 20_000)) < 0.02)
    labels, indices = rng.integers(2, size=100), np.array([20_000, *range(0, 20_000, 400)])
    x, direction = np.zeros((2, 20_001))
    x[indices], direction[indices] = rng.normal(size=(2, len(indices)))
    given = container(features)
    tracemalloc.start()
    problem = NetworkProblem(given, labels, loss="logistic")
    _, gradient, block = problem.hessian_block(x, indices)
    diagonal, product = problem.hessian_diagonal(x), problem.hessian_operator(x)(direction)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.restricted(x, np.sort(indices)).loss(x[np.sort(indices)]) == pytest.approx(
        problem.loss(x)
    )
    assert peak < features.nbytes / 4
    design = np.column_stack([features, np.ones(100)])
    probabilities = 1 / (1 + np.exp(-design @ x))
    weighted = design.T * probabilities * (1 - probabilities)
    np.testing.assert_allclose(gradient, (probabilities - labels) @ design, atol=1e-10)
    np.testing.assert_allclose(block, weighted[indices] @ design[:, indices], atol=1e-10)
    np.testing.assert_allclose(diagonal, (weighted * design.T).sum(axis=1), atol=1e-10)
    np.testing.assert_allclose(product, weighted @ (design @ direction), atol=1e-10)


def test_a_nan_in_sparse_features_is_located():
    with pytest.raises(InputError, match=r"NaN or infinity, first at index \[1, 2\]"):
        NetworkProblem(sparse.csr_array([[1, 0, 0], [0, 0, np.nan]]), [1, 2])


def test_dense_features_do_not_import_scipy():
    code = (
        "import sys; from sadmm_flwr import NetworkProblem; p = NetworkProblem([[1.0]], [1.0]); "
        "p.hessian(p.start()); assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
