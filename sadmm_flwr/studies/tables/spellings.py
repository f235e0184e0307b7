"""This module matches and orders the categories of a column that sites may spell differently.

Two spellings mean the same if they differ only in case, as Low and LOW do, or if both say yes or
both say no, as Y, TRUE and 1 do. A "word" here is the text of one category.
"""

import graphlib
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells

# A level's absence at a site is suspicious if this many rows of it were to be expected there.
_FEWEST_EXPECTED_ROWS = 5
_MOST_LEVEL_SETS_COMPARED = 50
_MOST_SITES_SHOWN = 12
# This translates the full-width letters and digits of East Asian text into ASCII.
_FULL_WIDTH_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def are_yes_and_no(words: Collection[str]) -> bool:
    """Return whether texts such as 1, F and N mean yes or no in a column with these categories.

    They do not if the other categories suggest another meaning. Beside a 2, a 1 is a count; beside
    an M, an F is a sex; and beside an S, an N is a direction.
    """
    keys = {word.casefold() for word in words}
    others = keys - cells.YES_NO_VALUES.keys()
    if any(len(key) == 1 or cells.is_numeral(key) for key in others):
        return False
    return ("f" in keys) == ("t" in keys) or keys >= {"true", "false"} or keys >= {"no", "yes"}


def _meaning(word: str, yes_or_no: bool) -> str | int:
    """Return a key that all spellings of a category share, which is its text without case.

    If `yes_or_no` says that the column holds answers of yes and no, every spelling of no (N, FALSE,
    0) gives 0, and every one of yes gives 1.
    """
    key = word.translate(_FULL_WIDTH_TO_ASCII).casefold()
    return cells.YES_NO_VALUES.get(key, key) if yes_or_no else key


def common_spellings(levels: Sequence[Collection[str]]) -> dict[str, str]:
    """Map every spelling of a category to one common spelling, given each site's categories.

    Low and LOW are one category, and so are Y and yes. The spelling that occurs first is chosen.
    Genotypes such as Aa and aa stay apart if one site has both.
    """
    words = list(dict.fromkeys(word for site_levels in levels for word in site_levels))
    yes_or_no = are_yes_and_no(words)
    by_meaning = defaultdict[str | int, list[str]](list)
    for word in words:
        by_meaning[_meaning(word, yes_or_no)].append(word)

    common: dict[str, str] = {}
    for meaning, spellings in by_meaning.items():
        # In a genotype, such as Aa beside aa at one site, the case carries the meaning.
        doubled_letter = isinstance(meaning, str) and len(meaning) == 2 and meaning[0] == meaning[1]
        keep_apart = doubled_letter and any(
            len(set(spellings) & set(site_levels)) > 1 for site_levels in levels
        )
        common |= {word: word if keep_apart else spellings[0] for word in spellings}
    return common


def sorted_categories(words: Collection[str]) -> list[str]:
    """Sort categories: numbers by their value, no before yes, and any others as text."""
    if all(cells.is_numeral(word) and cells.parse_number(word, ".") is not None for word in words):
        return sorted(words, key=lambda word: (cells.parse_number(word, "."), word))
    if len(words) == 2 and all(word.casefold() in cells.YES_NO_VALUES for word in words):
        return sorted(words, key=lambda word: (cells.YES_NO_VALUES[word.casefold()], word))
    return sorted(words)


def merged_order(words: Collection[str], declared: Sequence[Sequence[str]]) -> list[str] | None:
    """Sort categories in a way that agrees with every order that the sites' files declare.

    Categories that no file declares come last. Return None if the orders contradict each other.
    """
    all_declared = sorted_categories({word for order in declared for word in order})
    predecessors: dict[str, set[str]] = {word: set() for word in all_declared}
    for order in declared:
        for earlier, later in itertools.pairwise(dict.fromkeys(order)):
            predecessors[later].add(earlier)
    try:
        merged = list(graphlib.TopologicalSorter(predecessors).static_order())
    except graphlib.CycleError:
        return None
    return [word for word in merged if word in words] + sorted_categories(
        set(words) - predecessors.keys()
    )


def indices_in(words: Sequence[str], known: Sequence[str], unified: bool) -> list[int | None]:
    """Return the index of each of `words` in the list `known`, or None where it is absent.

    With `unified`, a word also matches another spelling of itself, as LOW does low and Y does yes,
    if `known` has exactly one such spelling.
    """
    exact = {word: index for index, word in enumerate(known)}
    if not unified:
        return [exact.get(word) for word in words]

    yes_or_no = are_yes_and_no([*words, *known])
    if {word.casefold() for word in words} & {"t", "f"}:  # A site may have only one of T and F.
        yes_or_no |= are_yes_and_no([*words, *known, "t", "f"])
    by_meaning = defaultdict[str | int, list[int]](list)
    for index, word in enumerate(known):
        by_meaning[_meaning(word, yes_or_no)].append(index)

    indices = []
    for word in words:
        alike = by_meaning[_meaning(word, yes_or_no)]
        indices.append(exact.get(word, alike[0] if len(alike) == 1 else None))
    return indices


def look_alikes(words: Collection[str]) -> str:
    """List, for a message, the categories that differ only in punctuation, spaces or case.

    The text is empty if there are none.
    """
    groups = defaultdict[str, list[str]](list)
    for word in sorted(words):
        if not cells.is_numeral(word) and word[-1] not in "+-":  # A+ and A- do differ.
            groups[re.sub(r"[\W_]", "", word.casefold())].append(word)
    return "; ".join(listed(group) for group in groups.values() if len(group) > 1)


def coding_warning(name: str, counts: dict[str, dict[str, int]], target: bool) -> str | None:
    """Return a warning if the sites seem to name the categories of column `name` differently.

    Examples are M and F at one site beside male and female at another, and names that differ only
    in punctuation. Otherwise return None. `counts` holds each site's number of rows for each
    category. If two sites each lack only a rare category of the other, that is suspicious only if
    the column is the model's `target`.
    """
    # Sites with the same categories are compared once, through the first of them.
    site_with = {frozenset(levels): site for site, levels in reversed(counts.items()) if levels}
    compared = [counts[site] for site in list(site_with.values())[:_MOST_LEVEL_SETS_COMPARED]]
    differ = any(
        _coded_differently(one, other, target) for one, other in itertools.combinations(compared, 2)
    )
    if not (differ or look_alikes({word for levels in site_with for word in levels})):
        return None
    shown = [
        f"{quoted(site)} has {listed(sorted_categories(levels))}"
        for site, levels in list(counts.items())[:_MOST_SITES_SHOWN]
    ]
    return (
        f"the sites may code {quoted(name)} differently: {'; '.join(shown)}. If some of these mean "
        f"the same, say so with --recode [SITE:]COLUMN:OLD=NEW"
    )


def _coded_differently(one: dict[str, int], other: dict[str, int], target: bool) -> bool:
    """Return whether two sites seem to use different names for the categories of one column.

    That is so if they share no category, or if each lacks one that is frequent at the other. `one`
    and `other` count each site's rows by category. If the column is the model's `target`, rare
    categories count too.
    """
    if one.keys().isdisjoint(other):
        return True
    return _lacks_common_level(one, other, target) and _lacks_common_level(other, one, target)


def _lacks_common_level(site: dict[str, int], other: dict[str, int], target: bool) -> bool:
    """Return whether `site` lacks a category that is too common at `other` to be absent by chance.

    Both count one site's rows by the categories of one column. If that column is the model's
    `target`, or if the counts are withheld (all 0), any category that is lacking counts.
    """
    rows, other_rows = sum(site.values()), sum(other.values())
    lacking = [count for word, count in other.items() if word not in site]
    if target or not other_rows:  # Under secure aggregation a site's counts are all given as 0.
        return bool(lacking)
    return any(count * rows >= _FEWEST_EXPECTED_ROWS * other_rows for count in lacking)
