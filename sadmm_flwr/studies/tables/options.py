"""How to read a table, and the limits on what is read."""

import codecs
from dataclasses import dataclass, replace

from sadmm_flwr.common.errors import InputError, require_choice
from sadmm_flwr.studies.declarations import declared, option
from sadmm_flwr.studies.tables import codes

MOST_BYTES = 2 * 10**9  # unpacked
MOST_WORKBOOK_BYTES = 500 * 10**6  # unpacked; a sheet is read whole
MOST_COLUMNS = 30_000
MOST_CATEGORIES = 100  # in one column
MOST_INPUTS = 50_000  # after categories are expanded
MOST_BUILT_COLUMNS = 5000  # by a formula, whose products can grow fast

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


_GROUP = "file format (detected unless given)"


@dataclass(frozen=True, kw_only=True)
class Format:
    """Overrides for what the reader otherwise detects."""

    header: str = option("auto", _GROUP, "whether it has one", choices=("auto", "yes", "no"))
    encoding: str = option("", _GROUP, "such as cp1250")
    decimal: str = option("", _GROUP, "the decimal mark", ".|,")
    sheet: str = option("", _GROUP, "a workbook's sheet; by default the first with a table")
    delimiter: str = option("", _GROUP, "one sign, or tab or space", "X")
    na: str = option(
        "",
        _GROUP,
        "codes for missing: CODE, or COLUMN=CODE for one column. "
        "The code `off` keeps built-in ones such as NA as categories",
        "CODES",
        separator=",",
    )
    recode: str = option(
        "",
        _GROUP,
        "[SITE:]COLUMN:OLD=NEW,OLD=NEW replaces values, at one site or all; may be repeated",
        "RULE",
        separator=";",
    )
    # The options that a coordinator chose, which must not reveal what the site keeps back.
    untrusted: tuple[str, ...] = ()
    # With all sites in one table, a recoding for a site holds in the rows that name it here.
    site_column: str = ""

    def __post_init__(self) -> None:
        require_choice("header", self.header, ("auto", "yes", "no"))
        if self.decimal not in ("", ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if (
            len(self.separator) > 1
            or self.separator.isalnum()
            or self.separator in ('"', "\n", "\r", ".", "-")
        ):
            raise InputError(f"delimiter must be one sign, tab or space, not {self.delimiter!r}")
        try:
            b"".decode(codecs.lookup(self.encoding or "utf-8").name)
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}") from None
        codes.parse_recodings(self.recode)

    @property
    def separator(self) -> str:
        return _NAMED_DELIMITERS.get(self.delimiter.lower(), self.delimiter)

    def codes(self) -> list[str]:
        """Those of `na` and `recode` that ought to match a cell, named as in `Table.matched`."""
        return codes.declared(self.na, self.recode)

    def at(self, site: str | None) -> "Format":
        """The same with only the recodings that hold at `site`; None keeps those for all sites."""
        rules = [rule for rule in codes.parse_recodings(self.recode) if rule.holds_at(site)]
        return replace(self, recode=";".join(rule.text for rule in rules))


FORMAT_OPTIONS = tuple(each.name for each, _ in declared(Format))
