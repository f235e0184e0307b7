"""The public functions take NumPy's and pandas' values as they take plain ones."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import (
    Channel,
    FitResult,
    InputError,
    Job,
    Model,
    Selection,
    Sources,
    Target,
    consult,
    curves,
    describe,
    fit,
    load_model,
)
from tests.support.studies import INPUTS, by_site, study, write

FRAME = study()
SMALL = FRAME[["age", "dose", "arm", "amount"]][:60]


def test_fit_has_a_real_signature(tmp_path):
    parameters = inspect.signature(fit).parameters
    assert list(parameters)[:2] == ["sites", "target"]
    assert {p.kind for p in list(parameters.values())[2:]} == {inspect.Parameter.KEYWORD_ONLY}
    assert parameters["rounds"].default == 500
    assert "l2 : float, default 0.0\n    The weight of" in fit.__doc__
    with pytest.raises(TypeError, match="fit.*unexpected keyword argument 'round'"):
        fit(FRAME, "ill", round=3)
    ours = fit(FRAME[["dose", "ill"]], "ill", out=tmp_path)
    assert isinstance(ours, FitResult) and isinstance(load_model(tmp_path), Model)


def figures(result):
    """All of a result's summary that does not depend on the clock, as JSON."""
    return json.dumps({key: v for key, v in result.summary().items() if "seconds" not in key})


@pytest.mark.parametrize(
    ("name", "value", "plain"),
    [
        ("l1", np.float64(0.1), 0.1),
        ("l2", np.array(0.5), 0.5),
        ("holdout", np.float32(0.25), 0.25),
        ("seed", np.int64(1), 1),
        ("clients", np.uint8(3), 3),
        ("rho", np.float64(2), 2.0),
        ("penalize_bias", np.True_, True),
        ("errors", np.array("model"), "model"),
        ("target", np.int64(0), "0"),
        ("hidden", np.array([2, 2]), "2,2"),
        ("na", np.array([55, 56]), "55,56"),
        ("recode", pd.Series(["arm:low=mid"]), "arm:low=mid"),
        ("ignore", SMALL.columns[1:3], ["dose", "arm"]),
        ("ignore", pd.Series(["dose", "arm"]), ["dose", "arm"]),
        ("ignore", np.array(["dose", "arm"]), ["dose", "arm"]),
        ("ignore", {"dose", "arm"}, ["arm", "dose"]),
        ("ignore", range(1, 3), [1, 2]),
        ("ignore", iter(["dose", "arm"]), ["dose", "arm"]),
        ("ignore", {"dose": 0}.keys(), ["dose"]),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_an_option_of_fit_gives_the_plain_values_result(name, value, plain):
    options = {"target": "amount", "clients": 2, "rounds": 3}
    ours, expected = (fit(SMALL, **options | {name: given}) for given in (value, plain))
    assert figures(ours) == figures(expected)
    assert "np." not in ours.command and "Index" not in ours.command


def test_a_collection_in_place_of_one_value_is_refused_by_name():
    with pytest.raises(InputError, match="target takes a single value"):
        fit(SMALL, SMALL["amount"])
    with pytest.raises(InputError, match="na takes a text or a list"):
        fit(SMALL, "amount", na={"age": -9})


@pytest.mark.parametrize(
    "collection",
    [tuple, set, iter, np.array, pd.Series, pd.Index, lambda p: dict(enumerate(p)).values()],
)
def test_the_sites_may_come_in_any_collection(collection, tmp_path):
    paths = write(tmp_path, SMALL.assign(site=FRAME.site, smoker=FRAME.smoker), "amount")
    expected = describe(list(map(str, paths)), columns="age")
    assert describe(collection(paths), columns="age").summary() == expected.summary()


def test_data_frames_may_come_from_a_generator():
    parts = [SMALL[:30], SMALL[30:]]
    assert describe(part for part in parts).summary() == describe(parts).summary()


def test_describe_and_curves_take_the_same_values():
    sites = by_site(FRAME, "months", "died")
    ours = describe(sites, columns=FRAME.columns[:2], by=np.str_("arm"), without={"s1"})
    assert figures(ours) == figures(describe(sites, columns="age,dose", by="arm", without="s1"))
    formula = "Surv(months, died) ~ 1"
    ours = curves(sites, formula=formula, times=np.arange(1, 4), secure=np.False_)
    assert figures(ours) == figures(curves(sites, formula=formula, times=[1, 2, 3]))
    curve = ours.curves["all"]
    assert json.dumps(curve.at(np.int64(2))) == json.dumps(curve.at(2))


def test_the_classes_of_a_query_hold_plain_values():
    ours = Job(
        Selection(np.int64(3), ignore=SMALL.columns[:1], holdout=np.array(0.2), seed=np.int64(1)),
        hidden=np.array([2]),
        secure=np.True_,
    )
    plain = Job(Selection("3", ignore=["age"], holdout=0.2, seed=1), hidden=[2], secure=True)
    assert ours.encode() == plain.encode()
    assert Target(classes=np.False_).classes is False
    sources = Sources(SMALL, clients=np.int64(3), round_timeout=np.array(5.0))
    (pooled,) = consult(lambda sites: Channel(sites, ours).summaries([]), sources, ours).values()
    assert (pooled.rows, len(pooled.members)) == (48, 3)


@pytest.fixture(scope="module", params=["ill", "ill ~ age * arm + log(dose)"])
def fitted(request):
    return fit(FRAME[["age", "dose", "arm", "ill"]], request.param, errors="model", method="newton")


ROWS = {
    "Series": lambda: FRAME.iloc[0],
    "dict": lambda: FRAME.iloc[0].to_dict(),
    "named tuple": lambda: next(FRAME.itertuples()),
    "0-d arrays": lambda: {name: np.array(FRAME[name][0]) for name in INPUTS},
    "iterators": lambda: {name: iter(FRAME[name][:1]) for name in INPUTS},
}


@pytest.mark.parametrize("kind", ROWS)
def test_one_row_is_predicted_as_a_table_of_it(fitted, kind):
    expected = fitted.predict_proba(FRAME[:1])
    np.testing.assert_array_equal(fitted.predict_proba(ROWS[kind]()), expected)


def test_single_values_fill_a_dictionary_of_columns(fitted):
    ours = fitted.model.transform({"age": range(40, 43), "dose": 2, "arm": "low"})
    expected = fitted.model.transform({"age": [40, 41, 42], "dose": [2] * 3, "arm": ["low"] * 3})
    np.testing.assert_array_equal(ours, expected)
    outputs = fitted.model.outputs(ours.tolist())
    assert fitted.model.decode(outputs.tolist()).shape == (3,)
    np.testing.assert_allclose(outputs, fitted.model.outputs(ours), rtol=1e-12)


def test_a_series_that_is_named_as_the_only_input_is_a_column():
    ours = fit(SMALL[["age", "amount"]], "amount", method="newton")
    np.testing.assert_array_equal(ours.predict(SMALL["age"]), ours.predict(SMALL))
    np.testing.assert_allclose(ours.predict(SMALL[["age"]].iloc[5]), ours.predict(SMALL)[5:6])


def test_intervals_and_contrasts_take_the_same_values(fitted):
    pd.testing.assert_frame_equal(fitted.conf_int(np.array(0.1)), fitted.conf_int(0.1))
    weights = [float(name == "age") for name in fitted.params.index]
    expected = fitted.contrast({"age": 1.0}, 0.25)
    for given in (iter(weights), pd.Series(weights), pd.Series({"age": np.int64(1)})):
        assert fitted.contrast(given, np.float32(0.25)) == expected


@pytest.mark.parametrize("path", ["name", Path("name.npz"), "~/name", "."], ids=str)
def test_a_model_is_saved_and_loaded_under_any_path(fitted, path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    fitted.model.save(path)
    np.testing.assert_array_equal(
        load_model(path).predict_proba(FRAME), fitted.predict_proba(FRAME)
    )
    assert len(list(tmp_path.iterdir())) == 1


def test_a_vector_has_a_value_for_each_row_if_the_model_has_one_input_or_output():
    model = fit(FRAME[["age", "ill"]], "ill", method="newton").model
    logits = np.array([-1.0, 0.0, 2.0])
    chances = 1 / (1 + np.exp(-logits))
    np.testing.assert_allclose(model.probabilities(logits), np.c_[1 - chances, chances])
    assert model.decode([-1.0, 2.0]).tolist() == ["no", "yes"]
    inputs = model.transform(FRAME)
    np.testing.assert_array_equal(model.outputs(inputs[:, 0]), model.outputs(inputs))


def test_a_vector_is_otherwise_one_row_and_a_wrong_width_is_refused():
    model = fit(FRAME[["age", "dose", "grade"]], "grade", method="newton").model
    np.testing.assert_allclose(model.probabilities(np.log([1, 1, 2])), [[0.25, 0.25, 0.5]])
    assert model.outputs([0.0, 1.0]).shape == (1, 3)
    for method, width in ((model.outputs, 2), (model.decode, 3), (model.probabilities, 3)):
        for shape in ((4,), (3, 1), (2, width, width)):
            with pytest.raises(InputError, match=rf"must have the shape \(rows, {width}\)"):
                method(np.zeros(shape))
        with pytest.raises(InputError, match="must be numbers"):
            method([[1.0], [1.0, 2.0]])


@pytest.mark.parametrize(
    ("path", "file"), [("new/folder/name", "new/folder/name"), ("new/", "new/model.npz")]
)
def test_saving_a_model_creates_its_folder(fitted, path, file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.model.save(path)
    assert [each for each in Path().rglob("*") if each.is_file()] == [Path(file)]
    np.testing.assert_array_equal(load_model(path).predict(FRAME), fitted.predict(FRAME))


@pytest.mark.parametrize(("name", "value"), [("out", False), ("out", np.True_)])
def test_a_truth_value_is_not_taken_for_a_folder(name, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for function, options in ((fit, {"target": "amount"}), (describe, {})):
        with pytest.raises(
            InputError, match=f"{name} takes a folder's name, not the truth value {value}"
        ):
            function(SMALL, **options, **{name: value})
    assert not list(tmp_path.iterdir())


def test_grouping_by_a_list_of_one_column_names_the_sites_by_its_values():
    ours = fit(SMALL.groupby(["arm"]), "amount ~ age", site_effects=True, method="newton")
    assert sorted(ours.summaries) == ["high", "low", "mid"]
    assert {"site = low", "site = mid"} < set(ours.params.index)


@pytest.mark.parametrize("name", ["age (years)", "class"])
def test_a_name_that_a_named_tuple_has_lost_is_given_as_the_cause(name):
    frame = SMALL[["age", "dose", "amount"]].rename(columns={"age": name})
    model = fit(frame, "amount", method="newton").model
    with pytest.raises(InputError, match="lacks the column.*named tuple.*identifier"):
        model.predict(next(frame.itertuples()))
    with pytest.raises(InputError, match="lacks the column[^;]*$"):
        model.predict(next(frame.drop(columns=name).itertuples()))


def test_a_refused_list_is_shown_as_it_would_be_typed():
    with pytest.raises(InputError, match=r"not '3\.0,2\.0'$"):
        fit(SMALL, "amount", hidden=np.array([3.0, 2.0]))
    with pytest.raises(InputError, match="not '6,-1'$"):
        curves(FRAME, formula="Surv(months, died) ~ 1", times=[6, -1])
