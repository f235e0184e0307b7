"""This module finds the encoding of a text file."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from typing import BinaryIO

from charset_normalizer import from_bytes

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables.options import Format

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings that are considered for a file that is not in Unicode.
_CODE_PAGES = [
    "cp1252",  # Western European
    "cp1250",  # Central European
    "cp1251",  # Cyrillic
    "cp1253",  # Greek
    "cp932",  # Japanese
    "gb18030",  # simplified Chinese
    "cp949",  # Korean
    "cp950",  # traditional Chinese
    "euc_jp",  # Japanese, on Unix
    "cp850",  # Western European, on DOS
]
# For each East Asian encoding, the pairs of bytes that encode its everyday characters. The Korean
# range lies within the Chinese one, so Korean is tried first.
_EVERYDAY_CHARACTERS = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa4\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
# Accented letters in a Latin word can decode as one East Asian character, which this matches.
_INSIDE_LATIN_WORD = re.compile(r"[a-z][^\x00-\x7f][a-z]|[a-z]{2}[^\x00-\x7f](?![^\x00-\x7f])")
_THREE_NON_ASCII = re.compile(r"[^\x00-\x7f]{3}")
_UNDECODABLE = "\ufffd"  # Python puts this character where it cannot decode a byte.
_ASCII = bytes(range(128))
_CHUNK_BYTES = 1 << 20


def choose_encoding(
    path: Path, label: str, options: Format, expected: Collection[str]
) -> tuple[str, bool]:
    """Return the encoding to read a text file with, and whether it is only a guess.

    It is detected unless `options` gives it. One that the study's coordinator chose is disregarded
    if it garbles line ends. Rows of data could then pass for the header, and so leave the site as
    column names. `expected` holds names that the header probably has, which help to detect it.
    """
    if not options.encoding:
        return _detect(path, label, expected)
    # With an encoding that garbles line ends, a coordinator could obtain rows as columns' names.
    if "encoding" in options.untrusted and _garbles_ascii(options.encoding):
        return _detect(path, label, expected)
    return options.encoding, False


def _garbles_ascii(encoding: str) -> bool:
    """Return whether the encoding reads the bytes of line ends, commas or digits unlike ASCII."""
    line_feed_to_semicolon = slice(10, 60)
    decoded = _ASCII.decode(encoding, "replace")
    return decoded[line_feed_to_semicolon] != _ASCII.decode()[line_feed_to_semicolon]


def _detect(path: Path, label: str, expected: Collection[str]) -> tuple[str, bool]:
    """Detect a file's encoding, and say whether it is a guess, as any but a Unicode encoding is."""
    with path.open("rb") as file:
        if encoding := _unicode_from_first_bytes(file.read(4096), label):
            return encoding, False
        file.seek(0)
        if chunk := _first_chunk_not_in_utf8(file, label):
            return _guess_code_page(chunk, expected), True
    return "utf-8", False


def _unicode_from_first_bytes(start: bytes, label: str) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zero bytes reveal, or else None.

    Raise an `InputError` if there are other zero bytes, since the file is then not text.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if even_zeros or odd_zeros:
        raise InputError(f"{label} holds NUL bytes, so it is neither a text file nor a workbook")
    return None


def _first_chunk_not_in_utf8(file: BinaryIO, label: str) -> bytes | None:
    """Return the first chunk of the file that is not valid UTF-8, or None if the whole file is.

    Raise an `InputError` if the file is mostly UTF-8 with a few stray bytes, since any other
    encoding would garble the rest.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    non_ascii = 0  # about how many valid characters beyond ASCII the earlier chunks had
    while chunk := file.read(_CHUNK_BYTES):
        try:
            decoder.decode(chunk)
        except UnicodeDecodeError as error:
            text = chunk.decode("utf-8", errors="replace")
            non_ascii += len(text) - len(text.encode("ascii", "ignore"))
            if non_ascii <= 2 * text.count(_UNDECODABLE):
                return chunk
            line += chunk.count(b"\n", 0, error.start)
            raise InputError(
                f"{label}, line {line}: a byte that is not UTF-8, in a file that otherwise "
                "is; fix it, or pass --encoding"
            ) from None
        line += chunk.count(b"\n")
        if not chunk.isascii():
            non_ascii += len(chunk.translate(None, _ASCII)) // 2
    return None


def _guess_code_page(chunk: bytes, expected: Collection[str]) -> str:
    """Guess the legacy encoding, such as cp1252, of a part of a file that is not Unicode.

    An encoding is preferred if the `expected` column names appear in the text that it gives.
    """
    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])
    names = [name for name in expected if not name.isascii()]
    showing_names = [
        encoding
        for encoding in _CODE_PAGES
        if all(name in sample.decode(encoding, "replace") for name in names)
    ]
    if len(showing_names) == 1:
        return showing_names[0]
    candidates = showing_names or _CODE_PAGES
    for encoding in _EVERYDAY_CHARACTERS:
        if encoding in candidates and _gives_everyday_characters(sample, encoding):
            return encoding
    # A few accents among Latin letters fit many code pages, and the Western one is the likeliest.
    western = sample.decode("cp1252", errors="replace")
    if _UNDECODABLE not in western and not _THREE_NON_ASCII.search(western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=candidates).best()
    return best.encoding if best else "latin-1"


def _gives_everyday_characters(sample: bytes, encoding: str) -> bool:
    """Return whether an East Asian encoding decodes the bytes to its language's common characters.

    A table has too few different words for a statistical guess, but they tend to be everyday ones.
    """
    try:
        text = sample.decode(encoding)
    except UnicodeDecodeError:
        return False
    characters = {character for character in text if not character.isascii()}
    pattern = _EVERYDAY_CHARACTERS[encoding]
    everyday = sum(bool(re.fullmatch(pattern, each.encode(encoding))) for each in characters)
    # A few Chinese characters may all fall in the Korean range by chance, so Korean needs more.
    fewest, share = (5, 1.0) if encoding == "cp949" else (2, 0.9)
    return everyday >= max(fewest, share * len(characters)) and not _INSIDE_LATIN_WORD.search(text)
