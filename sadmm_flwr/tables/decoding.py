"""Finds a text file's encoding."""

import codecs
from pathlib import Path

from charset_normalizer import from_bytes

from sadmm_flwr.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850"]
_CHUNK = 1 << 20
_ASCII = bytes(range(128))


def detect_encoding(path: Path, label: str) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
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
                    return _code_page(chunk), True
                line += chunk.count(b"\n", 0, error.start)
                raise InputError(
                    f"{label}, line {line}: a byte that is not UTF-8, in a file that otherwise "
                    "is; fix it, or pass --encoding"
                ) from None
            line += chunk.count(b"\n")
            accented += 0 if chunk.isascii() else len(chunk.translate(None, _ASCII)) // 2
    return "utf-8", False


def _code_page(chunk: bytes) -> str:
    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])
    # A few accents among Latin letters fit many code pages; the Western one is the likeliest.
    western = sample.decode("cp1252", errors="replace")
    runs = any(not any(map(str.isascii, western[i : i + 3])) for i in range(len(western) - 2))
    if "\ufffd" not in western and not runs:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
