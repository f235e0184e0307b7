"""Writes a result's files into the folder of `--out`, and protects an earlier result there."""

import csv
import io
import json
import tempfile
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_text
from sadmm_flwr.common.text import csv_cell
from sadmm_flwr.studies.describe.result import DescriptiveResult
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.resuming import CHECKPOINT
from sadmm_flwr.studies.model import FILE_NAME

_HISTORY = "history.csv"
_SUMMARY = "summary.json"
_REPORT = "report.html"
_COEFFICIENTS = "coefficients.csv"
_BY_SITE = "by_site.csv"


def claim(directory: Path, overwrite: bool, resume: bool = False) -> None:
    """Create the folder for a fit's files, and check before the fit that they can be written.

    Raises an `InputError` if the folder holds an earlier fit, unless that is to be overwritten or
    resumed, and also if a fit is to be resumed and the folder has no checkpoint.
    """
    if resume and not (directory / CHECKPOINT).is_file():
        raise InputError(f"there is no checkpoint to resume in {directory}")
    names = [FILE_NAME, _HISTORY, _SUMMARY, _REPORT, _COEFFICIENTS, _BY_SITE, CHECKPOINT]
    _claim_files(directory, names, overwrite or resume)


def claim_descriptive(directory: Path, name: str, overwrite: bool) -> None:
    """Create the output folder of `sadmm describe` or `sadmm curves`, which must be writable.

    Raise an `InputError` if it is not, or if `name`.csv, .json or .html exists there and
    `overwrite` is false. Other results may share the folder.
    """
    _claim_files(directory, [f"{name}.{suffix}" for suffix in ("csv", "json", "html")], overwrite)


def _claim_files(directory: Path, names: list[str], overwrite: bool) -> None:
    """Create a folder, and raise an `InputError` unless the files `names` may be written there.

    A file that exists already may be written only if `overwrite` is true.
    """
    existing = [] if overwrite else [name for name in names if (directory / name).exists()]
    if existing:
        remedy = "pass --overwrite to replace it"
        if CHECKPOINT in existing:
            remedy += ", or --resume to go on with it"
        raise InputError(f"{directory} already holds a result ({existing[0]}); {remedy}")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror}") from None


def write(directory: Path, fitted: FitResult) -> None:
    """Write a fit's model, its tables, its JSON summary and its HTML report into a folder."""
    fitted.model.save(directory / FILE_NAME)
    _write_csv(directory / _HISTORY, fitted.result.history)
    for name, rows in ((_COEFFICIENTS, fitted.table()), (_BY_SITE, fitted.site_table())):
        if rows:
            _write_csv(directory / name, rows)
        else:  # An earlier model's table would be taken for this one's.
            (directory / name).unlink(missing_ok=True)
    _write_json(directory / _SUMMARY, fitted.summary())
    write_report(directory / _REPORT, fitted)


def write_descriptive(directory: Path, result: DescriptiveResult) -> None:
    """Write the result of `describe` or `curves` into a folder, as CSV, as JSON and as HTML."""
    from sadmm_flwr.studies.reports.descriptive import render  # Matplotlib is slow to import.

    _write_csv(directory / f"{result.name}.csv", result.table())
    _write_json(directory / f"{result.name}.json", result.summary())
    write_text(directory / f"{result.name}.html", render(result))


def write_report(path: Path, fitted: FitResult) -> None:
    """Write a fit's HTML report to the file `path`."""
    from sadmm_flwr.studies.reports.report import render  # Matplotlib is slow to import.

    write_text(path, render(fitted))


def _write_json(path: Path, summary: dict[str, Any]) -> None:
    write_text(path, json.dumps(summary, indent=2) + "\n")


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write `rows` as a CSV file, with a column for each key that they have.

    Text that a spreadsheet would run as a formula is escaped.
    """
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: csv_cell(v) if isinstance(v, str) else v for k, v in row.items()})
    write_text(path, text.getvalue())
