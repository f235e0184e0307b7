"""The result directory."""

import csv
import io
import json
import tempfile
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_text
from sadmm_flwr.common.text import csv_cell
from sadmm_flwr.studies.describe.display import Display
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.resuming import CHECKPOINT
from sadmm_flwr.studies.model import FILE_NAME

_HISTORY, _SUMMARY, _REPORT = "history.csv", "summary.json", "report.html"
_COEFFICIENTS, _BY_SITE = "coefficients.csv", "by_site.csv"


def claim(directory: Path, overwrite: bool, resume: bool = False) -> None:
    """Check, before any work is done, that the result can go there and would destroy nothing."""
    if resume and not (directory / CHECKPOINT).is_file():
        raise InputError(f"there is no checkpoint to resume in {directory}")
    names = [FILE_NAME, _HISTORY, _SUMMARY, _REPORT, _COEFFICIENTS, _BY_SITE, CHECKPOINT]
    _claim(directory, names, overwrite or resume)


def _claim(directory: Path, names: list[str], overwrite: bool) -> None:
    if not overwrite and (found := [n for n in names if (directory / n).exists()]):
        also = ", or --resume to go on with it" if CHECKPOINT in found else ""
        raise InputError(
            f"{directory} already holds a result ({found[0]}); pass --overwrite to replace it{also}"
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror}") from None


def write(directory: Path, fitted: FitResult) -> None:
    fitted.model.save(directory / FILE_NAME)
    _write_csv(directory / _HISTORY, fitted.result.history)
    for name, rows in ((_COEFFICIENTS, fitted.table()), (_BY_SITE, fitted.site_table())):
        if rows:
            _write_csv(directory / name, rows)
        else:  # an earlier model's would pass for this one's
            (directory / name).unlink(missing_ok=True)
    write_text(directory / _SUMMARY, json.dumps(fitted.summary(), indent=2) + "\n")
    write_report(directory / _REPORT, fitted)


def claim_for(directory: Path, name: str, overwrite: bool) -> None:
    """For a description or curves, whose files can lie beside a fit's."""
    _claim(directory, [f"{name}.{suffix}" for suffix in ("csv", "json", "html")], overwrite)


def write_descriptive(directory: Path, result: Display) -> None:
    from sadmm_flwr.studies.reports.descriptive import render

    _write_csv(directory / f"{result.name}.csv", result.table())
    write_text(directory / f"{result.name}.json", json.dumps(result.summary(), indent=2) + "\n")
    write_text(directory / f"{result.name}.html", render(result))


def write_report(path: Path, fitted: FitResult) -> None:
    from sadmm_flwr.studies.reports.report import render  # Matplotlib is slow to import

    write_text(path, render(fitted))


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: csv_cell(v) if isinstance(v, str) else v for k, v in row.items()})
    write_text(path, text.getvalue())
