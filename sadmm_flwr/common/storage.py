"""Writes files atomically, and stores JSON and arrays in versioned archives without pickle."""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError

_MANIFEST = "manifest.json"
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,  # zipfile raises it if a header claims encryption or an unknown compression.
)


@contextmanager
def writing_atomically(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Yield a temporary file to write to, which replaces `path` once the block has succeeded.

    A crash or a full disk thus leaves the old file whole. `mode` gives the file's permissions.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    """Write `text` to `path` atomically, as UTF-8. `mode` gives the file's permissions."""
    with writing_atomically(path, mode) as file:
        file.write(text.encode())


def write_archive(
    path: Path, kind: str, version: int, content: Any, arrays: dict[str, Array]
) -> None:
    """Write a zip file atomically, with `content` as JSON and each array as a .npy file.

    `kind` says what is stored, such as "model", and `version` is the version of that format.
    """
    manifest = {"format": f"sadmm-flwr {kind}", "version": version, "content": content}
    with writing_atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def reading_archive(
    path: Path, kind: str, newest: int
) -> Iterator[tuple[Any, dict[str, Array], int]]:
    """Open a file that `write_archive` wrote, and yield its content, its arrays and its version.

    Raise an `InputError` if the file is absent, damaged, of another `kind`, or of a version above
    `newest`. A missing key or a bad value that the caller meets inside the block is reported as
    damage too.
    """
    if not path.is_file():
        raise InputError(f"there is no {kind} at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != f"sadmm-flwr {kind}":
                raise InputError(f"{path} is not a {kind}")
            if manifest["version"] > newest:
                raise InputError(
                    f"{path} has format version {manifest['version']}, and this release reads "
                    f"up to {newest}; upgrade sadmm-flwr"
                )
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
                if name != _MANIFEST
            }
        yield manifest["content"], arrays, manifest["version"]
    except InputError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(f"the {kind} {path} is damaged: {error}") from None


def private_folder(path: Path) -> Path:
    """Create the folder `path`, for its owner alone, unless it exists. Return `path`."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def write_secret(path: Path, text: str) -> None:
    """Write a file atomically that only its owner can read, and create its folder if need be."""
    private_folder(path.parent)
    write_text(path, text, 0o600)
