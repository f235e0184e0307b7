"""This module parses and applies the two options that change a table's values as it is read.

`--na` names the codes that stand for a missing value, and `--recode` replaces values by others.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells

_BUILT_IN_OFF = "off"  # With `--na off`, texts such as NA are categories and not missing values.
_FILE_SUFFIX = re.compile(r"\.[a-z][a-z0-9]{1,7}$")


def split_list(text: str, separator: str = ",") -> list[str]:
    """Split a list that the user typed, such as `age, sex`, into its trimmed, non-empty items.

    An item may contain the separator if it stands in double quotes.
    """
    one_line = " ".join(text.splitlines())
    parts = next(csv.reader([one_line], delimiter=separator, skipinitialspace=True), [])
    return [part.strip() for part in parts if part.strip()]


def refers_to_site(typed: str, site: str) -> bool:
    """Return whether a name that the user typed refers to the site called `site`.

    Case is ignored. If one of the two is a file's path, the other may omit folders and suffixes.
    """
    typed, site = (
        cells.name_key(cells.category_name(name)).replace("\\", "/") for name in (typed, site)
    )
    return typed in _short_forms(site) or site in _short_forms(typed)


def _short_forms(name: str) -> set[str]:
    """Return the name and, for a file's path, its forms with fewer folders and fewer suffixes."""
    if not _FILE_SUFFIX.search(name):
        return {name}
    *folders, file = name.split("/")
    parts = file.split(".")
    return {
        "/".join([*folders[start:], ".".join(parts[: end + 1])])
        for start in range(len(folders) + 1)
        for end in range(len(parts))
    }


@dataclass
class Recoding:
    """One rule of `--recode`, which replaces values in one column, at one site or at all."""

    site: str | None  # None if the rule is for all sites
    column: str
    changes: dict[str, str]  # the new value for each old one
    text: str  # the rule as the user typed it

    def holds_at(self, site: str | None) -> bool:
        """Return whether this rule for replacing values applies at the site called `site`.

        A rule is for one named site or for all. If `site` is None, only a rule for all applies.
        """
        return self.site is None or (site is not None and refers_to_site(self.site, site))


def parse_recodings(text: str) -> list[Recoding]:
    """Parse the text of `--recode`: rules [SITE:]COLUMN:OLD=NEW,OLD=NEW between semicolons."""
    recodings = []
    for rule in filter(str.strip, text.split(";")):
        site_and_column = rule.partition("=")[0].split(":", 2)[:-1]
        after_column = rule[len(":".join(site_and_column)) + 1 :]
        pairs = [item.rpartition("=") for item in split_list(after_column)]
        if not site_and_column or not pairs or not all(equals for _, equals, _ in pairs):
            raise InputError(f"recode takes [SITE:]COLUMN:OLD=NEW,OLD=NEW, not {rule!r}")
        site = site_and_column[0].strip() if len(site_and_column) == 2 else None
        changes = {old.strip(): new.strip() for old, _, new in pairs}
        recodings.append(Recoding(site, site_and_column[-1].strip(), changes, rule))
    return recodings


def key_of(cell: str, decimal: str = ".") -> str:
    """Return the form in which a cell is compared with the values named in `--na` and `--recode`.

    Case is ignored, and a number is compared by its value, so that 9.0 matches 9.
    """
    value = cells.parse_number(cell, decimal) if cells.is_numeral(cell.strip()) else None
    return cells.category_name(cell).casefold() if value is None else cells.number_as_text(value)


@dataclass(frozen=True)
class Replacement:
    """One change that the user asked for: a value to take as missing, or to replace by another.

    These come from `--na` and `--recode`. `--na off` is stored as one too: it has no old value, and
    makes texts such as NA ordinary categories.
    """

    text: str  # how messages refer to it, such as "--na dose=-9"
    column: str  # a column's name or position, or "" for all columns
    old: str | None  # the value to replace, in the form of `key_of`; None for `--na off`
    new: str = ""  # "" makes the value missing
    site: str | None = None  # None for all sites

    def column_indices(self, names: Sequence[str]) -> list[int]:
        """Return the indices of the columns among `names` in which this value is to be replaced.

        The column that the user typed is tried as a name first, and then as a position, where −1 is
        the last. If the user named none, all columns are meant.
        """
        key = cells.name_key(self.column)
        indices = range(len(names))
        by_name = [index for index in indices if not key or cells.name_key(names[index]) == key]
        return by_name or [i for i in indices if key in (str(i), str(i - len(names)))]


def replacements(na: str, recode: str) -> list[Replacement]:
    """Parse the options that change a table's values into one list of changes.

    The codes that stand for missing (`--na`) come first, and then each OLD=NEW of `--recode`.
    """
    parsed = []
    for item in split_list(na):
        column, _, code = (part.strip() for part in item.rpartition("="))
        text = f"--na {column}={code}" if column else f"--na {code}"
        parsed.append(Replacement(text, column, None if code == _BUILT_IN_OFF else key_of(code)))
    for recoding in parse_recodings(recode):
        site, column = recoding.site, recoding.column
        for old, new in recoding.changes.items():
            text = f"--recode {site}:{column}:{old}" if site else f"--recode {column}:{old}"
            if new and cells.parse_number(new, ".") is not None:
                new = cells.StoredNumber(new)  # The table's decimal mark must not apply to it.
            parsed.append(Replacement(text, column, key_of(old), new, site))
    return parsed


def codes_to_match(na: str, recode: str) -> list[str]:
    """List the values that `--na` and `--recode` look for, as texts such as "--na dose=-9".

    `Table.matched` holds the same texts for those that occurred, so the others can be reported.
    """
    texts = (each.text for each in replacements(na, recode) if each.old is not None)
    return list(dict.fromkeys(texts))


def named_columns(na: str, recode: str) -> list[str]:
    """List the names and positions of columns that the texts of `--na` and `--recode` mention."""
    return list(dict.fromkeys(each.column for each in replacements(na, recode) if each.column))


def by_column(requested: Sequence[Replacement], names: Sequence[str]) -> list[list[Replacement]]:
    """Return, for each column in `names`, the changes of `--na` and `--recode` that apply to it."""
    columns: list[list[Replacement]] = [[] for _ in names]
    for replacement in requested:
        for index in replacement.column_indices(names):
            columns[index].append(replacement)
    return columns


class ColumnRecoder:
    """Applies the replacements of `--na` and `--recode` to one column, and counts their matches.

    If two replacements are for the same value, the later one wins.
    """

    def __init__(self, requested: Sequence[Replacement]) -> None:
        self._replacements = [each for each in requested if each.old is not None]
        # The values that are to be replaced, in the form of `key_of`.
        self.old_values = {each.old for each in self._replacements}
        # Texts such as NA count as missing, unless the user passed `--na off`.
        self.built_in_missing = len(self._replacements) == len(requested)
        # For each old value, the number of rows in which it has been replaced so far.
        self.rows_replaced: Counter[str] = Counter()
        # The `text` of each replacement that has matched a cell so far.
        self.matched: set[str] = set()

    def new_value(self, keys: Sequence[str], site: str | None, rows: int = 0) -> str | None:
        """Return the text that replaces a value, or None if no replacement applies to it.

        `keys` are the forms by which the user may have named the value, such as its code and its
        label. `site` is the site of the rows that hold it, or None to apply every site's
        replacements. `rows` is the number of those rows, which is added to the count of matches.
        """
        if self.old_values.isdisjoint(keys):
            return None
        applying = [
            each
            for each in self._replacements
            if each.old in keys
            and (site is None or not each.site or refers_to_site(each.site, site))
        ]
        if rows:
            self.rows_replaced.update({str(each.old): rows for each in applying})
            self.matched.update(each.text for each in applying)
        return applying[-1].new if applying else None

    def apply(
        self, column: Sequence[str], decimal: str, sites: Sequence[str] | None = None
    ) -> Sequence[str]:
        """Return the column's cells with the user's `--na` and `--recode` applied; count the hits.

        `sites` names each row's site if the table holds several sites, and is None otherwise.
        """
        if not self.old_values:
            return column
        cells_with_sites = list(zip(column, sites or repeat(None), strict=False))
        changed = {}
        for (cell, site), rows in Counter(cells_with_sites).items():
            if (new := self.new_value([key_of(cell, decimal)], site, rows)) is not None:
                changed[cell, site] = new
        if not changed:
            return column
        return [changed.get(pair, pair[0]) for pair in cells_with_sites]
