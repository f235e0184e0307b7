"""Bundled data for first runs, and the two UCI data sets of the paper."""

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
class Published:
    url: str
    files: tuple[str, ...]  # the names it may have; the last is the one in the archive
    rows: int
    sha256: str  # of the values, since copies of the file differ in their line ends


PUBLISHED = {
    "ccpp": Published(
        "https://archive.ics.uci.edu/static/public/294/combined+cycle+power+plant.zip",
        ("ccpp.csv", "Folds5x2_pp.xlsx"),
        9568,
        "3d1007189114e4b079e629cf35a7aed47d80f442cc5c861c4f7d2d82cea957e6",
    ),
    "robot": Published(
        "https://archive.ics.uci.edu/static/public/194/wall+following+robot+navigation+data.zip",
        ("sensor_readings_4.csv", "sensor_readings_4.data"),
        5456,
        "fe56f7cb175730bb1088068366fbea4b5e8cab35e63d5530b20eb2eb7c01f1c1",
    ),
}


def demo_table() -> Table:
    """Breast Cancer Wisconsin (Wolberg, Mangasarian and Street), as scikit-learn bundles it."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    columns = [*map(Column, data.data.T), Column(data.target, data.target_names.tolist())]
    names = [*data.feature_names.tolist(), "diagnosis"]
    return Table("the breast cancer data", names, True, dict(enumerate(columns)), len(data.data))


def sample_table() -> Table:
    """The diabetes data (Efron et al.): unlike the demo's, they have a fit without a penalty."""
    from sklearn.datasets import load_diabetes

    data = load_diabetes(scaled=False)
    columns = [*map(Column, data.data.T), Column(data.target)]
    names = [*data.feature_names, "progression"]
    return Table("the diabetes data", names, True, dict(enumerate(columns)), len(data.data))


def published_table(name: str, directory: Path | None = None) -> Table:
    """Read the data set from `directory`, or else from the cache, downloading it if need be."""
    source, folder = PUBLISHED[name], directory or user_cache_path("sadmm-flwr")
    path = next((folder / file for file in source.files if (folder / file).is_file()), None)
    advice = f"take {source.files[-1]} from {source.url} and put it in {folder}"
    if path is None and directory is not None:
        raise InputError(f"{folder} has no {' or '.join(source.files)}; {advice}")
    if path is not None:
        return _checked(path, source, advice)
    path = folder / source.files[-1]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder) as scratch:  # only a sound file enters the cache
            _download(source.url, draft := Path(scratch) / path.name)
            table = _checked(draft, source, advice)
            draft.replace(path)
    except (OSError, HTTPException, zipfile.BadZipFile, KeyError) as error:
        raise InputError(f"cannot download the data ({error}); {advice}") from None
    return table


def _checked(path: Path, source: Published, advice: str) -> Table:
    table, digest = Selection("-1").read(path, Format()), hashlib.sha256()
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
    with urllib.request.urlopen(url, timeout=30) as response:
        archive = zipfile.ZipFile(io.BytesIO(response.read(_MOST_DOWNLOAD_BYTES)))
    member = {Path(name).name: name for name in archive.namelist()}[path.name]
    with archive.open(member) as packed:
        path.write_bytes(packed.read(_MOST_DOWNLOAD_BYTES))
