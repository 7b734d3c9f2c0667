"""Tells a cell with several names, such as "rust scab", from one name, such as "polar bear"."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable

_MOST_PIECES = 12  # A longer cell is a sentence, and has too many subsets to try.


def pieces(text: str, separator: str) -> tuple[str, ...]:
    """The names between any of the separator's characters."""
    found = re.split(f"[{re.escape(separator)}]", text) if separator else [text]
    return tuple(filter(None, map(str.strip, found)))


def separator_of(texts: Collection[str]) -> str:
    """What would part these cells' names. A name may hold a separator that ranks lower."""
    used = [each for each in ("|;", ",", " ") if _uses(texts, each)]
    return next((each for each in used if _are_joined_by(texts, each)), used[0] if used else "")


def shares_a_name(texts: Collection[str], separator: str) -> bool:
    """Whether some name is in two different cells."""
    counts = Counter(name for text in texts for name in set(pieces(text, separator)))
    return max(counts.values(), default=0) > 1


def are_joined(texts: Collection[str]) -> bool:
    """Whether these different cells show beyond fair doubt that they hold several names each.

    Words that merely recur do not: "ace of spades" and "rotten apple" are classes.
    """
    return _are_joined_by(texts, separator_of(texts))


def _are_joined_by(texts: Collection[str], separator: str) -> bool:
    sets = _sets(texts, separator)
    joined = [names for names in sets if len(names) > 1]
    if not joined:
        return False
    made_of_others = sum(all(frozenset([name]) in sets for name in names) for names in joined)
    extend_others = 2 * sum(_extends(names, sets) for names in joined) > len(joined)
    if extend_others and 2 * made_of_others >= len(joined):
        return True
    lengths = {len(names) for names in sets}
    if separator == "|;":
        is_mixed = len(lengths) > 1 or _positions_vary(texts, separator)
        return is_mixed and shares_a_name(texts, separator)
    if separator == "," and not any(", " in text for text in texts):
        return extend_others
    return extend_others and len(lengths) > 2 and len(sets) > len(frozenset().union(*sets))


def may_be_joined(texts: Collection[str]) -> list[str]:
    """The classes that could well be several labels, for a warning."""
    separator = separator_of(texts)
    sets = _sets(texts, separator)
    combine = len(sets) > len(frozenset().union(*sets))
    found = []
    for text in texts:
        names = frozenset(pieces(text.casefold(), separator))
        made_of_others = all(frozenset([name]) in sets for name in names)
        is_odd = separator == "|;" or made_of_others or (combine and _extends(names, sets))
        if len(names) > 1 and is_odd:
            found.append(text)
    return found


def _uses(texts: Iterable[str], separator: str) -> bool:
    return any(character in text for text in texts for character in separator)


def _sets(texts: Iterable[str], separator: str) -> set[frozenset[str]]:
    return {frozenset(pieces(text.casefold(), separator)) for text in texts}


def _extends(names: frozenset[str], sets: set[frozenset[str]]) -> bool:
    """Whether another cell has some of these names and no others."""
    sizes = range(1, len(names)) if len(names) <= _MOST_PIECES else ()
    return any(frozenset(few) in sets for n in sizes for few in itertools.combinations(names, n))


def _positions_vary(texts: Iterable[str], separator: str) -> bool:
    """In a hierarchy such as animal|cat, each name keeps its place."""
    places = {pair for text in texts for pair in enumerate(pieces(text, separator))}
    return len(places) > len({name for _, name in places})
