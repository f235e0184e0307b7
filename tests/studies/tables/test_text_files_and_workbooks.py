"""Text files and workbooks are read alike in any dialect, or refused with the line at fault."""

import csv
import io

import pytest

from sadmm_flwr import InputError
from sadmm_flwr.studies.tables import options
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read import row_reader
from sadmm_flwr.studies.tables.selection import Selection
from tests.studies.tables.reading_helpers import rows_in, workbook

HEADER = ["Größe", "city", "dose", "y"]
ROWS = [
    [1550.25, "Zürich", 0.5, 1.5],
    [-3.5, "São Paulo", None, 2.25],
    [12.0, "Zürich", 0.125, -7.0],
    [1e-3, None, 4.0, 0.5],
    [7.75, "São Paulo", 2.5, 3.0],
]


def text(delimiter=",", decimal=".", missing="", header=HEADER, end="\n", **dialect):
    def cell(value):
        if isinstance(value, float):
            return repr(value).replace(".", decimal)
        return missing if value is None else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=end, **dialect)
    if header:
        writer.writerow(header)
    writer.writerows(list(map(cell, row)) for row in ROWS)
    return buffer.getvalue()


def load(tmp_path, content, target="-1", format=None, **selection):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Selection(target, **selection).read(path, Format(**format or {}))


FORMS = {
    "plain": text(),
    "tabs": text("\t"),
    "pipes": text("|"),
    "whitespace": text(" ", missing="NA").replace("1.5", "   1.5"),
    "semicolons and decimal commas": text(";", ","),
    "quoted decimal commas": text(",", ","),
    "thousands": text(";", ",").replace("1550,25", "1.550,25"),
    "quoted": text(quoting=csv.QUOTE_ALL),
    "padded": text().replace(",", " , "),
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "question marks": text(missing="?"),
    "NA": text(missing="NA"),
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": text("\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "Windows-1252": text(";", ",").encode("cp1252"),
    "titles": "Plant report, spring\n\nExported 2024\n" + text(),
    "padded title": "Report,,,\n,,,\n" + text(),
    "empty rows": text().replace("\n", "\n\n,,,\n"),
    "trailing delimiters": text(end=",\n"),
    "sep hint": "sep=;\n" + text(";"),
    "workbook": workbook([HEADER, *ROWS]),
    "workbook with a cover and margins": workbook(
        [["Read me"]], [[], [None, "Title"], [], *([None, *row] for row in (HEADER, *ROWS))]
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", ["-1", " Y"])
def test_every_form_reads_as_the_clean_file(form, target, tmp_path):
    table = load(tmp_path, FORMS[form], target)
    assert (table.names, rows_in(table)) == (HEADER, ROWS)


def test_a_file_without_a_header_keeps_its_first_row(tmp_path):
    table = load(tmp_path, text(header=None))
    assert (table.named, rows_in(table)) == (False, ROWS)


def test_a_guessed_code_page_is_announced(tmp_path):
    content = "город,y\n" + "Москва,1.5\nНовосибирск,2.5\nЕкатеринбург,3.5\n" * 3
    table = load(tmp_path, content.encode("cp1251"))
    assert (table.names[0], table.columns[0].words[0]) == ("город", "Москва")
    assert "cp1251" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,y\n", "no data rows|header or data"),
        ("a,y\n1,2\n3\n4,5\n6,7\n", "line 3: 1 cells"),
        ("a,y\n1,2\n3,4,5\n4,5\n6,7\n", "line 3: 3 cells"),
        ("a,y\n1,2\n\n1O,3\n4,5\n", "line 4, column 'a': '1O' is not a number"),
        ("a,y\n1,2\n1_0,3\n4,5\n", "line 3, column 'a': '1_0'"),
        ("a,y\n1,2\ninf,3\n4,5\n", "line 3, column 'a': 'inf' is too large"),
        ("a;y\n1,5;2\n2,5;3\n1.5;3\n", "line 4, column 'a'.*decimal mark"),
        ('a,y\n"1,234",2\n"2,500",3\n', "line 2, column 'a'.*thousands separator"),
        ("a;y\n1.234;2\n2.500;3\n", "line 2, column 'a'.*--decimal"),
        ("a,A ,y\n1,2,3\n4,5,6\n", "line 1: two columns have the same name"),
        ("1,x,3\n4,5,6\n7,8,9\n", "line 1, column 1.*--header"),
        ("0,1,2\n4.5,5,6\n7.5,8,9\n", "line 1.*--header"),
        ('a,y\n1,2\n"3,4\n5,6\n', "line 3: broken quoting"),
        ("a,y\n2024-01-05,1\n2024-01-06,2\n", "line 2, column 'a'.*date.*--ignore"),
        ("a,y\n12%,1\n15%,2\n", "line 2, column 'a'.*plain number"),
        ("a,y\n" + "".join(f"id{i},1\n" for i in range(500)), "line 102, column 'a'.*--ignore"),
        (",".join(["1"] * 30001), "30,001 columns; the limit is 30,000"),
        ("a,y\nü,1\nü,2\nü,3\n".encode() + b"\xff,4\n", "line 5: a byte that is not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither a text file nor a workbook"),
        (b"PK\x03\x04 broken", "not a readable workbook"),
        (workbook([[], [], ["a", "y"], [1, 2], ["x", 3], [4, 5]]), "line 5, column 'a'"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value[:25],
)
def test_doubtful_files_are_refused_with_the_line_and_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"table.csv.*({cause})"):
        load(tmp_path, content)


def test_options_settle_what_is_doubtful(tmp_path):
    assert rows_in(load(tmp_path, "a;y\n1.234;2\n", format={"decimal": ","})) == [[1234, 2]]
    assert rows_in(load(tmp_path, "0,1,2\n4,5,6\n", format={"header": "yes"})) == [[4, 5, 6]]
    assert rows_in(load(tmp_path, "a,y\n1,2\n2,2\n3+,4\n", categorical=["a"]))[2] == ["3+", 4]
    assert rows_in(load(tmp_path, "a,b,y\n2024-01-05,1,2\n", ignore=["A"])) == [[1, 2]]
    book = workbook([["a", "y"], [1, 2]], [["a", "y"], [3, 4]])
    assert rows_in(load(tmp_path, book, format={"sheet": "s1"})) == [[3, 4]]
    with pytest.raises(InputError, match="is empty"):
        load(tmp_path, workbook([["a", "y"], [1, 2]], []), format={"sheet": "s1"})


def test_a_column_may_start_empty_for_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(row_reader, "_BLOCK_CELLS", 1)
    table = load(tmp_path, "a,b,y\n" + ",,1\n" * 700 + "red,2.5,1\n")
    assert rows_in(table) == [[None, None, 1]] * 700 + [["red", 2.5, 1]]


def test_a_large_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        load(tmp_path, text())
