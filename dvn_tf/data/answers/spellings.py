"""Names that people or spreadsheets have written in more than one way."""

import re
from collections import Counter
from collections.abc import Iterable

from dvn_tf.data.listing import is_number

_FROM_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def usual_spellings(labels: Iterable[str]) -> dict[str, str]:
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
    """Those that seem to be numbers that a spreadsheet rewrote or lost, or several labels."""
    odd = sorted(name for name in classes if not is_number(name))
    rewritten = [name for name in odd if re.fullmatch(r"\d+[.,]0+|[\d.,]+E[+-]\d+|#.+[!?A]", name)]
    rewritten += [name for name in odd if name.lower() in ("nan", "n/a", "null")]
    joined = [name for name in odd if set(re.split("[ ,;|]+", name)) <= classes - {name}]
    return rewritten or joined or (odd if len(odd) == 1 and len(classes) > 2 else [])
