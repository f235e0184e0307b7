"""Tests that the strategies, the client and `simulate` take NumPy's, pandas' and torch's values.

Each such value must give the same result as the plain Python value, or else a clear error.
"""

import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from flwr.app import Array, ArrayRecord
from flwr.clientapp import ClientApp
from flwr.common import parameters_to_ndarrays

from sadmm_flwr import SADMM, InputError, MessageSADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.common.arguments import as_path
from simulations.grid import direct_grid
from tests.support import federations as fed
from tests.support import plain_clients

STRATEGIES = [SADMM, MessageSADMM]
SCALAR_TYPES = {
    "NumPy scalar": lambda value: np.array(value)[()],
    "0-d array": np.array,
    "0-d tensor": lambda value: value if isinstance(value, str) else torch.tensor(value),
    "entry of a Series": lambda value: pd.Series([value]).iloc[0],
}
# Float32 holds all these numbers exactly.
SHARED_SCALARS = {
    "method": "ssadmm",
    "l1": 2.0,
    "l2": 1,
    "penalize_bias": True,
    "tol": 2.0**-20,
    "atol": 2.0**-30,
    "rho": 50.0,
    "accelerate": False,
    "stationarity_tolerance": 0.5,
    "delta": 0.5,
    "hessian": "dense",
    "fresh_hessian": True,
    "initial_local": 0.25,
    "initial_dual": -0.5,
    "seed": 3,
    "retire_after": 60,
    "wait_timeout": 60.0,
    "resume": False,
    "proximal_mu": 0.25,
    "fraction_evaluate": 0.5,
}
OWN_SCALARS = {
    SADMM: {
        "fraction_fit": 0.5,
        "min_fit_clients": 1,
        "min_evaluate_clients": 1,
        "min_available_clients": 3,
        "accept_failures": False,
        "inplace": False,
    },
    MessageSADMM: {
        "fraction_train": 0.5,
        "min_train_nodes": 1,
        "min_evaluate_nodes": 1,
        "min_available_nodes": 3,
        "weighted_by_key": "rows",
        "arrayrecord_key": "model",
        "configrecord_key": "settings",
    },
}
WEIGHTS = np.linspace(-1, 1, 10, dtype=np.float32)[None]
BIAS = np.array([0.5], dtype=np.float32)
MODELS = {
    "tuple": lambda: (WEIGHTS, BIAS),
    "generator": lambda: (array for array in (WEIGHTS, BIAS)),
    "tensors": lambda: [torch.tensor(array, requires_grad=True) for array in (WEIGHTS, BIAS)],
    "state_dict": lambda: {"weight": torch.tensor(WEIGHTS), "bias": torch.tensor(BIAS)},
    "ArrayRecord": lambda: ArrayRecord({"weight": Array(WEIGHTS), "bias": Array(BIAS)}),
    "pandas": lambda: [pd.DataFrame(WEIGHTS), pd.Series(BIAS)],
}


def state_of(strategy):
    """Return a strategy's converted arguments as text, which unlike == tells their types apart."""
    driver = strategy.driver
    attributes = {name: value for name, value in vars(strategy).items() if name != "driver"}
    return repr((attributes, driver.settings, driver.options, driver.attendance))


def solve(**arguments):
    return fed.flat(simulate(SADMM(**arguments), fed.clients("diabetes"), 4))


def grid_of_sadmm_clients():
    clients = fed.clients("diabetes")
    app = ClientApp(lambda context: clients[context.node_config["partition-id"]].to_client())
    return direct_grid(app, 4)


def assert_same_arrays(actual, expected):
    assert [array.dtype for array in actual] == [array.dtype for array in expected]
    for pair in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("convert", SCALAR_TYPES.values(), ids=SCALAR_TYPES)
def test_every_scalar_argument_becomes_the_plain_value(strategy, convert):
    arguments = SHARED_SCALARS | OWN_SCALARS[strategy]
    converted = {name: convert(value) for name, value in arguments.items()}
    assert state_of(strategy(**converted)) == state_of(strategy(**arguments))


@pytest.mark.parametrize("value", ["false", "True", np.str_("no"), 2, [False]], ids=repr)
@pytest.mark.parametrize(
    "name", ["penalize_bias", "accelerate", "fresh_hessian", "resume", "accept_failures", "inplace"]
)
def test_a_flag_must_be_true_or_false(name, value):
    with pytest.raises(InputError, match=f"{name} must be True or False"):
        SADMM(**{name: value})


def test_a_flag_may_be_one_zero_or_none():
    numbers = SADMM(penalize_bias=1, accelerate=0, resume=None)
    assert state_of(numbers) == state_of(SADMM(penalize_bias=True, accelerate=False))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("l1", "0.1"),
        ("l1", np.array([0.1, 0.2])),
        ("rho", np.array([1.0, 2.0])),
        ("seed", np.float64(1.5)),
        ("tol", pd.NA),
        ("fraction_evaluate", np.True_),
        ("wait_timeout", np.timedelta64(5, "s")),
        ("free", True),
        ("free", ["false", "true"]),
        ("free", {"bias": True}),
        ("free", [np.nan, True]),
        ("averaged", [True, False]),
        ("averaged", [1.5]),
        ("checkpoint", 3),
        ("tag", "first"),
        ("tag", {"function": len}),
        ("on_round", "print"),
    ],
    ids=str,
)
def test_a_value_of_the_wrong_kind_is_named(strategy, name, value):
    with pytest.raises(InputError, match=name):
        strategy(**{name: value})


def test_a_minimum_number_of_clients_is_rounded_up_and_checked():
    assert SADMM(min_fit_clients=5 / 2, min_available_clients=4.0).min_fit_clients == 3
    with pytest.raises(InputError, match="min_train_nodes"):
        MessageSADMM(min_train_nodes="2")


@pytest.mark.parametrize(
    "convert",
    [
        tuple,
        iter,
        lambda masks: [torch.tensor(mask) for mask in masks],
        lambda masks: [pd.Series(masks[0]), None],
    ],
    ids=["tuple", "iterator", "tensors", "pandas and None"],
)
def test_free_takes_any_collection_of_masks(convert):
    masks = [[True] * 3 + [False] * 7, False]
    expected = solve(l1=1e4, free=masks)
    assert np.flatnonzero(expected).tolist() == [0, 1, 2]
    np.testing.assert_array_equal(solve(l1=1e4, free=convert(masks)), expected)


@pytest.mark.parametrize(
    "averaged",
    [pd.Index([1]), pd.Index(["1"]), np.array([1]), range(1, 2), iter([np.int64(1)]), {1}, "1", 1],
    ids=lambda value: type(value).__name__,
)
def test_averaged_takes_any_collection_of_names_or_indices(averaged):
    strategy = SADMM(averaged=averaged, fraction_evaluate=0)
    simulate(strategy, [plain_clients.Plain(*fed.data("diabetes"))], 1)
    layout = strategy.driver.model.layout
    assert (layout.start.size, layout.averaged.size) == (10, 1)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_initial_parameters_keep_their_values_and_dtypes(model):
    initial = SADMM(initial_parameters=model()).initial_parameters
    assert_same_arrays(parameters_to_ndarrays(initial), [WEIGHTS, BIAS])


def test_nested_lists_and_bfloat16_become_floats():
    model = [[[1.0, 2.0]], torch.ones(1, dtype=torch.bfloat16)]
    initial = SADMM(initial_parameters=model).initial_parameters
    assert_same_arrays(parameters_to_ndarrays(initial), [np.array([[1.0, 2.0]]), np.ones(1, "f")])


@pytest.mark.parametrize(
    "model", [WEIGHTS, torch.ones(2), "model.npz", 0.0, [["a"]], [[[1], [2, 3]]]], ids=str
)
def test_an_initial_model_that_is_no_list_of_arrays_is_named(model):
    with pytest.raises(InputError, match="initial_parameters"):
        SADMM(initial_parameters=model)
    with pytest.raises(InputError, match="initial_arrays"):
        MessageSADMM().start(grid_of_sadmm_clients(), model)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_start_takes_any_collection_of_arrays(model):
    result = MessageSADMM().start(grid_of_sadmm_clients(), model(), np.int64(2), np.float32(60))
    expected = MessageSADMM().start(grid_of_sadmm_clients(), ArrayRecord([WEIGHTS, BIAS]), 2)
    assert_same_arrays(result.arrays.to_numpy_ndarrays(), expected.arrays.to_numpy_ndarrays())
    has_names = isinstance(model(), dict | ArrayRecord)
    assert list(result.arrays) == (["weight", "bias"] if has_names else ["0", "1"])


def test_start_takes_a_dictionary_as_a_config():
    app = ClientApp()
    app.train()(lambda message, context: plain_clients.train(message, *fed.data("diabetes")))
    strategy = MessageSADMM(fraction_evaluate=0.0)
    initial = {"coef": np.zeros(10), "bias": np.zeros(1)}
    result = strategy.start(direct_grid(app, 2), initial, 1, train_config={"epochs": np.int64(3)})
    assert result.train_metrics_clientapp[1]["epochs"] == 3
    with pytest.raises(InputError, match="evaluate_config must be"):
        strategy.start(direct_grid(app, 2), initial, evaluate_config={"function": len})


def test_a_checkpoint_in_the_home_folder_resumes_with_numpy_values(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    tag = {"version": np.int64(1), "columns": pd.Index(["a", "b"]), "file": Path("a.csv")}
    simulate(SADMM(l2=np.float32(0.5), checkpoint="~/run", tag=tag), fed.clients("diabetes"), 2)
    plain_tag = {"version": 1, "columns": ["a", "b"], "file": "a.csv"}
    rounds = []
    strategy = SADMM(
        l2=0.5, checkpoint=tmp_path / "run", resume=np.True_, tag=plain_tag, on_round=rounds.append
    )
    assert simulate(strategy, fed.clients("diabetes")).status == "converged"
    assert rounds[0]["round"] == 3


def test_a_path_that_begins_with_a_tilde_need_not_name_a_user():
    assert as_path("table", "~$book.xlsx") == Path("~$book.xlsx")


def test_simulate_takes_numpy_values_and_any_collection_of_clients():
    expected = solve()
    clients = fed.clients("diabetes")
    for collection in (iter(clients), np.array(clients), dict(enumerate(clients)).values()):
        result = simulate(SADMM(), collection, torch.tensor(4), np.array("local"))
        np.testing.assert_array_equal(fed.flat(result), expected)
    for not_a_list in (clients[0], dict(enumerate(clients))):
        with pytest.raises(InputError, match="clients must be a list"):
            simulate(SADMM(), not_a_list)


def test_a_site_may_be_named_by_any_integer_or_text():
    names = [np.int64(7), torch.tensor(0), np.str_("north"), Path("south")]
    pairs = zip(fed.problems("diabetes"), names, strict=True)
    clients = [SADMMClient(problem, site=name) for problem, name in pairs]
    assert sorted(simulate(SADMM(), clients, 2).sites) == ["0", "7", "north", "south"]


@pytest.mark.parametrize(
    ("site", "name"),
    [
        (1.5, "1.5"),
        (False, "False"),
        (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (("north", np.int64(2)), "north, 2"),
    ],
)
def test_a_site_may_be_named_by_any_value(site, name):
    assert SADMMClient(fed.problems("diabetes")[0], site=site).site == name


def test_the_client_names_an_argument_of_the_wrong_kind():
    problem = fed.problems("diabetes")[0]
    with pytest.raises(InputError, match="context must be"):
        SADMMClient(problem, context={})
    with pytest.raises(InputError, match="message must be"):
        SADMMClient(problem).handle({})
    with pytest.raises(InputError, match="proximal_mu > 0"):
        SADMMClient(problem).fit([WEIGHTS, BIAS], {"proximal_mu": "0.1"})


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_client_fits_and_evaluates_any_collection_of_arrays(model):
    def client():
        return fed.clients("diabetes")[0]

    mu = np.float32(0.1)
    expected = client().fit([WEIGHTS, BIAS], {"proximal_mu": float(mu)})[0]
    assert_same_arrays(client().fit(model(), {"proximal_mu": mu})[0], expected)
    assert client().evaluate(model(), {}) == client().evaluate([WEIGHTS, BIAS], {})


def test_the_client_reports_a_problems_numpy_metrics_as_the_numbers_that_flower_takes():
    class SinglePrecision(NetworkProblem):
        def metrics(self, x):
            return {"score": np.float32(0.5)}

    client = SADMMClient(SinglePrecision(*fed.data("diabetes")))
    assert repr(client.evaluate([WEIGHTS, BIAS], {})[2]) == "{'score': 0.5}"


def test_shapes_may_be_lists_or_torch_sizes():
    client = fed.clients("diabetes")[0]
    client.require_shapes(iter([torch.Size([1, 10]), np.array([1])]))
    with pytest.raises(InputError, match=r"have the shapes \[\(10,\), \(1,\)\]"):
        client.require_shapes([[np.int64(10)], [1]])
