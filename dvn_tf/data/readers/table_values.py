"""Groups that people or spreadsheets have written in more than one way."""

import re
from pathlib import Path

from dvn_tf.data.listing import class_name
from dvn_tf.data.readers.records import Records
from dvn_tf.errors import DvnError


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
