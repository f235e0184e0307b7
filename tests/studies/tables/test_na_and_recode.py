"""`--na` and `--recode` apply to the right columns and sites, and report what they matched."""

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr.studies.tables import codes
from sadmm_flwr.studies.tables.read.column_reader import NUMBERS
from sadmm_flwr.studies.tables.read.layout import TrainingFormat
from tests.studies.tables.reading_helpers import read_all_columns, values_in


def test_a_table_records_which_codes_matched_a_cell():
    na, recode = "dose=-9,77,arm=off", "arm:a=b,z=b"
    table = read_all_columns({"dose": [1, -9], "arm": ["a", "b"]}, na=na, recode=recode)
    unmatched = [text for text in codes.codes_to_match(na, recode) if text not in table.matched]
    assert unmatched == ["--na 77", "--recode arm:z"]


def test_a_models_codes_follow_their_column_into_a_table_without_the_target():
    training = TrainingFormat("-1=9,-2=7", "", ["a", "b", "y"], lambda *_: {"a": 0, "b": 1})
    table = read_all_columns(np.array([[7.0, 9], [9, 7]]), NUMBERS, training)
    assert [values_in(column) for column in table.columns.values()] == [[7, 9], [9, None]]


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
def test_a_site_may_be_named_without_its_folders_and_suffixes(typed, site, expected):
    assert codes.refers_to_site(typed, site) == expected


@pytest.mark.parametrize("form", ["file", "frame", "categories"])
def test_a_rule_for_one_site_changes_only_that_sites_rows_of_a_shared_table(form, tmp_path):
    data = pd.DataFrame({"site": ["north", "South", "sth", "north"], "ill": ["no", "1", "2", "1"]})
    if form == "file":
        data.to_csv(tmp_path / "d.csv", index=False)
    data = {"file": tmp_path / "d.csv", "frame": data, "categories": data.astype("category")}[form]
    recode = "site:sth=South;south:ill:1=no,2=yes;north:ill:1=yes,2=no"
    table = read_all_columns(data, recode=recode, site_column="site")
    assert values_in(table.columns[1]) == ["no", "no", "yes", "yes"]
    assert set(codes.codes_to_match("", recode)) - table.matched == {"--recode north:ill:2"}
