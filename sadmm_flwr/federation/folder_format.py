"""The format versions of a federation's folder and of a site's state."""

import json
from dataclasses import dataclass
from pathlib import Path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret

_FILE_NAME = "format.json"


@dataclass(frozen=True)
class FolderFormat:
    kind: str
    version: int  # the one that this release writes, and the newest that it reads


FEDERATION, SITE_STATE = FolderFormat("federation", 1), FolderFormat("site state", 2)


def require_readable(folder: Path, ours: FolderFormat) -> int | None:
    """Return the folder's version. One without the file has version 1, and gives None."""
    path = folder / _FILE_NAME
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        kind, version = stored["format"], int(stored["version"])
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged; restore it from a backup") from None
    if kind != f"sadmm-flwr {ours.kind}":
        raise InputError(f"{folder} holds something other than a {ours.kind}; use another folder")
    if version > ours.version:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to "
            f"{ours.version}; upgrade sadmm-flwr"
        )
    return version


def stamp(folder: Path, ours: FolderFormat) -> None:
    """Write the version into a new or readable folder, and refuse any other."""
    if require_readable(folder, ours) != ours.version:
        stored = {"format": f"sadmm-flwr {ours.kind}", "version": ours.version}
        write_secret(folder / _FILE_NAME, json.dumps(stored))
