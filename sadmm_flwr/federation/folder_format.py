"""This module marks a server's or a site's folder with the version of its files' format.

The mark keeps an older release from misreading a folder that a newer one has written.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret

_FILE_NAME = "format.json"


@dataclass(frozen=True)
class FolderFormat:
    """This record names a kind of folder, and the version of its format in this release."""

    kind: str
    version: int  # the one that this release writes, and the newest that it reads


FEDERATION = FolderFormat("federation", 1)
SITE_STATE = FolderFormat("site state", 2)


def readable_version(folder: Path, ours: FolderFormat) -> int | None:
    """Return the format version in a folder's format.json, or None if it has no such file.

    Older releases wrote none. Raise an `InputError` if the file is damaged, or if it names another
    kind of folder than `ours` does, or a newer version.
    """
    path = folder / _FILE_NAME
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        kind = stored["format"]
        version = int(stored["version"])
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


def write_version(folder: Path, ours: FolderFormat) -> None:
    """Write the kind of folder and the format version in `ours` to a folder's format.json.

    Raise an `InputError` instead if the folder is marked as another kind, or as a newer version.
    """
    if readable_version(folder, ours) != ours.version:
        stored = {"format": f"sadmm-flwr {ours.kind}", "version": ours.version}
        write_secret(folder / _FILE_NAME, json.dumps(stored))
