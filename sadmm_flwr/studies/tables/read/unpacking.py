"""This module unpacks compressed tables to disk, so that their size is known before reading."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, printable
from sadmm_flwr.studies.tables import options

# The function that opens a compressed file, by the file's first bytes.
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
# A ZIP archive with one of these members is an Excel or OpenDocument workbook.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_DOCUMENTATION_SUFFIXES = (".md", ".pdf", ".names", ".html", ".json", ".doc", ".docx")
# What the libraries raise for an archive that is damaged, cut short or encrypted.
_ARCHIVE_ERRORS = (EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK_BYTES = 1 << 20


def require_size(label: str, size: float, verb: str = "has") -> None:
    """Raise an `InputError` if `size` bytes are more than a table may have.

    `verb` goes into the message, as in "a.zip unpacks to 3.0 GB or more".
    """
    if size > options.MOST_BYTES:
        limit = options.MOST_BYTES / 1e9
        raise InputError(f"{label} {verb} {size / 1e9:.1f} GB or more; the limit is {limit:g} GB")


@contextmanager
def unpacked(path: Path, label: str) -> Iterator[Path]:
    """Yield the path of a temporary, unpacked copy of a compressed file, or else `path` itself.

    Raise an `InputError` if the file cannot be read, is damaged or is too large.
    """
    with ExitStack() as stack:
        try:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"{label} is a pipe or a device; save it as a file first")
            require_size(label, path.stat().st_size)
            path = _unpack(path, label, stack)
        except OSError as error:
            cause = error.strerror or printable(str(error))
            raise InputError(f"cannot read {label}: {cause}") from None
        except _ARCHIVE_ERRORS as error:
            message = f"cannot read {label}: {printable(str(error))}"
            raise InputError(message, f"{label} is damaged") from None
        yield path


def _unpack(path: Path, label: str, stack: ExitStack) -> Path:
    """Unpack a gzip, bzip2, xz or ZIP file to a temporary file, which lasts until `stack` closes.

    Return that file's path. For any other file, and for a workbook, return `path` itself.
    """
    with path.open("rb") as file:
        start = file.read(8)
    for signature, opener in _OPENERS.items():
        if start.startswith(signature):
            content = stack.enter_context(opener(path))
            return _temporary_copy(content, Path(path.stem).suffix, label, stack)
    if not (start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path)):
        return path
    archive = stack.enter_context(zipfile.ZipFile(path))
    if _WORKBOOK_MEMBERS & set(archive.namelist()):
        return path
    member = _only_table(archive, label)
    require_size(label, member.file_size, "unpacks to")
    content = stack.enter_context(archive.open(member))
    return _temporary_copy(content, PurePosixPath(member.filename).suffix, label, stack)


def _temporary_copy(content: IO[bytes], suffix: str, label: str, stack: ExitStack) -> Path:
    """Write `content` to a private file that lasts until `stack` closes, and return its path.

    The file keeps `suffix`, by which some formats are recognised. Raise an `InputError` as soon as
    it grows too large.
    """
    folder = Path(stack.enter_context(TemporaryDirectory()))
    copy = folder / (f"table{suffix}" if suffix[1:].isalnum() else "table")
    with copy.open("wb") as file:
        while chunk := content.read(_CHUNK_BYTES):
            file.write(chunk)
            require_size(label, file.tell(), "unpacks to")
    return copy


def _only_table(archive: zipfile.ZipFile, label: str) -> zipfile.ZipInfo:
    """Return the one member of a ZIP archive that can be the table, or raise an `InputError`."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not _is_side_file(member.filename)
    ]
    if len(members) != 1:
        cause = f"{label} holds {len(members)} files that may be the table; unpack the right one"
        raise InputError(f"{cause} of {listed([member.filename for member in members])}", cause)
    return members[0]


def _is_side_file(path: str) -> bool:
    """Return whether a file in an archive is documentation or a hidden file, and so not a table."""
    name = PurePosixPath(path).name.lower()
    return (
        "__MACOSX" in path
        or name.startswith((".", "readme", "licen"))
        or name.endswith(_DOCUMENTATION_SUFFIXES)
    )
