"""How to read a table, and the limits on what is read."""

import codecs
from dataclasses import dataclass

from sadmm_flwr.errors import InputError, require_choice

MOST_BYTES = 2 * 10**9
MOST_WORKBOOK_BYTES = 500 * 10**6  # unpacked; a sheet is read whole
MOST_COLUMNS = 2000
MOST_CATEGORIES = 100  # in one column
MOST_INPUTS = 5000  # after categories are expanded


@dataclass(frozen=True)
class Format:
    """Overrides for what the reader otherwise detects."""

    header: str = "auto"
    encoding: str = ""
    decimal: str = ""
    sheet: str = ""

    def __post_init__(self) -> None:
        require_choice("header", self.header, ("auto", "yes", "no"))
        if self.decimal not in ("", ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        try:
            b"".decode(codecs.lookup(self.encoding or "utf-8").name)
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}") from None
