"""Unpacks compressed tables to disk, so that their size is known before reading."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, printable
from sadmm_flwr.studies.tables import options

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_NOTES = (".md", ".pdf", ".names", ".html", ".json", ".doc", ".docx")
_CHUNK = 1 << 20


def require_size(label: str, size: float, verb: str = "has") -> None:
    if size > options.MOST_BYTES:
        limit = options.MOST_BYTES / 1e9
        raise InputError(f"{label} {verb} {size / 1e9:.1f} GB or more; the limit is {limit:g} GB")


@contextmanager
def unpacked(path: Path, label: str) -> Iterator[Path]:
    """`path`, or a private copy of the table in it."""
    with ExitStack() as stack:
        try:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"{label} is a pipe or a device; save it as a file first")
            require_size(label, path.stat().st_size)
            path = _unpack(path, label, stack)
        except (
            OSError,
            EOFError,
            RuntimeError,
            zlib.error,
            lzma.LZMAError,
            zipfile.BadZipFile,
        ) as error:
            cause = getattr(error, "strerror", None) or printable(str(error))
            raise InputError(
                f"cannot read {label}: {cause}",
                f"cannot read {label}: {cause}"
                if isinstance(error, OSError)
                else f"{label} is damaged",
            ) from None
        yield path


def _unpack(path: Path, label: str, stack: ExitStack) -> Path:
    with path.open("rb") as file:
        magic = file.read(8)
    opener = next((opener for mark, opener in _STREAMS.items() if magic.startswith(mark)), None)
    if opener is not None:
        stream, suffix = stack.enter_context(opener(path)), Path(path.stem).suffix
    elif magic.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return path
        member = _only_table(archive, label)
        require_size(label, member.file_size, "unpacks to")
        stream, suffix = (
            stack.enter_context(archive.open(member)),
            PurePosixPath(member.filename).suffix,
        )
    else:
        return path
    copy = (
        Path(stack.enter_context(TemporaryDirectory()))
        / f"table{suffix if suffix[1:].isalnum() else ''}"
    )
    with copy.open("wb") as file:
        while chunk := stream.read(_CHUNK):
            file.write(chunk)
            require_size(label, file.tell(), "unpacks to")
    return copy


def _only_table(archive: zipfile.ZipFile, label: str) -> zipfile.ZipInfo:
    def is_aside(name: str) -> bool:
        own = PurePosixPath(name).name.lower()
        return (
            "__MACOSX" in name or own.startswith((".", "readme", "licen")) or own.endswith(_NOTES)
        )

    members = [m for m in archive.infolist() if not (m.is_dir() or is_aside(m.filename))]
    if len(members) != 1:
        cause = f"{label} holds {len(members)} files that may be the table; unpack the right one"
        raise InputError(f"{cause} of {listed([m.filename for m in members])}", cause)
    return members[0]
