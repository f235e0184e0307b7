"""One meaning in several spellings: case, and the family of yes and no."""

import graphlib
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells

_SURELY_SEEN = 5  # rows that a level would have, if the sites were alike
_HALF_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def are_truths(words: Collection[str]) -> bool:
    """Beside a 2, a 1 is a count; beside an M, an F is no "false"; beside an S, an N is no "no"."""
    keys = {word.casefold() for word in words}
    others = keys - cells.TRUTHS.keys()
    if any(len(key) == 1 or cells.is_numeral(key) for key in others):
        return False
    return ("f" in keys) == ("t" in keys) or keys >= {"true", "false"} or keys >= {"no", "yes"}


def _meaning(word: str, truths: bool) -> str | int:
    key = word.translate(_HALF_WIDTH).casefold()
    return cells.TRUTHS.get(key, key) if truths else key


def unify(levels: Sequence[Collection[str]]) -> dict[str, str]:
    """For each site's each word, the spelling that stands for it: the first site's."""
    words = list(dict.fromkeys(word for own in levels for word in own))
    truths, groups = are_truths(words), defaultdict[str | int, list[str]](list)
    for word in words:
        groups[_meaning(word, truths)].append(word)
    chosen: dict[str, str] = {}
    for meaning, group in groups.items():
        # In a genotype, such as Aa beside aa at one site, the case is the meaning.
        paired = isinstance(meaning, str) and len(meaning) == 2 and meaning[0] == meaning[1]
        apart = paired and any(len(set(group) & set(own)) > 1 for own in levels)
        chosen |= {word: word if apart else group[0] for word in group}
    return chosen


def ordered(words: Collection[str]) -> list[str]:
    if all(cells.is_numeral(word) and cells.number(word, ".") is not None for word in words):
        return sorted(words, key=lambda word: (cells.number(word, "."), word))
    if len(words) == 2 and all(word.casefold() in cells.TRUTHS for word in words):
        return sorted(words, key=lambda word: (cells.TRUTHS[word.casefold()], word))
    return sorted(words)


def merged_order(words: Collection[str], declared: Sequence[Sequence[str]]) -> list[str] | None:
    """`words` in an order that fits all `declared` ones, or None if those contradict each other.

    Words that nobody declared come last.
    """
    known = ordered({word for own in declared for word in own})
    before: dict[str, set[str]] = {word: set() for word in known}
    for own in declared:
        for earlier, later in itertools.pairwise(dict.fromkeys(own)):
            before[later].add(earlier)
    try:
        merged = list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError:
        return None
    return [word for word in merged if word in words] + ordered(set(words) - before.keys())


def places(words: Sequence[str], known: Sequence[str], unified: bool) -> list[int | None]:
    exact = {word: place for place, word in enumerate(known)}
    if not unified:
        return [exact.get(word) for word in words]
    truths, by_meaning = are_truths([*words, *known]), defaultdict[str | int, list[int]](list)
    lone = {word.casefold() for word in words} & {"t", "f"}  # this site may have one of the two
    truths |= bool(lone) and are_truths([*words, *known, "t", "f"])
    for place, word in enumerate(known):
        by_meaning[_meaning(word, truths)].append(place)
    alike = [by_meaning[_meaning(word, truths)] for word in words]
    return [exact.get(w, a[0] if len(a) == 1 else None) for w, a in zip(words, alike, strict=True)]


def look_alikes(words: Collection[str]) -> str:
    """Names the words that differ only in punctuation, if there are any."""
    groups = defaultdict[str, list[str]](list)
    for word in sorted(words):
        if not cells.is_numeral(word) and word[-1] not in "+-":  # as A+ is not A-
            groups[re.sub(r"[\W_]", "", word.casefold())].append(word)
    return "; ".join(listed(group) for group in groups.values() if len(group) > 1)


def disagreement(name: str, counts: dict[str, dict[str, int]], target: bool) -> str | None:
    """A warning if the sites' levels, by site and once unified, do not look like one coding.

    A site that only lacks some levels is usual, and so are rare inputs that only some sites have.
    """
    kinds = {frozenset(own): site for site, own in reversed(counts.items()) if own}
    words = {word for own in kinds for word in own}

    def surely_lacks(site: str, other: str) -> bool:
        rows, others = sum(counts[site].values()), sum(counts[other].values())
        lacking = [count for word, count in counts[other].items() if word not in counts[site]]
        return any(
            target or not others or count * rows >= _SURELY_SEEN * others for count in lacking
        )

    apart = any(
        not a & b or (surely_lacks(kinds[a], kinds[b]) and surely_lacks(kinds[b], kinds[a]))
        for a, b in itertools.combinations(list(kinds)[:50], 2)
    )
    if not (apart or look_alikes(words)):
        return None
    shown = [
        f"{quoted(site)} has {listed(ordered(own))}" for site, own in list(counts.items())[:12]
    ]
    return (
        f"the sites may code {quoted(name)} differently: {'; '.join(shown)}. If some of these mean "
        f"the same, say so with --recode [SITE:]COLUMN:OLD=NEW"
    )
