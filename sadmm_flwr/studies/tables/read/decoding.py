"""Finds a text file's encoding."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path

from charset_normalizer import from_bytes

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables.options import Format

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_CODE_PAGES += ["euc_jp", "cp850"]
# The two-byte codes of everyday characters. Korean's lie within Chinese's, so it comes first.
_EVERYDAY = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa4\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
_CHUNK = 1 << 20
_ASCII = bytes(range(128))


def choose_encoding(
    path: Path, label: str, options: Format, expected: Collection[str]
) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess. `expected` are names in the header."""
    if not options.encoding:
        return _detect(path, label, expected)
    # One that garbles digits and line ends could turn whole rows into names.
    garbles = _ASCII.decode(options.encoding, "replace")[10:60] != _ASCII.decode()[10:60]
    if garbles and "encoding" in options.untrusted:
        return _detect(path, label, expected)
    return options.encoding, False


def _detect(path: Path, label: str, expected: Collection[str]) -> tuple[str, bool]:
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding, False
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le", False
        if even or odd:
            raise InputError(f"{label} holds NUL bytes, so it is no text table, nor a workbook")
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        line, accented = 1, 0
        while chunk := file.read(_CHUNK):
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError as error:
                text = chunk.decode("utf-8", errors="replace")
                broken = text.count("\ufffd")
                if accented + len(text) - len(text.encode("ascii", "ignore")) <= 2 * broken:
                    return _code_page(chunk, expected), True
                line += chunk.count(b"\n", 0, error.start)
                raise InputError(
                    f"{label}, line {line}: a byte that is not UTF-8, in a file that otherwise "
                    "is; fix it, or pass --encoding"
                ) from None
            line += chunk.count(b"\n")
            accented += 0 if chunk.isascii() else len(chunk.translate(None, _ASCII)) // 2
    return "utf-8", False


def _code_page(chunk: bytes, expected: Collection[str]) -> str:
    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])
    names = [name for name in expected if not name.isascii()]
    fitting = [p for p in _CODE_PAGES if all(n in sample.decode(p, "replace") for n in names)]
    if names and len(fitting) == 1:
        return fitting[0]
    if eastern := _east_asian(sample, fitting or _CODE_PAGES):
        return eastern
    # A few accents among Latin letters fit many code pages; the Western one is the likeliest.
    western = sample.decode("cp1252", errors="replace")
    runs = any(not any(map(str.isascii, western[i : i + 3])) for i in range(len(western) - 2))
    if "\ufffd" not in western and not runs:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=fitting or _CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _east_asian(sample: bytes, candidates: list[str]) -> str | None:
    """A table has too few different words for a statistical guess, but they are everyday ones."""
    for encoding in (name for name in _EVERYDAY if name in candidates):
        try:
            text = sample.decode(encoding)
        except UnicodeDecodeError:
            continue
        found = {char for char in text if not char.isascii()}
        usual = [c for c in found if re.fullmatch(_EVERYDAY[encoding], c.encode(encoding))]
        # Two accents in a row inside a Latin word pair up too.
        latin = re.search(r"[a-z][^\x00-\x7f][a-z]|[a-z]{2}[^\x00-\x7f](?![^\x00-\x7f])", text)
        # A few Chinese characters may all fall in Korean's range by chance.
        fewest, share = (5, 1.0) if encoding == "cp949" else (2, 0.9)
        if len(usual) >= max(fewest, share * len(found)) and not latin:
            return encoding
    return None
