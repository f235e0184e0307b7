"""This module holds the options that say how to read a table, and the limits on a table's size."""

import codecs
from dataclasses import dataclass, replace

from sadmm_flwr.common.errors import InputError, require_choice
from sadmm_flwr.studies.declarations import declared, option
from sadmm_flwr.studies.tables import codes

MOST_BYTES = 2 * 10**9  # the size of a file, after it has been unpacked
MOST_WORKBOOK_BYTES = 500 * 10**6  # the same for a workbook, whose sheet is held in memory whole
MOST_COLUMNS = 30_000  # the columns of a table
MOST_CATEGORIES = 100  # the different categories in one column
MOST_INPUTS = 50_000  # a model's inputs, where each category of a column counts as one
MOST_BUILT_COLUMNS = 5000  # the columns that a formula builds, which interactions multiply

_HEADER_CHOICES = ("auto", "yes", "no")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_FORBIDDEN_DELIMITERS = ('"', "\n", "\r", ".", "-")  # They occur in quoting, line ends or numbers.
_HELP_HEADING = "file format (detected unless given)"


@dataclass(frozen=True, kw_only=True)
class Format:
    """The user's options for reading a table. The reader detects whatever they leave open."""

    header: str = option(
        "auto", _HELP_HEADING, "whether a row names the columns", choices=_HEADER_CHOICES
    )
    encoding: str = option("", _HELP_HEADING, "the text's encoding, such as cp1250")
    decimal: str = option("", _HELP_HEADING, "the decimal mark", ".|,")
    sheet: str = option("", _HELP_HEADING, "a workbook's sheet; by default the first with a table")
    delimiter: str = option(
        "", _HELP_HEADING, "the character between cells, or the word tab or space", "X"
    )
    na: str = option(
        "",
        _HELP_HEADING,
        "codes for missing values: CODE, or COLUMN=CODE for one column. "
        "The code `off` keeps built-in ones such as NA as categories",
        "CODES",
        separator=",",
    )
    recode: str = option(
        "",
        _HELP_HEADING,
        "[SITE:]COLUMN:OLD=NEW,OLD=NEW replaces values, at one site or all; may be repeated",
        "RULE",
        separator=";",
    )
    # The names of the options above that the coordinator chose, and not the site. The reader does
    # not let them expose private data, as by reading a row of data as the header.
    untrusted: tuple[str, ...] = ()
    # If one table holds all sites, this column names each row's site. A rule of `recode` for one
    # site then applies to that site's rows only.
    site_column: str = ""

    def __post_init__(self) -> None:
        require_choice("header", self.header, _HEADER_CHOICES)
        if self.decimal not in ("", ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        separator = self.separator
        if len(separator) > 1 or separator.isalnum() or separator in _FORBIDDEN_DELIMITERS:
            raise InputError(
                "delimiter must be tab, space or one character that is not part of a word, "
                f"a number or a quotation, not {self.delimiter!r}"
            )
        _require_text_encoding(self.encoding or "utf-8")
        codes.parse_recodings(self.recode)  # This raises if a rule is malformed.

    @property
    def separator(self) -> str:
        """Return the delimiter as a character, also if it was given by a name such as "tab"."""
        return _NAMED_DELIMITERS.get(self.delimiter.lower(), self.delimiter)

    def codes(self) -> list[str]:
        """List the values that the user asked to treat as missing (`na`) or to replace (`recode`).

        Each is worded as for a message, such as "--na dose=-9", to report those that never occur.
        """
        return codes.codes_to_match(self.na, self.recode)

    def at(self, site: str | None) -> "Format":
        """Return these options with only those rules for replacing values that apply at `site`.

        A rule of `recode` is for one named site or for all. If `site` is None, only the latter
        remain.
        """
        rules = [rule for rule in codes.parse_recodings(self.recode) if rule.holds_at(site)]
        return replace(self, recode=";".join(rule.text for rule in rules))


def _require_text_encoding(encoding: str) -> None:
    """Raise an `InputError` unless Python knows `encoding` as an encoding of text."""
    try:
        b"".decode(codecs.lookup(encoding).name)
        "a".encode(encoding)  # This fails for a codec that is not for text, such as base64.
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None


# The names of the fields of `Format` that a user can set.
FORMAT_OPTIONS = tuple(each.name for each, _ in declared(Format))
