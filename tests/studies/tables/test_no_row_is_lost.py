"""Only totals and empty rows are skipped, and predictions line up with their table's rows."""

import io

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import InputError, fit
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import AUTO
from sadmm_flwr.studies.tables.read.reader import read_table
from tests.studies.tables.reading_helpers import values_in, workbook

# The ages add up to 492, and the falls to 7.
PATIENTS = """id,surgery,ward,age,falls
1,Hip,a,61,1
2,Hip,b,70,1
3,Hip,a,55,0
4,Hip,b,48,2
5,Spine,a,66,1
6,Spine,b,59,1
7,Spine,a,72,1
8,Spine,b,61,0
"""


def all_but_id(names, *_):
    return {index: AUTO for index, name in enumerate(names) if name != "id"}


def read(folder, content, keep_empty_rows=False, **options):
    path = folder / "d.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, Format(**options), all_but_id, keep_empty_rows=keep_empty_rows)


@pytest.mark.parametrize(
    "footer",
    [
        ",Total,,492,7",
        ",Total,,,7",
        ",Total (n = 8),all,492,88%",
        ",Total of wards,,492,7",
        ",Total,,61.5,7",
        ",Total,,492,7\n,Mean,,61.5,0.88",
        "Total,,,500,9",
        ",,,Total,7",
        ",,,492,7",
        ",All,,492,7",
    ],
)
def test_a_row_that_can_only_be_totals_is_skipped(footer, tmp_path):
    table = read(tmp_path, PATIENTS + footer)
    assert (table.rows, table.skipped) == (8, footer.count("\n") + 1)
    assert table.notes[0] == "skipped line 10, a row of totals"


def test_a_row_of_totals_above_the_data_is_skipped(tmp_path):
    table = read(tmp_path, PATIENTS.replace("\n", "\n,Total,,492,7\n", 1))
    assert (values_in(table.columns[3])[0], table.notes) == (
        61,
        ["skipped line 2, a row of totals"],
    )


@pytest.mark.parametrize(
    ("last", "warning"),
    [
        ("9,Total knee,a,64,1\n10,Total knee,b,58,0\n11,Total knee,a,77,2", ""),
        ("9,Total knee,,64,7", "line 10 is labelled like a total"),
        ("9,Total,,64,7", "line 10 is labelled like a total"),
        ("9,Total,a,64,7", "line 10 is labelled like a total"),
        ("9,Average,b,62,1", "line 10 is labelled like a total"),
        (",Total,,480,9", "line 10 is labelled like a total"),
        ("9,Hip,a,492,7", "line 10 holds the sum of the others"),
        ("9,Hip,a,64,7", ""),
    ],
)
def test_a_row_that_may_be_a_patient_is_kept(last, warning, tmp_path):
    table = read(tmp_path, PATIENTS + last)
    assert (table.rows, table.skipped) == (9 + last.count("\n"), 0)
    if warning:
        assert warning in table.notes[0]
    else:
        assert not table.notes


def test_a_patient_above_the_totals_counts_in_them(tmp_path):
    table = read(tmp_path, PATIENTS + "9,Total knee,a,64,1\n,Total,,556,8")
    assert (table.rows, table.skipped) == (9, 1)


def test_a_lone_count_that_equals_the_others_sum_is_kept_with_a_note(tmp_path):
    table = read(tmp_path, "arm,n\na,1\nb,2\na,1\nb,7\na,1\nb,1\na,1\n")
    assert table.rows == 7 and "line 5 holds the sum of the others" in table.notes[0]


def test_a_frame_loses_no_row():
    table = read_table(pd.read_csv(io.StringIO(PATIENTS + ",Total,,492,7")), Format(), all_but_id)
    assert table.rows == 9 and "row 9 holds the sum of the others" in table.notes[0]


def test_a_first_row_of_codes_is_no_second_header(tmp_path):
    table = read(tmp_path, "a,b\nunknown,unknown\n1,2\n3,4\n5,7\n", na="unknown")
    assert values_in(table.columns[0]) == [None, 1, 3, 5]
    with pytest.raises(InputError, match="line 2, column 'a'.*a limit"):
        read(tmp_path, "a,b\n<5,<1\n1,2\n3,4\n5,7\n")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Report,\n,\nx,g\n,\n1,a\n\n,\n,\n2,b\n,\n\n", [None, 1, None, None, 2, None]),
        ('x\n1\n\n2\n""\n\n', [1, None, 2, None]),
        (workbook([["x", "g"], [1, "a"], [], [2, "b"]]), [1, None, 2]),
    ],
    ids=["text", "one column", "workbook"],
)
def test_rows_of_empty_cells_are_kept_on_request_and_else_skipped_with_a_note(
    content, expected, tmp_path
):
    assert values_in(read(tmp_path, content, keep_empty_rows=True).columns[0]) == expected
    table = read(tmp_path, content)
    assert (table.rows, table.notes[-1]) == (
        2,
        f"skipped {len(expected) - 2} row(s) of empty cells",
    )


@pytest.mark.filterwarnings("ignore:.*(missing values|row of totals)")
def test_predictions_line_up_with_their_rows(tmp_path):
    frame = pd.read_csv(io.StringIO(PATIENTS))[["ward", "falls", "age"]]
    model = fit(frame, "age", task="regression", clients=1).model
    lines = frame.to_csv(index=False).splitlines()
    (tmp_path / "new.csv").write_text("\n".join([*lines[:3], ",,", *lines[3:], "Total,7,492"]))
    expected = np.insert(model.predict(frame), 2, 61.5)
    np.testing.assert_allclose(model.predict(tmp_path / "new.csv"), expected, rtol=1e-6)
