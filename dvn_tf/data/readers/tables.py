"""Records from label tables."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dvn_tf.data.answers.spellings import odd_classes, usual_spellings
from dvn_tf.data.listing import PARTS, TRAIN
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.table_columns import Table
from dvn_tf.data.readers.table_paths import ImageReference, as_written, find_images
from dvn_tf.data.readers.table_text import IMAGE_SUFFIX, Row
from dvn_tf.data.readers.table_values import check_groups, group_key
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


class _Entry(NamedTuple):
    written: str
    part: int
    label: str
    group: str | None
    file: str
    where: str


class Labels:
    """What one table says. `part` is that of its rows; `hint` is the part that its name gives."""

    def __init__(
        self, path: Path, top: Folder, source: Source, part: int, hint: int | None
    ) -> None:
        self.path, self.part, self.notes = path, part, Records()
        table = Table(path, source)
        self.is_secondary = table.is_secondary
        try:
            self._read(table, top, source, hint)
        except DvnError as error:
            # A JSON map that names no image file may be any program's settings.
            files = (table.cell(cells, table.file) for _, cells in table.rows)
            is_map = table.is_secondary and path.suffix.lower() == ".json"
            if is_map and not any(re.search(IMAGE_SUFFIX, file) for file in files):
                raise NoLabels(str(error)) from error
            raise

    def _read(self, table: Table, top: Folder, source: Source, hint: int | None) -> None:
        path, part, root = self.path, self.part, Path(source.root or self.path.parent)
        if source.group and table.group < 0 and part == TRAIN:
            raise DvnError(
                f'group= must be a column of "{path}", which has {some(table.header, 20)}; '
                f'got "{source.group}"'
            )
        rows = list(self._labelled(table, root))
        if not rows:
            raise NoLabels(f'a label table must hold labelled images; found none in "{path}"')
        self._check_overlong(table, [(line, cells) for line, cells, _ in rows])
        parts = [self._part(table, line, cells) for line, cells, _ in rows]
        references = [
            ImageReference(cells[table.file], label, own if table.split >= 0 else hint)
            for (_, cells, label), own in zip(rows, parts, strict=True)
        ]
        self.filter = FileFilter.of(source, root) if source.root else top.filter
        written = [as_written(root, row.cell, self.filter) for row in references]
        if source.root or (root != top.path and any(map(os.path.isfile, written))):
            top = Folder(root)
        files = find_images(references, written, top.unfiltered, path, self.filter)
        self.entries = [
            _Entry(
                a, own, label, source.group and table.cell(cells, table.group), b, table.where(n)
            )
            for (n, cells, label), own, a, b in zip(rows, parts, written, files, strict=True)
        ]
        if self.filter:
            self.notes.filtered_out = [file for file in files if not self.filter.keeps(file)]
            self.entries = [entry for entry in self.entries if self.filter.keeps(entry.file)]
        moved = sorted({str(Path(b).parent) for a, b in zip(written, files, strict=True) if a != b})
        facts = [
            f"a column for each of {len(table.flags)} classes"
            if table.flags
            else f'labels from "{table.header[table.label]}"',
            *([f'parts from "{table.header[table.split]}"'] if table.split >= 0 else []),
            *([f"images found in {some(moved, 3)}"] if moved else []),
        ]
        self.description = f'"{path}" ({", ".join(filter(None, [table.encoding, *facts]))})'
        if table.encoding and not (source.encoding or table.encoding.startswith("utf")):
            self.notes.warnings.append(
                f'"{path}" is not UTF-8, so it is read as {table.encoding}. If names look wrong, '
                "give its encoding, such as ,encoding=windows-1251."
            )

    def _labelled(self, table: Table, root: Path) -> Iterator[tuple[int | str, list[str], str]]:
        for line, cells in table.rows:
            file, where = table.cell(cells, table.file), table.where(line)
            if cells[0].startswith("#") and not os.path.isfile(as_written(root, file)):  # noqa: PTH113
                self.notes.leave_out("comments", [where])
            elif not (labels := table.labels_of(line, cells)):
                self.notes.leave_out("rows with no label", [where])
            elif len(labels) > 1:
                raise DvnError(
                    f"an image has one label, and multi-label data is not supported; {where} has "
                    f"{some(labels)}. Keep one, or make a task of each column with ,label=NAME"
                )
            elif not file:
                raise DvnError(
                    f"a labelled row needs a path; {where} has none: {some(cells)}. "
                    "Fill it in, or remove the row"
                )
            else:
                yield line, cells, labels[0]

    def _part(self, table: Table, line: int | str, cells: list[str]) -> int:
        if table.split < 0:
            return self.part
        if (split := table.cell(cells, table.split)).lower() not in PARTS:
            raise DvnError(
                f'the column "{table.header[table.split]}" must say train, val or test; '
                f'{table.where(line)} has "{split}". Correct it, or ignore the column with '
                ",split_column=none"
            )
        return PARTS[split.lower()]

    def _check_overlong(self, table: Table, rows: list[Row]) -> None:
        """Lets stray delimiters pass where they fall after every column that is used."""
        width = max(at for at, name in enumerate(table.header) if name) + 1
        last = max(table.file, table.label, table.split, table.group, *table.flags)
        overlong = [(line, cells) for line, cells in rows if any(cells[width:])]
        sound = [cells for _, cells in rows if not any(cells[width:])] if overlong else []
        # A shifted row shows itself by values that no sound row has in those columns.
        usual = {at: {table.cell(c, at) for c in sound} for at in range(last, width - 1)}
        usual |= {
            at: {table.cell(c, at) for c in sound} for at in [table.label] if usual and at >= 0
        }
        for line, cells in overlong:
            if any(cells[len(table.header) :]) and not any(cells[at] in usual[at] for at in usual):
                raise DvnError(
                    f"a row may have {width} cells, as the header has; {table.where(line)} has "
                    f"{some(cells)}. Put quotation marks around a value that holds the delimiter"
                )
        if overlong:
            self.notes.warnings.append(
                f'Lines {some(line for line, _ in overlong)} of "{self.path}" have cells in '
                "columns with no name, which are ignored. A value that holds the delimiter needs "
                "quotation marks."
            )


def from_tables(tables: Sequence[Labels]) -> Records:
    """Joins tables, with each image once in a part."""
    records = Records("the table " + " and ".join(table.description for table in tables[:4]))
    records.layout += f" and {len(tables) - 4} more" if len(tables) > 4 else ""
    for table in tables:
        records.warnings += table.notes.warnings
        records.filtered_out += table.notes.filtered_out
        for what, names in table.notes.left_out.items():
            records.leave_out(what, names)
    first: dict[str, _Entry] = {}
    seen: set[tuple[str, int]] = set()
    spellings: dict[str, str] = {}
    # Sorted, so that sorting the spreadsheet does not change which images are held out.
    entries = [entry for table in tables for entry in table.entries]
    if usual := usual_spellings(entry.label for entry in entries):
        entries = [entry._replace(label=usual.get(entry.label, entry.label)) for entry in entries]
        records.warnings.append(
            f'"{tables[0].path}" spells some classes in several ways, so {some(usual)} are read '
            f"as {some(usual.values())}."
        )
    for entry in sorted(entries, key=lambda entry: (entry.written, entry.part, entry.file)):
        if (earlier := first.setdefault(entry.file, entry)).label != entry.label:
            raise DvnError(
                f'an image has one label; {entry.where} gives "{entry.file}" the label '
                f'"{entry.label}", and {earlier.where} "{earlier.label}". Multi-label data is not '
                "supported: remove one of them"
            )
        if (entry.file, entry.part) in seen:
            records.leave_out("rows that repeat an earlier row", [entry.where])
        else:
            seen.add((entry.file, entry.part))
            group = entry.group and spellings.setdefault(group_key(entry.group), entry.group)
            records.add(entry.file, entry.label, entry.part, group)
    if records.groups:
        check_groups(records, tables[0].path)
    if leaked := sorted(file for file, part in seen if part != TRAIN and (file, TRAIN) in seen):
        records.warnings.append(f"The tables both train on and hold out {some(leaked, 3)}.")
    if strays := odd_classes(set(records.labels)):
        records.warnings.append(
            f'Labels are text, so in "{tables[0].path}" each of {some(strays)} is a class.'
        )
    return records
