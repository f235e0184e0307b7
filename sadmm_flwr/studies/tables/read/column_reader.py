"""Turns one column's cells into numbers or categories, or says which cell is in the way."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.table import Column

# What a column is to be read as.
AUTO, TARGET, NUMBERS, TRUTHS = "auto", "auto, and needed", "numbers", "numbers, or yes and no"
WORDS, ANY_WORDS, FIRST_WORDS = "words", "any number of words", "words, as format 1 read them"
TYPED = "auto, and needed, with any number of words"
DETECTED = (AUTO, TARGET, TYPED)
TEXTS = (WORDS, ANY_WORDS, FIRST_WORDS)

LARGEST = 1e150  # its square is still finite
_FEW_LEVELS = 12
_DISGUISES = (
    (cells.is_date, "looks like a date or a time; save it as a number of days"),
    (cells.is_amount, "is a number with a sign or brackets; save it as a plain number"),
    (cells.is_limit, "is a limit, not a value; put a number in its place"),
    (cells.is_measure, "is a number with a unit; save it as a plain number"),
)


class ColumnReader:
    """Collects one column, block by block. The first filled cells settle a detected kind."""

    def __init__(self, where: str, name: str, kind: str, built_in: bool = True) -> None:
        """`where` goes before a line's number. With `built_in`, texts such as NA are missing."""
        self._where, self.name, self.kind, self._decimal = where, name, kind, "."
        self._optional = kind in (AUTO, WORDS)
        self._missing = cells.FIRST_MISSING if kind == FIRST_WORDS else cells.MISSING
        if not built_in:
            self.keep_every_word()
        self._chunks: list[Array] = []
        self._undecided: list[tuple[Sequence[str], Sequence[int]]] = []
        self._indices: dict[str, int] = {}  # by raw cell
        self.words: dict[str, int] = {}

    def refuse(self, line: int, cell: str, cause: str, column: Sequence[str] = ()) -> InputError:
        """The error for a cell. With `column`, it names the options that would help."""
        distinct = len(set(column))
        few = distinct <= max(_FEW_LEVELS, min(len(column) / 2, MOST_CATEGORIES / 2))
        if column and self._optional:
            cause += f", or name the column in {'--categorical or ' * few}--ignore"
        where = f"{self._where} {line}, column {quoted(self.name)}"
        return InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a cell {cause}")

    def is_missing(self, word: str) -> bool:
        return word.lower() in self._missing

    def keep_every_word(self) -> None:
        """Count only an empty cell as missing."""
        self._missing = frozenset([""])

    def expect_words(self) -> None:
        """Settle a detected kind as categories."""
        self.kind = ANY_WORDS if self.kind == TYPED else WORDS

    def numbers(self) -> Array:
        """The values that a numeric column has so far."""
        return np.concatenate([np.empty(0), *self._chunks])

    def add(self, column: Sequence[str], lines: Sequence[int], decimal: str) -> None:
        self._decimal = decimal
        if self.kind in DETECTED:
            detected = self._detect(column, lines)
            if detected == WORDS:
                self.expect_words()
            elif detected:
                self.kind = detected
        if self.kind in DETECTED:
            # Equal cells share one string, so a long empty stretch costs little.
            same: dict[str, str] = {}
            self._undecided.append(([same.setdefault(cell, cell) for cell in column], lines))
        else:
            self._read([*self._undecided, (column, lines)])

    def _read(self, blocks: list[tuple[Sequence[str], Sequence[int]]]) -> None:
        read = self._categories if self.kind in TEXTS else self._numbers
        self._chunks += [read(*block) for block in blocks]
        self._undecided = []

    def _detect(self, column: Sequence[str], lines: Sequence[int]) -> str | None:
        stripped = zip(lines, map(str.strip, column), strict=True)
        filled = list(
            islice((c for c in stripped if c[1].lower() not in cells.MISSING_NUMBER), 500)
        )
        if not filled:
            return None
        distinct = {cell for _, cell in filled}
        numerals = sum(cells.is_numeral(cell) for _, cell in filled)
        if numerals < len(filled) and all(cells.word(c).lower() in cells.TRUTHS for c in distinct):
            return WORDS
        if 2 * numerals >= len(filled):
            return NUMBERS
        for looks_like, cause in _DISGUISES:
            found = [(line, cell) for line, cell in filled if looks_like(cell)]
            # A few round ones, such as 10mg and 20mg or <18 and >65, are the names of groups.
            groups = looks_like in (cells.is_limit, cells.is_measure) and not numerals
            groups &= len(distinct) <= min(_FEW_LEVELS, len(filled) / 3)
            groups |= (
                looks_like is cells.is_measure
                and len(distinct) <= _FEW_LEVELS
                and all(
                    len(cell) <= 2
                    for _, cell in found  # a stage, such as 3a
                )
            )
            if found and 2 * (len(found) + numerals) >= len(filled) and not groups:
                raise self.refuse(*found[0], cause, [cell for _, cell in filled])
        return WORDS

    def _numbers(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        joined = "\0".join(column)
        # float() is far faster than the careful path, but accepts more: 1_000, inf, other scripts.
        if joined.isascii() and "_" not in joined and (self._decimal == "." or "." not in joined):
            plain = column if self._decimal == "." else joined.replace(",", ".").split("\0")
            try:
                filled = plain if all(plain) else [cell or "nan" for cell in plain]
                values = np.fromiter(map(float, filled), float, len(filled))
                if len(values) == len(column) and not (np.abs(values) > LARGEST).any():
                    return values
            except ValueError:
                pass
        values = np.empty(len(column))
        for index, cell in enumerate(column):
            value = cells.number(cell, self._decimal)
            if value is None and self.kind == TRUTHS:
                value = cells.TRUTHS.get(cell.strip().lower())
            if value is None or abs(value) > LARGEST:
                raise self._not_a_number(lines[index], cell.strip(), column)
            values[index] = value
        return values

    def _not_a_number(self, line: int, cell: str, column: Sequence[str]) -> InputError:
        if cells.are_choices(column):
            return self.refuse(
                line, cell, "looks like a list of choices; save a column for each", column
            )
        other = cells.number(cell, "," if self._decimal == "." else ".")
        if other is not None and ("," in cell or "." in cell):
            cause = f"does not fit the decimal mark {self._decimal!r}; fix it, or pass --decimal"
            return self.refuse(line, cell, cause)
        if cells.is_numeral(cell) or cell.lower().lstrip("+-") in ("inf", "infinity"):
            return self.refuse(line, cell, "is too large a number; fix it, or name it in --na")
        cause = next((c for test, c in _DISGUISES[1:3] if test(cell)), "is not a number; fix it")
        return self.refuse(line, cell, f"{cause}, name it in --na or --recode", column)

    def _categories(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        for cell in dict.fromkeys(column):
            if cell not in self._indices:
                word = cells.word(cell)
                missing = self.is_missing(word)
                self._indices[cell] = (
                    -1 if missing else self.words.setdefault(word, len(self.words))
                )
                if len(self.words) > MOST_CATEGORIES and self.kind == WORDS:
                    raise self.refuse(
                        lines[column.index(cell)],
                        cell,
                        f"is one of more than {MOST_CATEGORIES} different texts, the limit; "
                        "if the column is an id or free text, leave it out with --ignore",
                    )
        return np.fromiter(map(self._indices.__getitem__, column), np.int32, len(column))

    def finish(self) -> Column:
        if self._undecided:  # whether "none" is a category, only the other sites can tell
            found = {cell.strip().lower() for block, _ in self._undecided for cell in block}
            self.kind = WORDS if found - self._missing else NUMBERS
            self._read(self._undecided)
        values, self._chunks = np.concatenate(self._chunks), []
        words = list(self.words) if self.kind in TEXTS else None
        return Column(values, words)
