"""Names that people or spreadsheets have written in more than one way."""

import re
from collections import Counter
from collections.abc import Iterable

from dvn_tf.data.listing import is_number
from dvn_tf.spec.words import some

_FROM_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def respelled(rows: list[tuple[str, ...]]) -> tuple[list[tuple[str, ...]], list[str]]:
    """The rows with each name in its commonest spelling, and a warning if that changed any."""
    usual = _usual_spellings(name for row in rows for name in row)
    if not usual:
        return rows, []
    warning = (
        f"Some names are spelled in several ways, so {some(usual)} are read "
        f"as {some(usual.values())}."
    )
    return [tuple(usual.get(name, name) for name in row) for row in rows], [warning]


def _usual_spellings(labels: Iterable[str]) -> dict[str, str]:
    """For each label that is a rarer spelling of another, such as Cat or 7.0, the commonest one."""
    counts = Counter(labels)
    ordered = sorted(counts, key=lambda label: (-counts[label], len(label), label))
    first: dict[str, str] = {}
    usual = {label: first.setdefault(_label_key(label), label) for label in ordered}
    return {label: spelling for label, spelling in usual.items() if label != spelling}


def _label_key(label: str) -> str:
    """Letter case tells short names apart, as it does the classes a and A."""
    if len(label) == 1 and not label.isdigit():
        return label
    text = label.translate(_FROM_FULL_WIDTH)
    if number := re.fullmatch(r"(-?\d+)\.0{0,2}", text):
        return number[1]
    return text.casefold().removesuffix(".") if sum(map(str.isalpha, text)) > 2 else text


def odd_classes(classes: set[str]) -> list[str]:
    """Those that seem to be numbers that a spreadsheet rewrote or lost."""
    odd = sorted(name for name in classes if not is_number(name))
    rewritten = [name for name in odd if re.fullmatch(r"\d+[.,]0+|[\d.,]+E[+-]\d+|#.+[!?A]", name)]
    rewritten += [name for name in odd if name.lower() in ("nan", "n/a", "null")]
    return rewritten or (odd if len(odd) == 1 and len(classes) > 2 else [])
