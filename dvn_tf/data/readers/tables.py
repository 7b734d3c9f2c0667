"""The rows of one label table, with the images that they name."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dvn_tf.data.answers import ONE_CLASS, SEVERAL_LABELS, Cell, Column
from dvn_tf.data.listing import PARTS, TRAIN
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.table_columns import Table
from dvn_tf.data.readers.table_model_labels import HOW_TO_CHECK, UNCHECKED, unchecked_lines
from dvn_tf.data.readers.table_paths import ImageReference, as_written, find_images
from dvn_tf.data.readers.table_text import IMAGE_SUFFIX, Row
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


class Entry(NamedTuple):
    """A row: its path as written and as found, and the `texts` of its answer."""

    written: str
    part: int
    texts: tuple[str, ...]
    group: str | None
    file: str
    where: str


class Labels:
    """What one table says. `part` is that of its rows; `hint` is the part that its name gives."""

    def __init__(
        self,
        path: Path,
        top: Folder,
        source: Source,
        known: tuple[str, ...],
        part: int,
        hint: int | None,
    ) -> None:
        self.path, self.part, self.known = path, part, known
        self._table = table = Table(path, source, known)
        self._top, self._source, self._hint = top, source, hint
        self.is_secondary, self.kind = table.is_secondary, table.kind
        if source.label and len(table.flags) > 1 and not source.target:
            self.kind = SEVERAL_LABELS
        self.is_kind_stated = bool(source.target) or self.kind is not ONE_CLASS
        self._unchecked = unchecked_lines(table)
        try:
            self.read(keeps_empty=False)
        except DvnError as error:
            # A JSON map that names no image file may be any program's settings.
            files = (table.cell(cells, table.file) for _, cells in table.rows)
            is_map = table.is_secondary and path.suffix.lower() == ".json"
            if is_map and not any(re.search(IMAGE_SUFFIX, file) for file in files):
                raise NoLabels(str(error)) from error
            raise

    @property
    def has_several(self) -> bool:
        """Whether some row marks or lists several labels."""
        return any(len(entry.texts) > 1 for entry in self.entries)

    @property
    def label_option(self) -> str | None:
        """A `label=` that names the columns that were found by their names."""
        return "+".join(self._table.header[at] for at in self._table.named) or None

    @property
    def may_omit_columns(self) -> bool:
        return self._table.may_omit_columns

    def column(self) -> Column:
        """The entries' answers, for a kind of answer to encode."""
        table = self._table
        has_lists = any(table.list_in(cells) is not None for _, cells in table.rows)
        is_listed = has_lists or bool(table.flags)
        return Column(
            [Cell(entry.texts, entry.file, entry.where) for entry in self.entries],
            name=table.cell(table.header, table.label),
            flags=table.flag_names,
            is_listed=is_listed,
            is_whole=is_listed or bool(table.from_label_studio),
            delimiter=table.delimiter,
        )

    def read(self, *, keeps_empty: bool) -> None:
        """Makes the `entries`. With `keeps_empty`, images that were given no label are some."""
        table, top, source, hint = self._table, self._top, self._source, self._hint
        self.notes = Records()
        path, part, root = self.path, self.part, Path(source.root or self.path.parent)
        if source.group and table.group < 0 and part == TRAIN:
            raise DvnError(
                f'group= must be a column of "{path}", which has {some(table.header, 20)}; '
                f'got "{source.group}"'
            )
        rows = list(self._labelled(table, root, keeps_empty))
        if self._unchecked and not rows:
            raise DvnError(f'"{path}" has only {UNCHECKED}. {HOW_TO_CHECK}')
        if not rows:
            raise NoLabels(f'a label table must hold labelled images; found none in "{path}"')
        self._check_overlong(table, [(line, cells) for line, cells, _ in rows])
        parts = [self._part(table, line, cells) for line, cells, _ in rows]
        references = [
            ImageReference(cells[table.file], "".join(texts[:1]), own if table.split >= 0 else hint)
            for (_, cells, texts), own in zip(rows, parts, strict=True)
        ]
        self.filter = FileFilter.of(source, root) if source.root else top.filter
        written = [as_written(root, row.cell, self.filter) for row in references]
        if source.root or (root != top.path and any(map(os.path.isfile, written))):
            top = Folder(root)
        files = find_images(references, written, top.unfiltered, path, self.filter)
        self.entries = [
            Entry(a, own, texts, source.group and table.cell(cells, table.group), b, table.where(n))
            for (n, cells, texts), own, a, b in zip(rows, parts, written, files, strict=True)
        ]
        if self.filter:
            self.notes.filtered_out = [file for file in files if not self.filter.keeps(file)]
            self.entries = [entry for entry in self.entries if self.filter.keeps(entry.file)]
        moved = sorted({str(Path(b).parent) for a, b in zip(written, files, strict=True) if a != b})
        facts = [
            f"a column for each of {len(table.flags)} {'labels' if keeps_empty else 'classes'}"
            if table.flags
            else f'labels from "{table.header[table.label]}"',
            *([f'parts from "{table.header[table.split]}"'] if table.split >= 0 else []),
            *([f"images found in {some(moved, 3)}"] if moved else []),
        ]
        self.description = f'"{path}" ({", ".join(filter(None, [table.encoding, *facts]))})'
        if self._unchecked:
            self.notes.warnings.append(f'"{path}" has {UNCHECKED}. {HOW_TO_CHECK}')
        if table.encoding and not (source.encoding or table.encoding.startswith("utf")):
            self.notes.warnings.append(
                f'"{path}" is not UTF-8, so it is read as {table.encoding}. If names look wrong, '
                "give its encoding, such as ,encoding=windows-1251."
            )

    def _labelled(
        self, table: Table, root: Path, keeps_empty: bool
    ) -> Iterator[tuple[int | str, list[str], tuple[str, ...]]]:
        # A part in which no row has a label, such as a competition's test images, is unlabelled.
        parts = {entry.part for entry in self.entries} if keeps_empty else set()
        # Where paths have extensions, a line such as "Checked by Ann" names no image.
        paths = (table.cell(cells, table.file) for _, cells in table.rows)
        image = IMAGE_SUFFIX if parts and any(re.search(IMAGE_SUFFIX, p) for p in paths) else "."

        def has_none(cells: list[str], file: str) -> bool:
            part = PARTS.get(table.cell(cells, table.split).lower(), self.part)
            return part in parts and bool(re.search(image, file)) and not table.was_skipped(cells)

        for line, cells in table.rows:
            file, where = table.cell(cells, table.file), table.where(line)
            if cells[0].startswith("#") and not os.path.isfile(as_written(root, file)):  # noqa: PTH113
                self.notes.leave_out("comments", [where])
            elif line in self._unchecked:
                self.notes.leave_out(UNCHECKED, [where])
            elif not (labels := table.labels_of(line, cells)) and not has_none(cells, file):
                self.notes.leave_out("rows with no label", [where])
            elif len(labels) > 1 and self.is_kind_stated and not self.kind.may_be_empty:
                raise DvnError(
                    f"with target={self.kind.name}, an image has one label; {where} has "
                    f"{some(labels)}. Keep one, or train a task with ,target=labels"
                )
            elif not file:
                raise DvnError(
                    f"a labelled row needs a path; {where} has none: {some(cells)}. "
                    "Fill it in, or remove the row"
                )
            else:
                yield line, cells, labels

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
        if self.kind is not ONE_CLASS and not table.flags:
            self._refuse_shifted(table, rows, width)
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

    def _refuse_shifted(self, table: Table, rows: list[Row], width: int) -> None:
        """An answer that may hold the delimiter itself could be cut there and still look sound."""
        usual = max(len(table.header), min(len(cells) for _, cells in rows))
        for line, cells in rows:
            if any(cells[width:]) or (len(cells) > usual and any(cells[table.label + 1 :])):
                raise DvnError(
                    f"a row may have {width} cells, as the header has; {table.where(line)} has "
                    f"{some(cells)}. Put quotation marks around a value that holds the delimiter"
                )
