"""Reads columns with declared levels: a data frame's categories, and codes with value labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.codes import Codes, key_of
from sadmm_flwr.studies.tables.read.column_reader import (
    ANY_WORDS,
    DETECTED,
    TEXTS,
    TRUTHS,
    WORDS,
    ColumnReader,
)
from sadmm_flwr.studies.tables.table import Column


@dataclass(frozen=True)
class Level:
    """A value with a label, a code or both. A missing value has neither."""

    label: str = ""
    code: str = ""  # `cells.Exact` if it is a number

    @property
    def word(self) -> str:
        return cells.word(self.label or self.code)

    @property
    def keys(self) -> list[str]:
        return [key_of(text) for text in (self.label, self.code) if text] or [""]

    @property
    def has_number(self) -> bool:
        return isinstance(self.code, cells.Exact)


@dataclass
class Categories:
    indices: Array  # into `levels`, with −1 for missing
    levels: list[Level]
    ordered: bool = True  # the order of `levels` was declared
    numeric: bool = False  # numbers that were declared as categories, and need no labels


def read_categories(
    source: Categories,
    reader: ColumnReader,
    codes: Codes,
    sites: Sequence[str] | None,
    notes: list[str],
) -> Column:
    """Read the column as words in their declared order, or as numbers if `reader` needs those."""
    declared_words = source.ordered and not any(level.code for level in source.levels)
    if declared_words and reader.kind in (*DETECTED, WORDS, ANY_WORDS):
        reader.keep_every_word()  # a frame has its own missing values, so NA is North America
    recoder = _Recoder(source.levels, codes)
    rows = list(zip(source.indices.tolist(), sites or repeat(None), strict=False))
    levels = {row: recoder.level(*row, count) for row, count in Counter(rows).items()}
    occurring = {level for level in levels.values() if not reader.is_missing(level.word)}
    labelled = all(level.label for level in occurring)
    if reader.kind in DETECTED and occurring:
        if source.numeric or labelled or not all(level.has_number for level in occurring):
            reader.expect_words()
        elif any(level.label and level.has_number for level in levels.values()):
            notes.append(partly_labelled(reader.name))
    if reader.kind in TEXTS:
        texts = {row: level.word for row, level in levels.items()}
    else:
        by_label = labelled and _labels_are_values(occurring, source.levels, reader.kind)
        texts = {
            row: level.label or level.code
            if by_label or not level.has_number or (labelled and reader.is_missing(level.label))
            else level.code
            for row, level in levels.items()
        }
    reader.add([texts[row] for row in rows], range(1, len(rows) + 1), ".")
    column = reader.finish()
    if column.words is not None:
        ordered = [level for level in recoder.in_order(levels) if not reader.is_missing(level.word)]
        # Whoever recodes every level to no and yes means yes to be the event.
        to_truths = occurring.isdisjoint(source.levels) and _are_truths(occurring)
        if source.ordered and not to_truths:
            column.order = list(dict.fromkeys(level.word for level in ordered))
        numbered = [level for level in reversed(ordered) if level.has_number]
        column.codes = {level.word: float(level.code) for level in numbered} or None
    return column


def partly_labelled(name: str) -> str:
    return (
        f"only some values of {quoted(name)} have a label, so its codes are read as they "
        "are; name those that stand for missing in --na"
    )


def _are_truths(levels: set[Level]) -> bool:
    return all(level.word.lower() in cells.TRUTHS for level in levels)


def _labels_are_values(occurring: set[Level], declared: list[Level], kind: str) -> bool:
    """Whether the labels say more than the codes: 1 = "10" and 2 = "20", or 1 = no and 2 = yes."""
    if kind == TRUTHS and _are_truths(occurring):
        labels = [level.word for level in declared if level.word.lower() not in cells.MISSING]
        return spellings.are_truths([word for word in labels if not cells.is_numeral(word)])
    return all(cells.number(level.word, ".") is not None for level in occurring) and any(
        cells.is_numeral(level.word) for level in occurring
    )


class _Recoder:
    """Applies `--na` and `--recode` to levels, which they may name by label or by code."""

    def __init__(self, levels: list[Level], codes: Codes) -> None:
        self._levels, self._codes = [*levels, Level()], codes  # the index −1 is missing
        named = levels if codes.keys else []
        self._by_label = {key_of(level.label): level for level in named if level.label}
        self._by_code = {key_of(level.code): level for level in named if level.code}

    def level(self, index: int, site: str | None, rows: int = 0) -> Level:
        """What the level at `index` becomes at `site`."""
        level = self._levels[index]
        new = self._codes.replacement(level.keys, site, rows) if self._codes.keys else None
        if new is None:
            return level
        key = key_of(new)
        if key in self._by_label:
            return self._by_label[key]
        # 3=2 merges a level into another. In 1=0,2=1, the new 1 is not the old one.
        other = self._by_code.get(key)
        if other and self._codes.replacement(other.keys, site) is None:
            return other
        if not new or (isinstance(new, cells.Exact) and not cells.is_numeral(new)):
            return Level(str(new))
        if isinstance(new, cells.Exact):
            return Level(code=cells.Exact(key))
        # A level that becomes no or yes counts as 0 or 1. An F may be a sex.
        return Level(new, "" if key in cells.TRUTHS and len(key) > 1 else level.code)

    def in_order(self, occurring: dict[tuple[int, str | None], Level]) -> list[Level]:
        """The levels after recoding. A new one takes the place of the first that became it."""
        sites = {site for _, site in occurring}
        declared = {level: place for place, level in reversed(list(enumerate(self._levels)))}
        places: dict[Level, int] = {}
        for index in range(len(self._levels)):
            for site in sorted(sites, key=str):
                level = self.level(index, site)
                places.setdefault(level, declared.get(level, index))
        return sorted(places, key=places.__getitem__)
