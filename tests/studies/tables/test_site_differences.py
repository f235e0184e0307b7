"""However each site exports its table, the fit is that of the clean tables or names the fault."""

import bz2
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn import datasets

from sadmm_flwr import InputError, fit
from sadmm_flwr.studies.tables import options
from tests.support.studies import INPUTS, study

FRAME = study(120)[[*INPUTS, "ill"]]
A, B = FRAME[:60], FRAME[60:].reset_index(drop=True)
MISSING_ROWS = B.index % 10 == 3


def text(frame, **dialect):
    return frame.to_csv(**{"index": False} | dialect)


def spelled(no, yes, columns=("smoker", "ill")):
    return B.assign(**{name: B[name].map({"no": no, "yes": yes}) for name in columns})


def with_code(column, code):
    return B.assign(**{column: B[column].astype(object).mask(MISSING_ROWS, code)})


def fitted(folder, second, first=A, **more):
    for name, table in (("a.csv", first), ("b.csv", second)):
        table = text(table) if isinstance(table, pd.DataFrame) else table
        (folder / name).write_bytes(table.encode() if isinstance(table, str) else table)
    return fit([folder / "a.csv", folder / "b.csv"], "ill", method="newton", **more)


def objective(second=B, first=A):
    return pytest.approx(fit([first, second], "ill", method="newton").objective(), rel=1e-9)


CLEAN = objective()
HEAD, BODY = text(B).split("\n", 1)
SAME = {
    "Y and N": (spelled("N", "Y"), {}, "several spellings"),
    "0 and 1": (spelled(0, 1), {}, "several spellings"),
    "0.0 and 1.0": (spelled(0.0, 1.0), {}, "several spellings"),
    "booleans": (spelled(False, True), {}, "several spellings"),
    "T and F": (spelled("F", "T"), {}, "several spellings"),
    "case and spaces": (B.assign(arm=" " + B.arm.str.upper() + " "), {}, "several spellings"),
    "1 and 2, recoded": (spelled(1, 2, ["ill"]), {"recode": "b:ill:1=no,2=yes"}, ""),
    "German, recoded": (spelled("nein", "ja", ["smoker"]), {"recode": "smoker:nein=no,ja=yes"}, ""),
    "row names": (text(B.set_index(B.index * 3), index=True), {}, "row names"),
    "write.table": (text(B, index=True, index_label=False, sep=" ", quoting=2), {}, "row names"),
    "more headers": (f"{HEAD}\nHow old?,How much?,Arm?,Smoke?,Ill?\n{BODY}", {}, "extra header"),
    "a total": (text(B) + f"{B.age.sum()},{B.dose.sum():.2f},Total,,\n", {}, "totals"),
    "a column of one site": (B.assign(note="x"), {"ignore": ["note"]}, ""),
    "repeated names": (pd.concat([B, *[B.age.rename("ok?")] * 2], axis=1), {"ignore": "ok?"}, ""),
    "single quotes": (text(B, quotechar="'", quoting=1), {}, ""),
    "decimal commas at both ends": (
        text(B[["age", "arm", "smoker", "ill", "dose"]], sep=";", decimal=","),
        {},
        "",
    ),
    "other order": (B[B.columns[::-1]], {}, ""),
}


@pytest.mark.parametrize("kind", SAME)
def test_a_site_with_other_habits_gives_the_clean_fit(kind, tmp_path):
    second, more, note = SAME[kind]
    outcome = fitted(tmp_path, second, **more)
    assert outcome.objective() == CLEAN
    if note:
        assert note in " ".join(outcome.notes)
    else:
        assert not outcome.notes


def test_a_delimiter_can_be_given(tmp_path):
    assert fitted(tmp_path, text(B, sep=":"), text(A, sep=":"), delimiter=":").objective() == CLEAN


@pytest.mark.parametrize("column", ["dose", "arm", "ill"])
@pytest.mark.parametrize("code", [".", ".a", ".z", "#DIV/0!", "#NULL!", "#N/A"])
def test_the_missing_values_of_sas_stata_and_excel_need_no_option(column, code, tmp_path):
    assert fitted(tmp_path, with_code(column, code)).objective() == objective(
        with_code(column, None)
    )


@pytest.mark.parametrize(("column", "code"), [("dose", -999), ("dose", -9), ("age", 999)])
def test_a_far_code_is_announced_and_can_be_named(column, code, tmp_path):
    assert f"--na={code}" in fitted(tmp_path, with_code(column, code)).notes[0]
    for na in (code, f"{column}={code}"):
        outcome = fitted(tmp_path, with_code(column, code), na=na)
        assert outcome.objective() == objective(with_code(column, None))
    np.testing.assert_allclose(*(predicted(outcome, with_code(column, c)) for c in (code, None)))


def predicted(outcome, frame):
    with pytest.warns(UserWarning, match="6 missing values"):
        return outcome.model.predict_proba(frame)


def test_na_and_none_can_be_categories(tmp_path):
    first, second = (frame.replace({"low": "NA"}) for frame in (A, B))
    assert fitted(tmp_path, second, first, na="arm=off").objective() == CLEAN
    outcome = fitted(tmp_path, B.assign(arm="none"), A.replace({"low": "none"}))
    assert outcome.objective() == objective(B.assign(arm="low"))


@pytest.mark.parametrize(
    ("second", "listed"),
    [
        (spelled("no", "yes.", ["smoker"]), "'yes.'"),
        (spelled("nein", "ja", ["ill"]), "'ja', 'nein'"),
    ],
)
def test_labels_that_disagree_are_listed_by_site(second, listed, tmp_path):
    (note,) = [note for note in fitted(tmp_path, second, l2=1.0).notes if "--recode" in note]
    assert "'a.csv' has 'no', 'yes'" in note and listed in note.partition("'b.csv' has")[2]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("<{}", "a limit"),
        ("{} mg", "a unit"),
        ("${}", "a currency sign"),
        ("{:02.0f}-Mar-2024", "a date"),
        ("3/{:.0f}/24", "a date"),
    ],
)
def test_numbers_with_units_or_signs_and_dates_are_refused_with_their_line(
    pattern, cause, tmp_path
):
    second = B.assign(dose=(B.dose + 1).map(pattern.format))
    with pytest.raises(InputError, match=f"b.csv, line 2, column 'dose'.*{cause}.*--ignore"):
        fitted(tmp_path, second)
    assert fitted(tmp_path, second, ignore="dose").status == "converged"


def test_a_list_of_choices_is_not_read_as_a_decimal(tmp_path):
    first, second = (frame.replace({"low": "1", "mid": "1,3", "high": "2,3"}) for frame in (A, B))
    with pytest.raises(InputError, match="column 'arm'.*--categorical"):
        fitted(tmp_path, second, first)
    assert fitted(tmp_path, second, first, categorical="arm").objective() == CLEAN


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", ["北京", "上海", "广州"]),
        ("cp932", ["東京", "大阪", "京都"]),
        ("cp949", ["서울", "부산", "대구"]),
        ("big5", ["台北", "高雄", "台中"]),
    ],
)
def test_east_asian_encodings_are_detected(encoding, words, tmp_path):
    first, second = (
        f.replace(dict(zip(["low", "mid", "high"], words, strict=True))) for f in (A, B)
    )
    assert fitted(tmp_path, text(second).encode(encoding), first).objective() == CLEAN


def workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/b.csv", text(frame))
        archive.writestr("README.txt", "hello")


def labelled(write, missing, **declared):
    def save(frame, path):
        doses = [missing if np.isnan(dose) else dose for dose in frame.dose]
        codes = frame.assign(smoker=(frame.smoker == "yes") + 1, dose=doses)
        write(codes, str(path), variable_value_labels={"smoker": {1: "no", 2: "yes"}}, **declared)

    return save


WRITERS = {
    "b.csv.gz": lambda frame, path: path.write_bytes(gzip.compress(text(frame).encode())),
    "b.csv.bz2": lambda frame, path: path.write_bytes(bz2.compress(text(frame).encode())),
    "b.zip": zipped,
    "b.xlsx": lambda frame, path: workbook(frame.assign(ill=frame.ill == "yes"), path),
    "b.parquet": lambda frame, path: frame.astype({"arm": "category"}).to_parquet(path),
    "b.sav": labelled(pyreadstat.write_sav, -1, missing_ranges={"dose": [-1]}),
    "b.dta": labelled(pyreadstat.write_dta, "a", missing_user_values={"dose": ["a"]}),
    "b.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_file_format_keeps_its_labels_and_missing_values(name, tmp_path):
    second = B.assign(dose=B.dose.mask(MISSING_ROWS))
    WRITERS[name](second, tmp_path / name)
    assert fit([A, tmp_path / name], "ill", method="newton").objective() == objective(second)


@pytest.mark.parametrize("name", ["b.csv.gz", "b.zip", "b.parquet"])
def test_the_size_limit_is_on_the_unpacked_data(name, tmp_path, monkeypatch):
    WRITERS[name](pd.concat([B] * 300), tmp_path / name)
    monkeypatch.setattr(options, "MOST_BYTES", 2 * (tmp_path / name).stat().st_size)
    with pytest.raises(InputError, match="unpacks to .* the limit is"):
        fit(tmp_path / name, "ill")


def test_a_format_whose_library_is_absent_names_the_extra_to_install(tmp_path, monkeypatch):
    WRITERS["b.sav"](B, tmp_path / "b.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"SPSS.*sadmm-flwr\[formats\]"):
        fit(tmp_path / "b.sav", "ill")


def test_a_decimal_comma_leaves_a_workbooks_numbers_alone(tmp_path):
    second = B.assign(dose=B.dose + 0.001)
    workbook(second, tmp_path / "b.xlsx")
    outcome = fit([A, tmp_path / "b.xlsx"], "ill", method="newton", decimal=",")
    assert outcome.objective() == objective(second)


def test_predict_takes_other_spellings_and_warns_of_unknown_ones(tmp_path):
    model = fitted(tmp_path, B).model
    for frame in (spelled(False, True), spelled(0, 1), B.assign(arm=B.arm.str.title())):
        (tmp_path / "new.csv").write_text(text(frame))
        for data in (frame, tmp_path / "new.csv"):
            np.testing.assert_array_equal(model.predict_proba(data), model.predict_proba(B))
    with pytest.warns(UserWarning, match="60 unknown categories in 'arm'"):
        model.predict(B.assign(arm="new"))
    with pytest.warns(UserWarning, match="60 rows have labels unknown"):
        model.predict(spelled("well", "sick", ["ill"]))


@st.composite
def exports(draw, frame):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    for name in ("smoker", "ill"):
        no, yes = pick(("no", "yes"), ("N", "Y"), (0, 1), (False, True), ("NO ", " Yes"))
        frame = frame.assign(**{name: frame[name].map({"no": no, "yes": yes})})
    frame = frame.assign(arm=frame.arm.map(pick(str.lower, str.upper, str.title), "ignore"))
    frame = frame[draw(st.permutations(list(frame)))].rename(columns=pick(str.lower, str.upper))
    delimiter, decimal = pick(",.", ";,", ";.", "\t.", "\t,", "|.", ",,")
    body = text(
        frame,
        sep=delimiter,
        decimal=decimal,
        index=pick(False, True),
        na_rep=pick("", "NA", ".", ".b", "#N/A", "NULL"),
        quoting=pick(0, 1),
        lineterminator=pick("\n", "\r\n"),
    )
    content = (pick("", "Export of ward 3\n\n") + body).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return pick(bytes, gzip.compress)(content)


WITH_MISSING = B.assign(dose=B.dose.mask(MISSING_ROWS), arm=B.arm.mask(B.index == 5))


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(exports(A), exports(WITH_MISSING))
def test_any_two_dialects_give_the_clean_model(tmp_path_factory, first, second):
    assert fitted(tmp_path_factory.mktemp("sites"), second, first).objective() == objective(
        WITH_MISSING
    )


@pytest.mark.parametrize("name", ["breast_cancer", "diabetes", "wine", "iris"])
@pytest.mark.parametrize("split", ["order", "sorted"])
def test_clean_tables_bring_no_warning(name, split, tmp_path):
    frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
    frame.to_csv(tmp_path / "clean.csv", index=False)
    task = "regression" if name == "diabetes" else "classification"
    assert fit(tmp_path / "clean.csv", "target", task=task, split=split, rounds=1).notes == []


@pytest.mark.parametrize("name", ["ccpp.csv", "sensor_readings_4.csv"])
def test_the_papers_tables_bring_no_warning(name, shared):
    assert fit(shared / "data" / name, -1, rounds=1).notes == []
