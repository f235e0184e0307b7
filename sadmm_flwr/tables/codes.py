"""The user's own codes: `--na` names missing values, and `--recode` replaces values."""

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells

_NO_BUILT_IN = "off"


def items(text: str, separator: str = ",") -> list[str]:
    """A part with the separator in it goes in double quotes."""
    parts = next(
        csv.reader([" ".join(text.splitlines())], delimiter=separator, skipinitialspace=True), []
    )
    return [part.strip() for part in parts if part.strip()]


@dataclass
class Recoding:
    site: str | None
    column: str
    changes: dict[str, str]
    text: str  # without the site

    def holds_at(self, site: str | None) -> bool:
        if self.site is None or site is None:
            return self.site is None
        return self.site in (site, PurePath(site).name, PurePath(site).name.split(".")[0])


def parse_recodings(text: str) -> list[Recoding]:
    """Rules of the form [SITE:]COLUMN:OLD=NEW,OLD=NEW, with semicolons between them."""
    rules = []
    for rule in filter(str.strip, text.split(";")):
        prefix = rule.partition("=")[0].split(":", 2)[:-1]
        changes = [item.rpartition("=") for item in items(rule[len(":".join(prefix)) + 1 :])]
        if not prefix or not changes or not all(sign for _, sign, _ in changes):
            raise InputError(f"recode takes [SITE:]COLUMN:OLD=NEW,OLD=NEW, not {rule!r}")
        site = prefix[0].strip() if len(prefix) == 2 else None
        own = rule.split(":", 1)[1] if site else rule
        rules.append(Recoding(site, prefix[-1], {old: new for old, _, new in changes}, own))
    return rules


def named_columns(na: str, recode: str) -> list[str]:
    own = [item.rpartition("=")[0] for item in items(na)]
    return [*filter(None, own), *(rule.column for rule in parse_recodings(recode))]


def _key(cell: str, decimal: str) -> str:
    value = cells.number(cell, decimal) if cells.is_numeral(cell.strip()) else None
    return cells.word(cell).casefold() if value is None else cells.spell(value)


@dataclass
class Codes:
    """Those of one column."""

    changes: dict[str, str] = field(default_factory=dict)  # a missing value's is empty
    built_in: bool = True  # texts such as NA are missing
    uses: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, na: str, recode: str, name: str, position: int) -> "Codes":
        found, own = cls(), {cells.name_key(name), str(position)}
        for column, _, code in (item.rpartition("=") for item in items(na)):
            if column and cells.name_key(column) not in own:
                continue
            if code == _NO_BUILT_IN:
                found.built_in = False
            else:
                found.changes[_key(code, ".")] = ""
        for rule in parse_recodings(recode):
            if cells.name_key(rule.column) in own:
                found.changes |= {_key(old, "."): new.strip() for old, new in rule.changes.items()}
        return found

    def apply(self, column: Sequence[str], decimal: str) -> Sequence[str]:
        if not self.changes:
            return column
        changed = {}
        for cell, count in Counter(column).items():
            if (key := _key(cell, decimal)) in self.changes:
                new = self.changes[key]
                changed[cell] = new if cells.number(new, ".") is None else cells.Exact(new)
                self.uses[key] += count
        return [changed.get(cell, cell) for cell in column]
