"""The user's own codes: `--na` names missing values, and `--recode` replaces values."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells

_NO_BUILT_IN = "off"
_FILE_SUFFIX = re.compile(r"\.[a-z][a-z0-9]{1,7}$")


def items(text: str, separator: str = ",") -> list[str]:
    """Split a list. A part with the separator in it goes in double quotes."""
    parts = next(
        csv.reader([" ".join(text.splitlines())], delimiter=separator, skipinitialspace=True), []
    )
    return [part.strip() for part in parts if part.strip()]


def names_site(typed: str, site: str) -> bool:
    """Whether a name that the user typed means `site`. Case, folders and suffixes may differ."""
    typed, site = (cells.name_key(cells.word(name)).replace("\\", "/") for name in (typed, site))
    return typed in _short_forms(site) or site in _short_forms(typed)


def _short_forms(name: str) -> set[str]:
    """The name and, if it is a file's, that name with fewer folders and suffixes."""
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
    """One part of `--recode`: the changes to one column, at one site or at all."""

    site: str | None
    column: str
    changes: dict[str, str]
    text: str  # as it was typed

    def holds_at(self, site: str | None) -> bool:
        return self.site is None or (site is not None and names_site(self.site, site))


def parse_recodings(text: str) -> list[Recoding]:
    """Parse [SITE:]COLUMN:OLD=NEW,OLD=NEW, with semicolons between several."""
    recodings = []
    for part in filter(str.strip, text.split(";")):
        prefix = part.partition("=")[0].split(":", 2)[:-1]
        pairs = [item.rpartition("=") for item in items(part[len(":".join(prefix)) + 1 :])]
        if not prefix or not pairs or not all(sign for _, sign, _ in pairs):
            raise InputError(f"recode takes [SITE:]COLUMN:OLD=NEW,OLD=NEW, not {part!r}")
        site = prefix[0].strip() if len(prefix) == 2 else None
        changes = {old.strip(): new.strip() for old, _, new in pairs}
        recodings.append(Recoding(site, prefix[-1].strip(), changes, part))
    return recodings


def key_of(cell: str, decimal: str = ".") -> str:
    """The form in which codes and cells are compared: without case, and 9.0 as 9."""
    value = cells.number(cell, decimal) if cells.is_numeral(cell.strip()) else None
    return cells.word(cell).casefold() if value is None else cells.spell(value)


@dataclass(frozen=True)
class Replacement:
    """One code of `--na`, or one OLD=NEW of `--recode`."""

    text: str  # its name in messages, such as "--na dose=-9"
    column: str  # a name or a position; empty for all columns
    old: str | None  # a key; None switches the built-in missing values off
    new: str = ""  # empty for missing
    site: str | None = None

    def place_in(self, names: Sequence[str]) -> list[int]:
        """The columns that it is for: by name, or else by position, where −1 is the last."""
        key, places = cells.name_key(self.column), range(len(names))
        if found := [p for p in places if not key or cells.name_key(names[p]) == key]:
            return found
        return [p for p in places if key in (str(p), str(p - len(names)))]


def replacements(na: str, recode: str) -> list[Replacement]:
    """All that the two options ask for. Of two for the same value, the later one counts."""
    found = []
    for item in items(na):
        column, _, code = (part.strip() for part in item.rpartition("="))
        text = f"--na {column}={code}" if column else f"--na {code}"
        found.append(Replacement(text, column, None if code == _NO_BUILT_IN else key_of(code)))
    for recoding in parse_recodings(recode):
        site, column = recoding.site, recoding.column
        for old, new in recoding.changes.items():
            text = f"--recode {site}:{column}:{old}" if site else f"--recode {column}:{old}"
            new = new if cells.number(new, ".") is None or not new else cells.Exact(new)
            found.append(Replacement(text, column, key_of(old), new, site))
    return found


def declared(na: str, recode: str) -> list[str]:
    """The codes that ought to match a cell, named as in `Table.matched`."""
    return list(dict.fromkeys(r.text for r in replacements(na, recode) if r.old is not None))


def named_columns(na: str, recode: str) -> list[str]:
    return list(dict.fromkeys(r.column for r in replacements(na, recode) if r.column))


def by_column(found: Sequence[Replacement], names: Sequence[str]) -> list[list[Replacement]]:
    """For each of the columns, the replacements that are for it."""
    columns: list[list[Replacement]] = [[] for _ in names]
    for replacement in found:
        for place in replacement.place_in(names):
            columns[place].append(replacement)
    return columns


class Codes:
    """Applies one column's replacements, and counts what they match.

    A `site` of None stands for a table that is one site's, so that all replacements hold.
    """

    def __init__(self, own: Sequence[Replacement]) -> None:
        self._own = [replacement for replacement in own if replacement.old is not None]
        self.keys = {replacement.old for replacement in self._own}
        self.built_in = len(self._own) == len(own)  # texts such as NA are missing
        self.uses: Counter[str] = Counter()  # rows, by key
        self.matched: set[str] = set()

    @classmethod
    def of(cls, na: str, recode: str, names: Sequence[str], place: int) -> "Codes":
        return cls([r for r in replacements(na, recode) if place in r.place_in(names)])

    def replacement(self, keys: Sequence[str], site: str | None, rows: int = 0) -> str | None:
        """The new text of a value that goes by any of `keys`, or None if it stays.

        `rows` is the number of cells that hold the value.
        """
        if self.keys.isdisjoint(keys):
            return None
        found = [
            r
            for r in self._own
            if r.old in keys and (site is None or not r.site or names_site(r.site, site))
        ]
        if rows:
            self.uses.update({str(r.old): rows for r in found})
            self.matched.update(r.text for r in found)
        return found[-1].new if found else None

    def apply(
        self, column: Sequence[str], decimal: str, sites: Sequence[str] | None = None
    ) -> Sequence[str]:
        """The cells after all replacements. `sites` has each row's site."""
        if not self.keys:
            return column
        pairs = list(zip(column, sites or repeat(None), strict=False))
        changed = {}
        for (cell, site), rows in Counter(pairs).items():
            if (new := self.replacement([key_of(cell, decimal)], site, rows)) is not None:
                changed[cell, site] = new
        return [changed.get(pair, pair[0]) for pair in pairs] if changed else column
