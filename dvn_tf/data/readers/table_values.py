"""Labels and groups that people or spreadsheets have written in more than one way."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from dvn_tf.data.listing import class_name, is_number
from dvn_tf.data.readers.records import Records
from dvn_tf.errors import DvnError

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


def group_key(cell: str) -> str:
    """One key for the ways in which people and spreadsheets write a group: 7, 7.0, 007; P1, p1."""
    number = re.fullmatch(r"0*(\d+)(?:[.,]0{1,2}|\.0+)?", cell)
    return number[1] if number else class_name(cell).casefold()


def check_groups(records: Records, table: Path) -> None:
    """Tells of a group= column that keeps few rows together, or none."""
    part = min(records.parts)
    groups = [g for g, own in zip(records.groups, records.parts, strict=True) if own == part]
    named = [group for group in groups if group]
    if not named:
        raise DvnError(
            f'the group= column must name each row\'s group; in "{table}" it is empty. '
            "Fill it in, name another column, or remove group="
        )
    if len(named) < len(groups):
        records.warnings.append(
            f'{len(groups) - len(named):,} of {len(groups):,} rows of "{table}" have an empty '
            "group= cell. Each of them may fall on either side of the split."
        )
    if len(set(records.groups) - {""}) == sum(map(bool, records.groups)):
        records.warnings.append(
            f'No two rows of "{table}" have the same group, so group= keeps nothing together. '
            "Check that it names the right column."
        )


def odd_classes(classes: set[str]) -> list[str]:
    """Those that seem to be numbers that a spreadsheet rewrote or lost, or several labels."""
    odd = sorted(name for name in classes if not is_number(name))
    rewritten = [name for name in odd if re.fullmatch(r"\d+[.,]0+|[\d.,]+E[+-]\d+|#.+[!?A]", name)]
    rewritten += [name for name in odd if name.lower() in ("nan", "n/a", "null")]
    joined = [name for name in odd if set(re.split("[ ,;|]+", name)) <= classes - {name}]
    return rewritten or joined or (odd if len(odd) == 1 and len(classes) > 2 else [])
