"""Tests that NumPy's, pandas', torch's and CasADi's values act like plain numbers and lists."""

import casadi as ca
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from sadmm_flwr import (
    CasadiProblem,
    FeatureBlock,
    InputError,
    NetworkProblem,
    from_torch,
    to_state_dict,
)


def tensor_with_gradient(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def generator(values):
    return (value for value in values)


def each(argument, kinds):
    """Run a test once for each function in `kinds`, which turns a plain value into another type."""
    return pytest.mark.parametrize(argument, kinds.values(), ids=kinds)


SCALARS = {
    "NumPy scalar": lambda value: np.array(value)[()],
    "0-d array": np.array,
    "0-d tensor": torch.tensor,
}
REAL_NUMBERS = SCALARS | {"float32": np.float32, "requires_grad": tensor_with_gradient, "DM": ca.DM}
LISTS = {
    "tuple": tuple,
    "generator": generator,
    "array": np.array,
    "Series": lambda values: pd.Series(values, index=range(len(values), 0, -1)),
    "Index": pd.Index,
    "polars": pl.Series,
}
INTEGER_LISTS = LISTS | {"tensor": torch.tensor}
VECTORS = INTEGER_LISTS | {
    "float32": lambda values: np.array(values, dtype=np.float32),
    "requires_grad": tensor_with_gradient,
    "tensors in a list": lambda values: list(tensor_with_gradient(values)),
    "DM": ca.DM,
    "one column": pd.DataFrame,
}
MATRICES = {
    "tuples": lambda rows: tuple(map(tuple, rows)),
    "generator": generator,
    "frame": pd.DataFrame,
    "nullable frame": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "polars": lambda rows: pl.DataFrame(rows, orient="row"),
    "requires_grad": tensor_with_gradient,
    "bfloat16": lambda rows: torch.tensor(rows).bfloat16(),
    "sparse tensor": lambda rows: torch.tensor(rows).to_sparse(),
    "DM": ca.DM,
}

# All these numbers are exact even in bfloat16, so every type must give the very same results.
FEATURES = [[0.5, 1.0], [-1.0, 2.0], [1.5, 0.25], [2.0, -0.5]]
LABELS = [0, 2, 1, 2]
WEIGHTS = [1.0, 2.0, 0.5, 4.0]


def assert_same_problem(actual, expected):
    assert (actual.shapes, actual.rows) == (expected.shapes, expected.rows)
    assert type(actual.rows) is int
    np.testing.assert_equal(actual.start(), expected.start())
    x = np.linspace(0.1, 1, expected.start().size)
    np.testing.assert_equal(actual.hessian(x), expected.hessian(x))


def classifier(features=FEATURES, labels=LABELS, **options):
    return NetworkProblem(features, labels, **{"loss": "softmax", "classes": 3, **options})


@each("convert", MATRICES)
def test_a_matrix_of_data_may_have_any_type(convert):
    assert_same_problem(classifier(convert(FEATURES)), classifier())
    assert_same_problem(classifier(basis=lambda _: convert(FEATURES)), classifier())
    assert_same_problem(
        NetworkProblem(FEATURES, convert(FEATURES)), NetworkProblem(FEATURES, FEATURES)
    )
    np.testing.assert_equal(FeatureBlock(convert(FEATURES)).output_map, np.array(FEATURES))
    x, row = ca.SX.sym("x", 2), ca.SX.sym("row", 2)
    loss = ca.exp(ca.dot(x, row))
    assert_same_problem(
        CasadiProblem.from_samples(x, row, loss, convert(FEATURES)),
        CasadiProblem.from_samples(x, row, loss, FEATURES),
    )


@each("convert", VECTORS)
def test_targets_and_weights_may_have_any_type(convert):
    assert_same_problem(
        classifier(labels=convert(LABELS), weights=convert(WEIGHTS)), classifier(weights=WEIGHTS)
    )


@each("convert", SCALARS)
def test_a_networks_integers_and_flags_may_have_any_type(convert):
    actual = classifier(
        classes=convert(3), hidden=[convert(2)], bias=convert(False), seed=convert(7)
    )
    assert_same_problem(actual, classifier(hidden=[2], bias=False, seed=7))


@each("convert", INTEGER_LISTS)
def test_widths_and_biases_may_be_any_collection(convert):
    widths, biases = [3, 2], [True, False, True]
    assert_same_problem(
        classifier(hidden=convert(widths), bias=convert(biases)),
        classifier(hidden=widths, bias=biases),
    )


@each("convert", LISTS)
def test_activations_may_be_any_collection(convert):
    names = ["tanh", "elu:0.5"]
    assert_same_problem(
        classifier(hidden=range(2, 4), activation=convert(names), loss=np.array("softmax")),
        classifier(hidden=[2, 3], activation=names),
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hidden": np.int64(8)}, r"hidden must be a list of widths, such as \[8\], not 8"),
        ({"hidden": ca.DM([2.5, 2])}, "width must be a whole number"),
        ({"hidden": [2], "activation": nn.ReLU()}, "activation must be one of"),
        ({"hidden": [2], "seed": np.float64(0.5)}, "seed must be a whole number"),
        ({"hidden": [2], "bias": [True]}, "one value of bias for each layer"),
        ({"bias": "no"}, "bias must be True or False"),
        ({"classes": np.arange(3)}, "classes must be a whole number"),
        ({"basis": np.eye(2)}, "basis must be a function"),
        ({"loss": nn.MSELoss()}, "loss must be one of"),
        ({"weights": torch.ones(2, 2)}, "weights must be 4 positive numbers"),
    ],
)
def test_a_networks_bad_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        classifier(**options)


@each("convert", REAL_NUMBERS)
def test_a_feature_blocks_penalties_may_have_any_type(convert):
    assert_same_problem(
        FeatureBlock(FEATURES, l1=convert(0.5), l2=convert(2.0)),
        FeatureBlock(FEATURES, l1=0.5, l2=2.0),
    )


@pytest.mark.parametrize("weight", [np.True_, np.ones(2), torch.tensor(-1.0), ca.SX.sym("weight")])
def test_a_penalty_that_is_no_positive_number_is_refused(weight):
    with pytest.raises(InputError, match="l1 must be zero or a positive number"):
        FeatureBlock(FEATURES, l1=weight)


def program_with(convert, values):
    x, local = ca.SX.sym("x", 2), ca.SX.sym("local", 2)
    names = ("lower", "upper", "start", "local_lower", "local_upper", "local_start")
    options = {name: convert(value) for name, value in zip(names, values, strict=True)}
    return CasadiProblem(x, ca.sumsqr(x - local), local=local, **options).program


@each("convert", VECTORS)
def test_starts_and_bounds_may_be_any_vector(convert):
    program = program_with(convert, [[-1, -2], [3, 4], [0.5, 9.0], [0, 1], [5, 6], [2, 0]])
    assert program.lower.tolist() == [-1, -2, 0, 1]
    assert program.upper.tolist() == [3, 4, 5, 6]
    assert program.start.tolist() == [0.5, 4, 2, 1]


@each("convert", REAL_NUMBERS)
def test_starts_and_bounds_may_be_any_number(convert):
    program = program_with(convert, [-1.0, 3.0, 0.5, 0.0, 5.0, 7.0])
    assert program.lower.tolist() == [-1, -1, 0, 0]
    assert program.upper.tolist() == [3, 3, 5, 5]
    assert program.start.tolist() == [0.5, 0.5, 5, 5]


@each("convert", SCALARS)
def test_the_number_of_rows_may_be_any_integer(convert):
    x = ca.SX.sym("x")
    assert_same_problem(CasadiProblem(x, x**4, rows=convert(5)), CasadiProblem(x, x**4, rows=5))


def object_array(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@each(
    "convert",
    {
        "tuple": tuple,
        "generator": generator,
        "values of a dictionary": lambda items: dict(enumerate(items)).values(),
        "array": object_array,
        "Series": lambda items: pd.Series(object_array(items)),
        "column": ca.vcat,
    },
)
def test_constraints_may_be_any_collection_of_expressions(kind, convert):
    x = kind.sym("x", 2)
    program = CasadiProblem(
        x, x[0], convert([x[0] - 1, x[0] * x[1]]), equalities=convert([x[1] + 4])
    ).program
    assert program.linearize(np.array([2.0, 3.0])).constraint_values.tolist() == [1, 6, 7]
    assert program.is_equality.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lower": "low"}, "lower must be a rectangular array of numbers"),
        ({"upper": {1, 2}}, "upper must be a rectangular array of numbers"),
        ({"local_lower": tensor_with_gradient(0.0)}, "need the symbols `local`"),
        ({"local_start": generator([1.0])}, "need the symbols `local`"),
        ({"rows": np.True_}, "rows must be a whole number"),
        ({"constraints": "x <= 1"}, "constraints must be a CasADi expression"),
        ({"equalities": {"first": ca.SX(0)}}, "equalities must be a CasADi expression"),
        ({"constraints": [ca.SX.sym("a"), ca.MX.sym("b")]}, "all SX or all MX"),
    ],
)
def test_a_casadi_problems_bad_option_is_named(options, cause):
    x = ca.SX.sym("x", 2)
    with pytest.raises(InputError, match=cause):
        CasadiProblem(x, ca.sumsqr(x), **options)


@pytest.fixture(scope="module", params=["network", "casadi", "feature block", "frozen bias"])
def problem_of_two_variables(request):
    if request.param == "network":
        return NetworkProblem(FEATURES, [0, 1, 1, 0], loss="logistic", bias=False)
    if request.param == "casadi":
        x = ca.SX.sym("x", 2)
        return CasadiProblem(x, ca.exp(x[0] * x[1]))
    if request.param == "feature block":
        return FeatureBlock(FEATURES, l2=0.1)
    model = nn.Linear(2, 1)
    model.bias.requires_grad_(False)
    return from_torch(model, F.mse_loss, TensorDataset(torch.tensor(FEATURES), torch.ones(4)))


@each("convert", VECTORS | {"list": list})
def test_a_problems_methods_take_any_vector(problem_of_two_variables, convert):
    problem = problem_of_two_variables
    x, vector = [0.5, -1.0], [2.0, 0.25]
    for name in ("loss", "gradient", "hessian", "hessian_diagonal", "metrics"):
        method = getattr(problem, name)
        np.testing.assert_equal(method(convert(x)), method(np.array(x)))
    np.testing.assert_equal(
        problem.hessian_operator(convert(x))(convert(vector)),
        problem.hessian_operator(np.array(x))(np.array(vector)),
    )
    np.testing.assert_equal(
        problem.hessian_block(convert(x), range(1, 2)),
        problem.hessian_block(np.array(x), np.array([1])),
    )


def test_a_vector_of_the_wrong_size_is_refused(problem_of_two_variables):
    with pytest.raises(InputError, match="x must have 2 entries, not 3"):
        problem_of_two_variables.loss(np.zeros(3))


@each("convert", LISTS)
def test_the_keys_of_samples_may_be_any_collection(convert):
    model = nn.Linear(2, 3)
    samples = [{"kind": y, "b": b, "a": a} for (a, b), y in zip(FEATURES, LABELS, strict=True)]
    pairs = list(zip(FEATURES, LABELS, strict=True))
    expected = from_torch(model, F.cross_entropy, pairs)
    keys = (convert(["a", "b"]), np.str_("kind"))
    assert_same_problem(from_torch(model, F.cross_entropy, samples, keys=keys), expected)
    samples = [{"row": row, "kind": label} for row, label in pairs]
    keys = convert(["row", "kind"])
    assert_same_problem(from_torch(model, F.cross_entropy, samples, keys=keys), expected)


@pytest.mark.parametrize("keys", ["label", ("a", "b", "label"), ("a", ["label"]), {"a", "label"}])
def test_keys_that_are_no_pair_are_refused(keys):
    with pytest.raises(InputError, match="keys must be a pair"):
        from_torch(nn.Linear(1, 1), F.mse_loss, [{"a": 1.0, "b": 2.0, "label": 0.0}], keys=keys)


@each("convert", {"array": np.array, "requires_grad": tensor_with_gradient, "tuple": tuple})
def test_a_samples_features_may_have_any_type(convert):
    model = nn.Linear(2, 3)
    samples = [(convert(row), np.int64(y)) for row, y in zip(FEATURES, LABELS, strict=True)]
    dataset = TensorDataset(torch.tensor(FEATURES), torch.tensor(LABELS))
    assert_same_problem(
        from_torch(model, F.cross_entropy, samples), from_torch(model, F.cross_entropy, dataset)
    )


@pytest.mark.parametrize("convert", [np.array, torch.tensor, pd.DataFrame, ca.DM, generator])
def test_a_bare_matrix_is_refused_as_a_dataset(convert):
    with pytest.raises(InputError, match="Dataset|pair"):
        from_torch(nn.Linear(1, 1), F.mse_loss, convert(FEATURES))


@pytest.mark.filterwarnings("error")
@each(
    "convert",
    {
        "list": list,
        "array": np.array,
        "reversed view": lambda values: np.array(values[::-1])[::-1],
        "requires_grad": tensor_with_gradient,
        "frame": pd.DataFrame,
        "DM": ca.DM,
    },
)
def test_the_arrays_for_a_state_dict_may_have_any_type(convert):
    model = nn.Linear(2, 2).double()
    weight, bias = [[0.1, 0.2], [0.3, 0.4]], [0.5, 0.6]
    model.load_state_dict(to_state_dict(model, map(convert, [weight, bias])))
    assert (model.weight.tolist(), model.bias.tolist()) == (weight, bias)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        (nn.Linear(2, 2).state_dict(), "list of arrays, such as result.parameters"),
        (pd.DataFrame(np.eye(2)), "list of arrays"),
        (None, "list of arrays"),
        (["weight", "bias"], "the array for weight must be a rectangular array of numbers"),
    ],
)
def test_parameters_that_are_no_list_of_arrays_are_refused(parameters, cause):
    with pytest.raises(InputError, match=cause):
        to_state_dict(nn.Linear(2, 2), parameters)
