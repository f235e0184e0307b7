"""Bundled data for first runs, and the two UCI data sets of the paper."""

import io
import urllib.request
import zipfile
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

from platformdirs import user_cache_path

from sadmm_flwr.errors import InputError
from sadmm_flwr.storage import replacing
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.selection import Selection
from sadmm_flwr.tables.table import Column, Table

_MOST_DOWNLOAD_BYTES = 50 * 10**6


@dataclass(frozen=True)
class Published:
    url: str
    files: tuple[str, ...]  # the names it may have; the last is the one in the archive
    rows: int


PUBLISHED = {
    "ccpp": Published(
        "https://archive.ics.uci.edu/static/public/294/combined+cycle+power+plant.zip",
        ("ccpp.csv", "Folds5x2_pp.xlsx"),
        9568,
    ),
    "robot": Published(
        "https://archive.ics.uci.edu/static/public/194/wall+following+robot+navigation+data.zip",
        ("sensor_readings_4.csv", "sensor_readings_4.data"),
        5456,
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
    if path is None:
        path = folder / source.files[-1]
        try:
            _download(source.url, path)
        except (OSError, HTTPException, zipfile.BadZipFile, KeyError) as error:
            raise InputError(f"cannot download the data ({error}); {advice}") from None
    table = Selection("-1").read(path, Format())
    if (table.rows, len(table.names)) != (source.rows, 5):
        raise InputError(f"{path} is not the published {source.rows} rows by 5 columns; {advice}")
    return table


def _download(url: str, path: Path) -> None:
    with urllib.request.urlopen(url, timeout=30) as response:
        archive = zipfile.ZipFile(io.BytesIO(response.read(_MOST_DOWNLOAD_BYTES)))
    member = {Path(name).name: name for name in archive.namelist()}[path.name]
    path.parent.mkdir(parents=True, exist_ok=True)
    with archive.open(member) as packed, replacing(path) as file:
        file.write(packed.read(_MOST_DOWNLOAD_BYTES))
