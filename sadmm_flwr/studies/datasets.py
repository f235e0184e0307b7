"""Provides the bundled data for first runs, and the paper's two data sets from the UCI archive."""

import hashlib
import io
import urllib.request
import zipfile
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from platformdirs import user_cache_path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection
from sadmm_flwr.studies.tables.table import Column, Table

_MOST_DOWNLOAD_BYTES = 50 * 10**6


@dataclass(frozen=True)
class PublishedData:
    """Says where a published data set is downloaded from, and how to recognise a true copy."""

    url: str
    files: tuple[str, ...]  # the names that its file may have; the last is the one in the archive
    rows: int
    sha256: str  # the hash of its values, since copies of the file differ in their line ends


PUBLISHED = {
    "ccpp": PublishedData(
        "https://archive.ics.uci.edu/static/public/294/combined+cycle+power+plant.zip",
        ("ccpp.csv", "Folds5x2_pp.xlsx"),
        9568,
        "3d1007189114e4b079e629cf35a7aed47d80f442cc5c861c4f7d2d82cea957e6",
    ),
    "robot": PublishedData(
        "https://archive.ics.uci.edu/static/public/194/wall+following+robot+navigation+data.zip",
        ("sensor_readings_4.csv", "sensor_readings_4.data"),
        5456,
        "fe56f7cb175730bb1088068366fbea4b5e8cab35e63d5530b20eb2eb7c01f1c1",
    ),
}


def demo_table() -> Table:
    """Return the table of `sadmm demo`, with the diagnosis as its last column.

    It is the Wisconsin breast cancer data of Wolberg, Mangasarian and Street, from scikit-learn.
    """
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    columns = [*map(Column, data.data.T), Column(data.target, data.target_names.tolist())]
    names = [*data.feature_names.tolist(), "diagnosis"]
    return Table("the breast cancer data", names, True, dict(enumerate(columns)), len(data.data))


def sample_table() -> Table:
    """Return the table that a simulated Flower run uses if its config names none.

    It is the diabetes data of Efron and others, from scikit-learn. Unlike the demo's table, it can
    be fitted without a penalty.
    """
    from sklearn.datasets import load_diabetes

    data = load_diabetes(scaled=False)
    columns = [*map(Column, data.data.T), Column(data.target)]
    names = [*data.feature_names, "progression"]
    return Table("the diabetes data", names, True, dict(enumerate(columns)), len(data.data))


def published_table(name: str, directory: Path | None = None) -> Table:
    """Return one of the paper's data sets, "ccpp" or "robot".

    It is read from `directory` if that is given. Otherwise it is read from the user's cache, and
    downloaded there first if need be.
    """
    source = PUBLISHED[name]
    folder = directory or user_cache_path("sadmm-flwr")
    path = next((folder / file for file in source.files if (folder / file).is_file()), None)
    advice = f"take {source.files[-1]} from {source.url} and put it in {folder}"
    if path is None and directory is not None:
        raise InputError(f"{folder} has no {' or '.join(source.files)}; {advice}")
    if path is not None:
        return _checked(path, source, advice)
    path = folder / source.files[-1]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder) as scratch:  # Only a checked file enters the cache.
            draft = Path(scratch) / path.name
            _download(source.url, draft)
            table = _checked(draft, source, advice)
            draft.replace(path)
    except (OSError, HTTPException, zipfile.BadZipFile, KeyError) as error:
        raise InputError(f"cannot download the data ({error}); {advice}") from None
    return table


def _checked(path: Path, source: PublishedData, advice: str) -> Table:
    """Return the table in the file `path`, once its checksum proves it to be the data set `source`.

    Otherwise raise an `InputError` that ends with `advice`, which says where to get a true copy.
    """
    table = Selection("-1").read(path, Format())
    digest = hashlib.sha256()
    for column in table.columns.values():
        values = column.values if column.words is None else column.positions(sorted(column.words))
        digest.update(np.rint(1e6 * values).astype("<i8").tobytes())
    if digest.hexdigest() != source.sha256:
        raise InputError(
            f"{path.name} is not the published table of {source.rows} rows: "
            f"its checksum differs; {advice}"
        )
    return table


def _download(url: str, path: Path) -> None:
    """Download a zip archive, and write its member that has the name of `path` to `path`."""
    with urllib.request.urlopen(url, timeout=30) as response:
        archive = zipfile.ZipFile(io.BytesIO(response.read(_MOST_DOWNLOAD_BYTES)))
    member = {Path(name).name: name for name in archive.namelist()}[path.name]
    with archive.open(member) as packed:
        path.write_bytes(packed.read(_MOST_DOWNLOAD_BYTES))
