"""The types, levels and value labels that a data frame or a file declares are kept."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from sadmm_flwr import InputError
from sadmm_flwr.studies.tables import codes
from sadmm_flwr.studies.tables.read.column_reader import (
    AUTO,
    AUTO_UNLIMITED,
    NUMBERS,
    NUMBERS_OR_YES_NO,
    UNLIMITED_CATEGORIES,
)
from sadmm_flwr.studies.tables.read.layout import TrainingFormat
from tests.studies.tables.reading_helpers import read_all_columns, values_in

LEVELS = ["low", "unused", "mid", "high"]
DOSES = ["mid", "high", None, "low"]
HOURS = [datetime.timedelta(hours=h) if h else None for h in (36, 0, 6, 48)]
PANDAS = pd.DataFrame(
    {
        "dose": pd.Categorical(DOSES, LEVELS),
        "visits": pd.array([1, None, 3, 2], dtype="Int64"),
        "ill": pd.array([True, False, None, True], dtype="boolean"),
        "wait": pd.to_timedelta(HOURS),
    }
)
POLARS = pl.DataFrame(
    {
        "dose": pl.Series(DOSES, dtype=pl.Enum(LEVELS)),
        "visits": [1, None, 3, 2],
        "ill": [True, False, None, True],
        "wait": HOURS,
    }
)
FRAMES = {
    "pandas": PANDAS,
    "pandas, ordered and in seconds": PANDAS.assign(
        dose=PANDAS.dose.cat.as_ordered(), wait=PANDAS.wait.astype("m8[s]")
    ),
    "pandas on Arrow": pa.table(PANDAS).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": POLARS,
    "lazy polars": POLARS.lazy(),
    "arrow": pa.table(PANDAS),
    "arrow batch": pa.record_batch(PANDAS),
    "dictionary": {name: PANDAS[name].array for name in PANDAS} | {"wait": HOURS},
    "pandas.parquet": PANDAS.to_parquet,
    "row groups.parquet": lambda path: PANDAS.to_parquet(path, row_group_size=1),
    "polars.parquet": POLARS.write_parquet,
}


@pytest.mark.parametrize("name", FRAMES)
def test_every_kind_of_frame_reads_alike(name, tmp_path):
    data = FRAMES[name]
    if name.endswith(".parquet"):
        write, data = data, tmp_path / name
        write(data)
    table = read_all_columns(data)
    assert [values_in(column) for column in table.columns.values()] == [
        DOSES,
        [1, None, 3, 2],
        ["TRUE", "FALSE", None, "TRUE"],
        [1.5, None, 0.25, 2],
    ]
    assert table.take(slice(2)).columns[0].order == LEVELS
    assert table.notes == ["column 'wait' holds durations, read as days"]


@pytest.mark.parametrize(("unit", "days"), [("ms", 1 / 86_400_000), ("W", 7), ("Y", 365.2425)])
def test_durations_are_days_whatever_their_resolution(unit, days):
    column = read_all_columns({"wait": np.array([1, 2], f"m8[{unit}]")}).columns[0]
    assert values_in(column) == pytest.approx([days, 2 * days])


def test_numbers_declared_as_categories_keep_their_order_and_values(tmp_path):
    frame = pd.DataFrame({"region": pd.Categorical([3, 1, None, 20], [20, 1, 3])})
    column = read_all_columns(frame).columns[0]
    assert (values_in(column), column.order) == (["3", "1", None, "20"], ["20", "1", "3"])
    assert column.codes == {"1": 1, "3": 3, "20": 20}
    assert values_in(read_all_columns(frame, NUMBERS).columns[0]) == [3, 1, None, 20]
    frame.to_parquet(tmp_path / "d.parquet")
    assert read_all_columns(tmp_path / "d.parquet").columns[0].order == ["1", "3", "20"]


def test_polars_declares_no_order_without_an_enum(tmp_path):
    frame = pl.DataFrame({"dose": pl.Series(DOSES, dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "d.parquet")
    for column in (read_all_columns(data).columns[0] for data in (frame, tmp_path / "d.parquet")):
        assert (values_in(column), column.order) == (DOSES, None)


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table, lambda f: f.astype("category")])
def test_dates_are_refused(form):
    with pytest.raises(InputError, match="row 1, column 'day'.*date"):
        read_all_columns(form(pd.DataFrame({"day": pd.to_datetime(["2024-01-05", "2024-02-01"])})))


def test_only_a_formulas_column_may_have_any_number_of_words():
    frame = {"id": [f"p{k}x" for k in range(150)]}
    assert len(read_all_columns(frame, AUTO_UNLIMITED).columns[0].words) == 150
    with pytest.raises(InputError, match="more than 100 different texts"):
        read_all_columns(frame)


SMOKE = {0: "Never", 1: "Former", 2: "Current", 9: "Refused"}


def labelled(folder, values=(2, 0, 9, 1), labels=SMOKE, suffix="sav"):
    path, write = folder / f"d.{suffix}", getattr(pyreadstat, f"write_{suffix}")
    write(pd.DataFrame({"smoke": values}), str(path), variable_value_labels={"smoke": labels})
    return path


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_keep_the_order_of_their_codes(suffix, tmp_path):
    column = read_all_columns(labelled(tmp_path, suffix=suffix)).columns[0]
    assert values_in(column) == ["Current", "Never", "Refused", "Former"]
    assert column.order == list(SMOKE.values())
    assert column.codes == {label: code for code, label in SMOKE.items()}
    assert column.positions(["0", "1", "2", "9"]).tolist() == [2, 0, 3, 1]


@pytest.mark.parametrize(
    ("options", "expected", "order"),
    [
        ({"na": "9"}, ["Current", "Never", None, "Former"], "Never Former Current"),
        ({"na": "-1=refused"}, ["Current", "Never", None, "Former"], "Never Former Current"),
        ({"recode": "smoke:9=0"}, ["Current", "Never", "Never", "Former"], "Never Former Current"),
        (
            {"recode": "-1:Never=Refused"},
            ["Current", "Refused", "Refused", "Former"],
            "Former Current Refused",
        ),
        (
            {"recode": "smoke:1=Ever,Current=Ever"},
            ["Ever", "Never", "Refused", "Ever"],
            "Never Ever Refused",
        ),
        ({"recode": "smoke:0=yes,1=no,2=no,9="}, ["no", "yes", None, "no"], ""),
        ({"recode": "smoke:0=1,1=0,2=0,9=NA"}, [0, 1, None, 0], ""),
    ],
)
def test_na_and_recode_match_a_level_by_its_code_or_its_label(options, expected, order, tmp_path):
    table = read_all_columns(labelled(tmp_path), **options)
    assert (values_in(table.columns[0]), table.columns[0].order or []) == (expected, order.split())
    assert table.matched == set(
        codes.codes_to_match(options.get("na", ""), options.get("recode", ""))
    )


@pytest.mark.parametrize(
    ("labels", "kind", "expected"),
    [
        ({1: "alive", 2: "dead"}, NUMBERS, [1, 2]),
        ({1: "alive", 2: "dead"}, NUMBERS_OR_YES_NO, [1, 2]),
        ({1: "yes", 2: "no"}, NUMBERS_OR_YES_NO, [1, 0]),
        ({1: "10", 2: "25"}, NUMBERS, [10, 25]),
        ({2: "two or more"}, AUTO, [1, 2]),
        ({2: "two or more"}, UNLIMITED_CATEGORIES, ["1", "two or more"]),
    ],
)
def test_a_labelled_column_is_read_by_its_codes_unless_the_labels_are_the_values(
    labels, kind, expected, tmp_path
):
    assert (
        values_in(read_all_columns(labelled(tmp_path, [1, 2], labels), kind).columns[0]) == expected
    )


def test_a_labelled_code_among_quantities_brings_a_note_until_na_names_it(tmp_path):
    path = labelled(tmp_path, [31.5, 999, 40], {999: "unknown"})
    assert "only some values of 'smoke' have a label" in read_all_columns(path).notes[0]
    table = read_all_columns(path, na="unknown")
    assert (values_in(table.columns[0]), table.notes) == ([31.5, None, 40], [])


def test_a_portable_spss_file_is_recognised_without_its_suffix(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.5, 2], "G": ["a", "b"]}), str(tmp_path / "d.por"))
    for path in (tmp_path / "d.por", tmp_path / "renamed"):
        path.write_bytes((tmp_path / "d.por").read_bytes())
        assert [values_in(column) for column in read_all_columns(path).columns.values()] == [
            [1.5, 2],
            ["a", "b"],
        ]


def test_older_models_count_durations_in_nanoseconds():
    training = TrainingFormat("", "", ["wait"], lambda *_: {"wait": 0}, nanoseconds=True)
    assert (
        values_in(read_all_columns(PANDAS[["wait"]], NUMBERS, training).columns[0])[0]
        == 36 * 3600e9
    )
