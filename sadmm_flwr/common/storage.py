"""Atomic writes, and versioned archives of JSON and arrays that hold no pickle."""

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


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Write beside `path` and then swap, so that a crash or a full disk leaves the old file."""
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
    with replacing(path, mode) as file:
        file.write(text.encode())


def write_archive(
    path: Path, kind: str, version: int, content: Any, arrays: dict[str, Array]
) -> None:
    manifest = {"format": f"sadmm-flwr {kind}", "version": version, "content": content}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def reading_archive(
    path: Path, kind: str, newest: int
) -> Iterator[tuple[Any, dict[str, Array], int]]:
    """Yield the content, the arrays and the version. Whatever is missing counts as damage."""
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
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the {kind} {path} is damaged: {error}") from None
    except (NotImplementedError, RuntimeError) as error:  # a header that claims encryption
        raise InputError(f"the {kind} {path} is damaged: {error}") from None


def private_folder(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def write_secret(path: Path, text: str) -> None:
    """Write a file that only its owner can read."""
    private_folder(path.parent)
    write_text(path, text, 0o600)
