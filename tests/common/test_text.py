"""Tests the formatting of text and numbers, and the hiding of small counts."""

import pytest

from sadmm_flwr.common.small_counts import without_small_counts
from sadmm_flwr.common.text import alphabetical, counted, csv_cell, format_number, listed, printable


def test_control_characters_are_spelled_out_and_a_long_text_keeps_both_ends():
    assert printable("é\x1b[2J\n\u2028") == r"é\x1b[2J\n\u2028"
    assert printable("start" + "-" * 100 + "cause", limit=10) == "start…cause"


def test_a_cell_that_starts_like_a_formula_is_escaped_unless_it_is_a_number():
    cells = ["=1+1", " @name", "-1.5e3", "age"]
    assert list(map(csv_cell, cells)) == ["'=1+1", "' @name", "-1.5e3", "age"]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (None, "–"),
        (-0.0, "0"),
        (1 / 3, "0.333333"),
        (10**12, "1,000,000,000,000"),
        (1234567.8, "1,234,568"),
        (1.5e9, "1.5e+09"),
    ],
)
def test_numbers_are_formatted_for_reading(value, expected):
    assert format_number(value) == expected


def test_names_and_counts_are_worded_for_messages():
    assert listed(["a", "b", "c"], most=2) == "'a', 'b' and 1 more"
    assert (counted(1, "row"), counted(1200, "row")) == ("1 row", "1,200 rows")
    assert alphabetical(["site 10", "site 9"]) == ["site 9", "site 10"]


def test_small_counts_are_made_vague():
    note = "2 of 80 rows, 3 of 80 rows and 1 missing values"
    expected = "fewer than 3 rows, 3 of 80 rows and fewer than 3 missing values"
    assert without_small_counts(note) == expected
    assert without_small_counts("40 of 80 rows, from line 7", None) == "some rows, from a line"
