"""Tables and lists of sites are taken in the forms that Python users have, or refused clearly."""

import io
import os
from collections import deque

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from sadmm_flwr import InputError, fit
from sadmm_flwr.studies.tables.naming import tables_by_site
from tests.studies.tables.reading_helpers import read_all_columns, rows_in

NAMES = ["age", "arm"]
ROWS = [[61, "low"], [48, "high"], [55, "low"]]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
STRUCTURED = np.array(list(map(tuple, ROWS)), dtype=[("age", "i4"), ("arm", "U4")])


class OtherPath(os.PathLike):
    """A path from another library, whose `str` is not the path."""

    def __init__(self, path):
        self._path = path

    def __fspath__(self):
        return str(self._path)


TABLES = {
    "structured array": STRUCTURED,
    "structured array of bytes": STRUCTURED.astype([("age", "f8"), ("arm", "S4")]),
    "record array": FRAME.to_records(index=False),
    "dictionary of Series": dict(FRAME.items()),
    "dictionary of Polars series": pl.from_pandas(FRAME).to_dict(),
    "dictionary of tuples": {name: tuple(FRAME[name]) for name in NAMES},
    "dictionary of views": {name: FRAME[name].to_dict().values() for name in NAMES},
    "list of dictionaries": FRAME.to_dict("records"),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_any_form_is_one_site_with_the_same_rows(form):
    (data,) = tables_by_site(TABLES[form]).values()
    table = read_all_columns(data)
    assert (table.names, rows_in(table), table.notes) == (NAMES, ROWS, [])


@pytest.mark.parametrize("form", [list, tuple, deque, lambda rows: np.array(rows, dtype=object)])
def test_rows_without_names_are_read_by_position(form):
    table = read_all_columns(form(ROWS))
    assert (table.named, rows_in(table)) == (False, ROWS)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_numpy_matrix_is_read_like_an_array():
    assert rows_in(read_all_columns(np.matrix([[1, 2], [3, 5]]))) == [[1, 2], [3, 5]]


@pytest.mark.parametrize("row", [{"age": np.int64(61), "arm": "low"}, STRUCTURED[0]])
def test_a_single_row_with_names_is_a_table_of_one_row(row):
    table = read_all_columns(row)
    assert (table.names, rows_in(table)) == (NAMES, ROWS[:1])


def test_rows_as_dictionaries_are_matched_by_name_and_may_lack_one():
    records = [{"age": 61, "arm": "low"}, {"arm": "high", "age": 48}, {"arm": "low"}]
    assert rows_in(read_all_columns(records)) == [[61, "low"], [48, "high"], [None, "low"]]


def test_masked_values_are_missing():
    matrix = np.ma.masked_equal([[1, -9], [-9, 4]], -9)
    assert rows_in(read_all_columns(matrix)) == [[1, None], [None, 4]]
    structured = np.ma.array(STRUCTURED, mask=[(True, False), (False, True), (False, False)])
    assert rows_in(read_all_columns(structured)) == [[None, "low"], [48, None], [55, "low"]]
    waits = np.ma.array(np.array([2, 3], "m8[D]").astype("m8[ns]"), mask=[False, True])
    assert rows_in(read_all_columns({"wait": waits})) == [[2], [None]]


def test_series_with_different_indexes_bring_a_note():
    table = read_all_columns({"age": FRAME.age, "arm": FRAME.arm.sort_values()})
    assert rows_in(table) == [[61, "high"], [48, "low"], [55, "low"]]
    assert "matched by position" in table.notes[0]


NOT_TABLES = {
    "Series": (FRAME.age, r"shape \(rows, columns\), not \(3,\)"),
    "3-D array": (np.zeros((2, 2, 2)), r"not \(2, 2, 2\)"),
    "number": (5, "must be a path, a data frame.* of the type int"),
    "sparse matrix": (scipy.sparse.csr_array(np.eye(2)), "dense array, not .* csr_array"),
    "open file": (io.StringIO("a,b\n1,2\n"), "is an open file; pass its path"),
    "generator of rows": ([(row for row in ROWS)], "is an iterator"),
    "ragged rows": ([[[1, 2], [3]]], "rows of equal length"),
    "scalar beside a column": ({"age": [61, 48], "arm": "ab"}, "column 'arm' must be a list.*str"),
    "generator as a column": ({"age": iter([61, 48])}, "column 'age' must be a list"),
    "set as a column": ({"age": {61, 48}}, "column 'age' must be a list.*set"),
    "matrix as a column": ({"x": np.eye(2), "y": [1, 2]}, r"column 'x'.*shape \(2, 2\)"),
    "dictionaries as columns": (FRAME.to_dict(), "column 'age' must be a list.*dict"),
}


@pytest.mark.parametrize("form", NOT_TABLES)
def test_what_is_not_a_table_is_refused_with_the_cause(form):
    sites, cause = NOT_TABLES[form]
    (data,) = tables_by_site(sites).values()
    with pytest.raises(InputError, match=cause):
        read_all_columns(data)


@pytest.fixture
def paths(tmp_path):
    """Two sites' files, a.csv with the first two rows and b.csv with the third."""
    FRAME[:2].to_csv(tmp_path / "a.csv", index=False)
    FRAME[2:].to_csv(tmp_path / "b.csv", index=False)
    return [tmp_path / "a.csv", tmp_path / "b.csv"]


def rows_by_site(sites):
    return {name: rows_in(read_all_columns(data)) for name, data in tables_by_site(sites).items()}


FILE_LISTS = {
    "tuple": tuple,
    "set": set,
    "texts": lambda paths: list(map(str, paths)),
    "other paths": lambda paths: list(map(OtherPath, paths)),
    "generator": lambda paths: (path for path in paths),
    "glob": lambda paths: paths[0].parent.glob("*.csv"),
    "scandir": lambda paths: os.scandir(paths[0].parent),
    "keys": lambda paths: dict.fromkeys(paths).keys(),
    "values": lambda paths: dict(enumerate(paths)).values(),
    "array": lambda paths: np.array(list(map(str, paths))),
    "Series": pd.Series,
}


@pytest.mark.parametrize("form", FILE_LISTS)
def test_files_in_any_collection_are_named_after_themselves(form, paths):
    assert rows_by_site(FILE_LISTS[form](paths)) == {"a.csv": ROWS[:2], "b.csv": ROWS[2:]}


PARTS = {np.int64(1): FRAME[:2], np.int64(2): FRAME[2:]}
NAMED_SITES = {
    "NumPy integers as keys": PARTS,
    "items": PARTS.items(),
    "list of pairs": list(PARTS.items()),
    "groupby": FRAME.groupby(np.array([1, 1, 2])),
    "arrays": {key: part.to_numpy() for key, part in PARTS.items()},
    "structured arrays": {key: part.to_records(index=False) for key, part in PARTS.items()},
    "dictionaries of columns": {key: part.to_dict("list") for key, part in PARTS.items()},
    "lists of dictionaries": {key: part.to_dict("records") for key, part in PARTS.items()},
}


@pytest.mark.parametrize("form", NAMED_SITES)
def test_sites_keep_the_names_that_they_were_given(form):
    assert rows_by_site(NAMED_SITES[form]) == {"1": ROWS[:2], "2": ROWS[2:]}


def test_frames_without_names_are_numbered():
    assert rows_by_site(PARTS.values()) == {"site 1": ROWS[:2], "site 2": ROWS[2:]}


def test_files_of_the_same_name_go_by_their_paths():
    paths = [OtherPath("north/ward.csv"), OtherPath("south/ward.csv")]
    assert list(tables_by_site(paths)) == ["north/ward.csv", "south/ward.csv"]


def test_a_message_names_a_file_by_its_path_whatever_its_type(tmp_path):
    with pytest.raises(InputError, match="cannot read .*absent.csv"):
        read_all_columns(OtherPath(tmp_path / "absent.csv"))


def test_a_tilde_is_the_home_folder_unless_it_starts_a_name(paths, monkeypatch):
    monkeypatch.setenv("HOME", str(paths[0].parent))
    monkeypatch.chdir(paths[0].parent)
    paths[1].rename("~$b.csv")
    assert rows_by_site(["~/a.csv", "~$b.csv"]) == {"a.csv": ROWS[:2], "~$b.csv": ROWS[2:]}


@pytest.mark.parametrize(
    ("sites", "cause"),
    [
        ({1: FRAME, "1": FRAME}, "two sites have the name '1'"),
        (["site 2", FRAME], "two sites have the name 'site 2'"),
        (["a.csv", OtherPath("./a.csv")], "a file is given twice"),
        ({"north": FRAME, "south": None}, "the site 'south' needs a table or a path"),
        (iter([]), "empty or has been used up"),
    ],
)
def test_a_list_of_sites_that_would_lose_or_repeat_one_is_refused(sites, cause):
    with pytest.raises(InputError, match=cause):
        tables_by_site(sites)


def test_a_pair_of_files_is_not_taken_for_a_name_and_a_file(paths):
    with pytest.raises(InputError, match="must have the shape"):
        rows_by_site([tuple(paths)])
    assert rows_by_site([("north", paths[0])]) == {"north": ROWS[:2]}


@pytest.mark.filterwarnings("error")
def test_a_lazy_polars_frame_is_one_site_and_brings_no_warning():
    assert rows_by_site(pl.from_pandas(FRAME).lazy()) == {"site 1": ROWS}


def test_a_fit_of_grouped_rows_is_the_pooled_least_squares_fit():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.normal(size=20), "y": generator.normal(size=20)})
    model = fit(frame.groupby(frame.index % 2), "y", method="newton").model
    expected = np.polyval(np.polyfit(frame.x, frame.y, 1), 0.5)
    assert model.predict({"x": 0.5}) == pytest.approx([expected])
