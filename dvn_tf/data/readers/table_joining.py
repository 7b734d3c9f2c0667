"""Joins a source's label tables into records, with one kind of answer for them all."""

from collections.abc import Sequence

import numpy as np

from dvn_tf.data.answers import ONE_CLASS, SEVERAL_LABELS, Column, Encoded, Kind
from dvn_tf.data.listing import TRAIN, class_name
from dvn_tf.data.readers.records import Records
from dvn_tf.data.readers.table_values import check_groups, group_key
from dvn_tf.data.readers.tables import Labels
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


def from_tables(tables: Sequence[Labels]) -> Records:
    """Joins tables, with each image once in a part."""
    kind, (classes, labels, warnings) = _encode(tables)
    records = Records("the table " + " and ".join(table.description for table in tables[:4]))
    records.layout += f" and {len(tables) - 4} more" if len(tables) > 4 else ""
    records.target, records.label_option = kind.name, tables[0].label_option
    records.warnings += [f'"{tables[0].path}": {warning}' for warning in warnings]
    for table in tables:
        records.warnings += table.notes.warnings
        records.filtered_out += table.notes.filtered_out
        for what, names in table.notes.left_out.items():
            records.leave_out(what, names)
    entries = [entry for table in tables for entry in table.entries]
    first: dict[str, int] = {}
    seen: set[tuple[str, int]] = set()
    spellings: dict[str, str] = {}
    kept = []
    # Sorted, so that sorting the spreadsheet does not change which images are held out.
    keys = [(entry.written, entry.part, entry.file) for entry in entries]
    for at in sorted(range(len(entries)), key=keys.__getitem__):
        entry, answer = entries[at], kind.in_words(classes, labels[at])
        earlier = first.setdefault(entry.file, at)
        if earlier != at and not np.array_equal(labels[earlier], labels[at]):
            rule, hint = "the rows of an image must agree", ""
            if kind is ONE_CLASS:
                rule, hint = "an image has one label", ", or add ,target=labels for several"
            raise DvnError(
                f"{rule}; {entry.where} gives "
                f'"{entry.file}" the label "{answer}", and {entries[earlier].where} '
                f'"{kind.in_words(classes, labels[earlier])}". Remove one of them{hint}'
            )
        if (entry.file, entry.part) not in seen:
            seen.add((entry.file, entry.part))
            group = entry.group and spellings.setdefault(group_key(entry.group), entry.group)
            records.add(entry.file, answer, entry.part, group)
            kept.append(at)
        elif not kind.may_be_empty or entry.texts == entries[earlier].texts:
            records.leave_out("rows that repeat an earlier row", [entry.where])
    records.encoded = Encoded(classes, labels[kept])
    if records.groups:
        check_groups(records, tables[0].path)
    if leaked := sorted(file for file, part in seen if part != TRAIN and (file, TRAIN) in seen):
        records.warnings.append(f"The tables both train on and hold out {some(leaked, 3)}.")
    return records


def _encode(tables: Sequence[Labels]) -> tuple[Kind, Encoded]:
    """The kind that the options state or else the tables show, and every entry's label."""
    kind, known, notes = tables[0].kind, tables[0].known, []
    columns = [table.column() for table in tables]
    if not tables[0].is_kind_stated and SEVERAL_LABELS.shows_in_columns(columns, known):
        kind = SEVERAL_LABELS
        if not all(column.is_listed for column in columns):
            notes = [
                "Its images are read as having several labels. If each cell is the name of one "
                "class, add ,target=class; ,target=labels silences this."
            ]
    if kind.may_be_empty:
        for table in tables:
            table.read(keeps_empty=True)
        columns = [table.column() for table in tables]
        _require_same_flags(tables, columns)
    encoded = kind.from_columns(columns, known)
    return kind, encoded._replace(warnings=[*notes, *encoded.warnings])


def _require_same_flags(tables: Sequence[Labels], columns: Sequence[Column]) -> None:
    """A missing column would otherwise say that no image has its label."""
    flags = {name for column in columns for name in column.flags}
    flags |= set(map(class_name, tables[0].known))
    for table, column in zip(tables, columns, strict=True):
        if column.flags and not table.may_omit_columns and (lacked := flags - set(column.flags)):
            raise DvnError(
                f'every table must have a column of 0 and 1 for each label; "{table.path}" is '
                f"read without {some(sorted(lacked))}. Add it, or name the columns "
                "with ,label=A+B+C"
            )
