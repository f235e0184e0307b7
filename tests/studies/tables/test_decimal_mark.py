"""The decimal mark is detected wherever the first decimal stands, and never guessed."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sadmm_flwr import InputError
from sadmm_flwr.studies.tables import cells
from tests.studies.tables.reading_helpers import read_all_columns, values_in


def read(folder, content):
    (folder / "d.csv").write_text(content)
    return read_all_columns(folder / "d.csv")


def late(delimiter, *rows, early="4"):
    """Return a file in which `rows` follow 2,500 rows of `early`, well past the first block."""
    return f"x{delimiter}y\n" + f"{early}{delimiter}1\n" * 2500 + "\n".join(rows)


@pytest.mark.parametrize(
    "content",
    [late(";", "5.132;1"), late(",", '"5,132",1'), late(";", "5.132;1", early="1,234")],
    ids=["semicolons", "commas", "both marks"],
)
def test_a_late_number_with_a_doubtful_mark_is_refused(content, tmp_path):
    with pytest.raises(InputError, match="line 2502, column 'x'.*--decimal"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [(["5.132;1", "2.5;1"], [5.132, 2.5]), (["5.132;1", "2,5;1"], [5132, 2.5])],
)
def test_late_numbers_settle_the_decimal_mark(rows, expected, tmp_path):
    assert values_in(read(tmp_path, late(";", *rows)).columns[0])[-2:] == expected


def test_texts_in_a_frame_have_a_decimal_mark_too():
    table = read_all_columns({"x": ["5,132", "0,25"]})
    assert values_in(table.columns[0]) == [5.132, 0.25]
    with pytest.raises(InputError, match="row 1, column 'x'.*--decimal"):
        read_all_columns({"x": ["5,132", "7"]})


@settings(max_examples=200, derandomize=True, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_either_decimal_mark(value):
    assert cells.parse_number(repr(value), ".") == value
    assert cells.parse_number(repr(value).replace(".", ","), ",") == value
