"""This module reads columns whose levels the file or the data frame declares.

These are a data frame's categorical columns, and the columns of SPSS, Stata and SAS whose numeric
codes have value labels, such as 1 = "never" and 2 = "daily".
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import repeat

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.codes import ColumnRecoder, key_of
from sadmm_flwr.studies.tables.read.column_reader import (
    DETECTED_KINDS,
    LIMITED_CATEGORIES,
    NUMBERS_OR_YES_NO,
    UNLIMITED_CATEGORIES,
    ColumnReader,
)
from sadmm_flwr.studies.tables.table import Column


@dataclass(frozen=True)
class Level:
    """One value of a categorical column, which has a label ("never"), a code (1) or both.

    The level of a missing value has neither.
    """

    label: str = ""
    code: str = ""  # a `cells.StoredNumber` if the code is a number

    @property
    def word(self) -> str:
        """Return the level's name as a category: its label, or its code if it has no label."""
        return cells.category_name(self.label or self.code)

    @property
    def keys(self) -> list[str]:
        """Return the category's label and code, in the form in which the user's values match them.

        The options `--na` and `--recode` can name a category by either.
        """
        return [key_of(text) for text in (self.label, self.code) if text] or [""]

    @property
    def has_number(self) -> bool:
        """Return whether the file stores this category under a numeric code, as in 1 = "never"."""
        return isinstance(self.code, cells.StoredNumber)


@dataclass
class CategoricalColumn:
    """A column as a file or a data frame declares it: its levels, and the level of each row."""

    indices: Array  # each row's index into `levels`, or −1 for a missing value
    levels: list[Level]
    ordered: bool = True  # whether the order of `levels` was declared
    numeric: bool = False  # whether the levels are numbers that were declared to be categories

    @property
    def declares_only_labels(self) -> bool:
        """Return whether the categories were declared as a list of texts, as pandas does.

        In an SPSS or Stata file, by contrast, each has a code behind it, as in 1 = "never".
        """
        return self.ordered and not any(level.code for level in self.levels)


def read_categories(
    source: CategoricalColumn,
    reader: ColumnReader,
    recoder: ColumnRecoder,
    sites: Sequence[str] | None,
    notes: list[str],
) -> Column:
    """Read a column with declared levels as categories, or as numbers if `reader` needs those.

    `recoder` applies `--na` and `--recode`, for which `sites` names each row's site if the table
    holds several. The categories keep their declared order and codes. `notes` gets any warning.
    """
    if source.declares_only_labels and reader.kind in (
        *DETECTED_KINDS,
        LIMITED_CATEGORIES,
        UNLIMITED_CATEGORIES,
    ):
        # A data frame marks its missing values itself, so a level NA is North America.
        reader.keep_every_word()

    # Rows with the same level and the same site are recoded alike, so each pair is handled once.
    level_recoder = _LevelRecoder(source.levels, recoder)
    rows = list(zip(source.indices.tolist(), sites or repeat(None), strict=False))
    recoded = {row: level_recoder.recode(*row, count) for row, count in Counter(rows).items()}
    present = {level for level in recoded.values() if not reader.is_missing(level.word)}

    if reader.kind in DETECTED_KINDS and present:
        if source.numeric or not _may_be_quantities(present):
            reader.settle_on_categories()
        elif _has_labelled_number(recoded.values()):
            notes.append(partly_labelled_note(reader.name))
    texts = _texts_to_read(recoded.values(), present, source.levels, reader)
    text_of_row = dict(zip(recoded, texts, strict=True))
    reader.add([text_of_row[row] for row in rows], range(1, len(rows) + 1), ".")
    column = reader.finish()

    if column.words is not None:
        in_order = level_recoder.levels_in_order({site for _, site in recoded})
        levels = [level for level in in_order if not reader.is_missing(level.word)]
        column.order = _declared_order(source, levels, present)
        column.codes = _numeric_codes(levels)
    return column


def partly_labelled_note(name: str) -> str:
    """Word the warning that the column `name` is read as its stored codes and not their labels.

    That happens if a file such as SPSS's labels only some values, as in 999 = "refused".
    """
    return (
        f"only some values of {quoted(name)} have a label, so its codes are read as they "
        "are; name those that stand for missing in --na"
    )


def _may_be_quantities(levels: Collection[Level]) -> bool:
    """Return whether all levels are numbers and some of them lack a label.

    Such a column may hold quantities, as a column of ages does in which only 999 has a label.
    """
    return all(level.has_number for level in levels) and not all(level.label for level in levels)


def _has_labelled_number(levels: Collection[Level]) -> bool:
    """Return whether any of the levels has both a numeric code and a label."""
    return any(level.label and level.has_number for level in levels)


def _texts_to_read(
    levels: Collection[Level], present: set[Level], declared: list[Level], reader: ColumnReader
) -> list[str]:
    """Return the text to read for each of `levels`: its label ("never") or its stored code (1).

    If `reader` reads categories, it gets the labels. If it reads numbers, it gets the codes, unless
    the labels are the true values (1 = "10") or mean missing. `present` holds the levels that occur
    and are not missing, and `declared` all those that the file declares.
    """
    if reader.reads_categories:
        return [level.word for level in levels]
    all_labelled = all(level.label for level in present)
    by_label = all_labelled and _labels_are_values(present, declared, reader.kind)
    texts = []
    for level in levels:
        labelled_missing = all_labelled and reader.is_missing(level.label)
        if by_label or labelled_missing or not level.has_number:
            texts.append(level.label or level.code)
        else:
            texts.append(level.code)
    return texts


def _labels_are_values(present: set[Level], declared: list[Level], kind: str) -> bool:
    """Return whether a column that is needed as numbers should take them from its labels.

    That is so for 1 = "10" and 2 = "25", and for 1 = "yes" and 2 = "no" if `kind` takes yes and no.
    """
    if kind == NUMBERS_OR_YES_NO and _are_yes_or_no(present):
        labels = [level.word for level in declared if level.word.lower() not in cells.MISSING]
        return spellings.are_yes_and_no([label for label in labels if not cells.is_numeral(label)])
    numbers_or_missing = all(cells.parse_number(level.word, ".") is not None for level in present)
    return numbers_or_missing and any(cells.is_numeral(level.word) for level in present)


def _are_yes_or_no(levels: set[Level]) -> bool:
    """Return whether every level is a spelling of yes or of no."""
    return all(level.word.lower() in cells.YES_NO_VALUES for level in levels)


def _declared_order(
    source: CategoricalColumn, levels: list[Level], present: set[Level]
) -> list[str] | None:
    """Return the names of a column's `levels` in their declared order, or None to sort them later.

    It is None if `source` declared no order, or if the user recoded all levels that occur
    (`present`) to yes and no. Such a user means no to be the baseline, whichever comes first.
    """
    recoded_to_yes_or_no = present.isdisjoint(source.levels) and _are_yes_or_no(present)
    if not source.ordered or recoded_to_yes_or_no:
        return None
    return list(dict.fromkeys(level.word for level in levels))


def _numeric_codes(levels: list[Level]) -> dict[str, float] | None:
    """Return the numeric code of each category that has one, or None if none has.

    If two levels have the same name, the code of the first is kept.
    """
    return {level.word: float(level.code) for level in reversed(levels) if level.has_number} or None


class _LevelRecoder:
    """Applies `--na` and `--recode` to declared levels, which they may name by label or by code."""

    def __init__(self, levels: list[Level], recoder: ColumnRecoder) -> None:
        self._levels = [*levels, Level()]  # The index −1 picks the level of a missing value.
        self._recoder = recoder
        self._by_label: dict[str, Level] = {}
        self._by_code: dict[str, Level] = {}
        if recoder.old_values:
            self._by_label = {key_of(level.label): level for level in levels if level.label}
            self._by_code = {key_of(level.code): level for level in levels if level.code}

    def recode(self, index: int, site: str | None, rows: int = 0) -> Level:
        """Return what the category at `index` becomes under the user's `--na` and `--recode`.

        It may stay, merge into another, get a new name or become missing. A rule may hold at one
        `site` only. `rows` is the number of rows concerned, which is added to the count of matches.
        """
        level = self._levels[index]
        if not self._recoder.old_values:
            return level
        new = self._recoder.new_value(level.keys, site, rows)
        if new is None:
            return level
        key = key_of(new)
        if key in self._by_label:
            return self._by_label[key]
        # The rule 3=2 merges a level into another. But in 1=0,2=1, the new 1 is not the old one.
        other = self._by_code.get(key)
        if other and self._recoder.new_value(other.keys, site) is None:
            return other
        if not new or (isinstance(new, cells.StoredNumber) and not cells.is_numeral(new)):
            return Level(str(new))  # The value becomes missing, as in 9= or 9=NA.
        if isinstance(new, cells.StoredNumber):
            return Level(code=cells.StoredNumber(key))
        # A level that becomes no or yes loses its code, so that it counts as 0 or 1. A single
        # letter keeps it, since an F may be a sex.
        return Level(new, "" if key in cells.YES_NO_VALUES and len(key) > 1 else level.code)

    def levels_in_order(self, sites: Collection[str | None]) -> list[Level]:
        """Return the levels that result from recoding at these sites, in the declared order.

        A new level stands where the first of the levels that were turned into it stood.
        """
        declared_index: dict[Level, int] = {}
        for index, level in enumerate(self._levels):
            declared_index.setdefault(level, index)
        ranks: dict[Level, int] = {}
        for index in range(len(self._levels)):
            for site in sorted(sites, key=str):
                level = self.recode(index, site)
                ranks.setdefault(level, declared_index.get(level, index))
        return sorted(ranks, key=ranks.__getitem__)
