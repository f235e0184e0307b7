"""What a frame or a file declares about its columns is kept, and the user's codes find it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from sadmm_flwr import InputError
from sadmm_flwr.studies.tables import codes
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import ANY_WORDS, AUTO, NUMBERS, TRUTHS, TYPED
from sadmm_flwr.studies.tables.read.reader import Training, read_table

LEVELS, DOSES = ["low", "unused", "mid", "high"], ["mid", "high", None, "low"]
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


def read(data, kind=AUTO, training=None, **options):
    def plan(names, *_):
        return dict.fromkeys(range(len(names)), kind)

    return read_table(data, Format(**options), plan, training=training)


def cells(column):
    if column.words is None:
        return [None if np.isnan(value) else value for value in column.values]
    return [None if index < 0 else column.words[index] for index in column.values]


@pytest.mark.parametrize("name", FRAMES)
def test_every_kind_of_frame_reads_alike(name, tmp_path):
    data = FRAMES[name]
    if name.endswith(".parquet"):
        data(data := tmp_path / name)
    table = read(data)
    assert [cells(column) for column in table.columns.values()] == [
        DOSES,
        [1, None, 3, 2],
        ["TRUE", "FALSE", None, "TRUE"],
        [1.5, None, 0.25, 2],
    ]
    assert table.take(slice(2)).columns[0].order == LEVELS
    assert table.notes == ["column 'wait' holds durations, read as days"]


@pytest.mark.parametrize(("unit", "days"), [("ms", 1 / 86_400_000), ("W", 7), ("Y", 365.2425)])
def test_durations_are_days_whatever_their_resolution(unit, days):
    column = read({"wait": np.array([1, 2], f"m8[{unit}]")}).columns[0]
    assert cells(column) == pytest.approx([days, 2 * days])


def test_numbers_that_are_categories(tmp_path):
    frame = pd.DataFrame({"region": pd.Categorical([3, 1, None, 20], [20, 1, 3])})
    column = read(frame).columns[0]
    assert (cells(column), column.order) == (["3", "1", None, "20"], ["20", "1", "3"])
    assert column.codes == {"1": 1, "3": 3, "20": 20}
    assert cells(read(frame, NUMBERS).columns[0]) == [3, 1, None, 20]
    frame.to_parquet(tmp_path / "d.parquet")
    assert read(tmp_path / "d.parquet").columns[0].order == ["1", "3", "20"]


def test_polars_declares_no_order_without_an_enum(tmp_path):
    frame = pl.DataFrame({"dose": pl.Series(DOSES, dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "d.parquet")
    for column in (read(data).columns[0] for data in (frame, tmp_path / "d.parquet")):
        assert (cells(column), column.order) == (DOSES, None)


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table, lambda f: f.astype("category")])
def test_dates_are_refused(form):
    with pytest.raises(InputError, match="row 1, column 'day'.*date"):
        read(form(pd.DataFrame({"day": pd.to_datetime(["2024-01-05", "2024-02-01"])})))


def test_only_a_formulas_column_may_have_any_number_of_words():
    frame = {"id": [f"p{k}x" for k in range(150)]}
    assert len(read(frame, TYPED).columns[0].words) == 150
    with pytest.raises(InputError, match="more than 100 different texts"):
        read(frame)


SMOKE = {0: "Never", 1: "Former", 2: "Current", 9: "Refused"}


def labelled(folder, values=(2, 0, 9, 1), labels=SMOKE, suffix="sav"):
    path, write = folder / f"d.{suffix}", getattr(pyreadstat, f"write_{suffix}")
    write(pd.DataFrame({"smoke": values}), str(path), variable_value_labels={"smoke": labels})
    return path


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_keep_the_order_of_their_codes(suffix, tmp_path):
    column = read(labelled(tmp_path, suffix=suffix)).columns[0]
    assert cells(column) == ["Current", "Never", "Refused", "Former"]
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
def test_codes_match_by_code_or_by_label(options, expected, order, tmp_path):
    table = read(labelled(tmp_path), **options)
    assert (cells(table.columns[0]), table.columns[0].order or []) == (expected, order.split())
    assert table.matched == set(codes.declared(options.get("na", ""), options.get("recode", "")))


@pytest.mark.parametrize(
    ("labels", "kind", "expected"),
    [
        ({1: "alive", 2: "dead"}, NUMBERS, [1, 2]),
        ({1: "alive", 2: "dead"}, TRUTHS, [1, 2]),
        ({1: "yes", 2: "no"}, TRUTHS, [1, 0]),
        ({1: "10", 2: "25"}, NUMBERS, [10, 25]),
        ({2: "two or more"}, AUTO, [1, 2]),
        ({2: "two or more"}, ANY_WORDS, ["1", "two or more"]),
    ],
)
def test_a_labelled_column_as_numbers(labels, kind, expected, tmp_path):
    assert cells(read(labelled(tmp_path, [1, 2], labels), kind).columns[0]) == expected


def test_a_labelled_code_among_amounts(tmp_path):
    path = labelled(tmp_path, [31.5, 999, 40], {999: "unknown"})
    assert "only some values of 'smoke' have a label" in read(path).notes[0]
    table = read(path, na="unknown")
    assert (cells(table.columns[0]), table.notes) == ([31.5, None, 40], [])


def test_a_portable_spss_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.5, 2], "G": ["a", "b"]}), str(tmp_path / "d.por"))
    for path in (tmp_path / "d.por", tmp_path / "renamed"):
        path.write_bytes((tmp_path / "d.por").read_bytes())
        assert [cells(column) for column in read(path).columns.values()] == [[1.5, 2], ["a", "b"]]


def test_codes_that_match_nothing_can_be_told():
    na, recode = "dose=-9,77,arm=off", "arm:a=b,z=b"
    table = read({"dose": [1, -9], "arm": ["a", "b"]}, na=na, recode=recode)
    unmatched = [text for text in codes.declared(na, recode) if text not in table.matched]
    assert unmatched == ["--na 77", "--recode arm:z"]


def test_a_models_codes_follow_their_column_into_a_table_without_the_target():
    training = Training("-1=9,-2=7", "", ["a", "b", "y"], lambda *_: {"a": 0, "b": 1})
    table = read(np.array([[7.0, 9], [9, 7]]), NUMBERS, training)
    assert [cells(column) for column in table.columns.values()] == [[7, 9], [9, None]]


def test_older_models_count_durations_in_nanoseconds():
    training = Training("", "", ["wait"], lambda *_: {"wait": 0}, nanoseconds=True)
    assert cells(read(PANDAS[["wait"]], NUMBERS, training).columns[0])[0] == 36 * 3600e9


@pytest.mark.parametrize(
    ("typed", "site", "expected"),
    [
        ("Denmark", "Denmark.csv", True),
        ("denmark.CSV", "data/Denmark.csv.gz", True),
        ("data/Denmark.csv.gz", "Denmark", True),
        ("a/ward.csv", "b/ward.csv", False),
        ("Den", "Denmark.csv", False),
        ("St", "St. Mary", False),
        ("York", "Leeds/York", False),
        ("1", "1.5", False),
    ],
)
def test_names_of_sites(typed, site, expected):
    assert codes.names_site(typed, site) == expected


@pytest.mark.parametrize("form", ["file", "frame", "categories"])
def test_a_recoding_for_one_site_of_a_site_column(form, tmp_path):
    data = pd.DataFrame({"site": ["north", "South", "sth", "north"], "ill": ["no", "1", "2", "1"]})
    if form == "file":
        data.to_csv(tmp_path / "d.csv", index=False)
    data = {"file": tmp_path / "d.csv", "frame": data, "categories": data.astype("category")}[form]
    recode = "site:sth=South;south:ill:1=no,2=yes;north:ill:1=yes,2=no"
    table = read(data, recode=recode, site_column="site")
    assert cells(table.columns[1]) == ["no", "no", "yes", "yes"]
    assert set(codes.declared("", recode)) - table.matched == {"--recode north:ill:2"}
