"""Finds the tables in a folder, and the part that each labels."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from dvn_tf.data.listing import TRAIN
from dvn_tf.data.readers.names import IMAGES, SHARD, part_in, part_of
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.table_joining import from_tables
from dvn_tf.data.readers.table_lists import UnclearColumns
from dvn_tf.data.readers.table_workbook import OTHER_SPREADSHEETS, WORKBOOKS
from dvn_tf.data.readers.tables import Labels
from dvn_tf.data.readers.tree import COPY, TEXT, Folder
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

SHEETS = (".csv", ".tsv")
_BOOKS = (*WORKBOOKS, *OTHER_SPREADSHEETS)
_TABLE = re.compile(r"(?i)\.([ct]sv|jsonl|xls[xmb]?|ods|numbers)$")
_LABEL_JSON = r"(?i)(annot|label).*\.json$"
_MOST_TABLES = 30  # More text files of a kind in one folder are one for each image.


class Tables:
    """A folder's tables: those that label each part, and why each other one does not."""

    def __init__(self, chain: list[Folder], source: Source, known: tuple[str, ...]) -> None:
        self._top, self._paths = chain[0], list(dict.fromkeys(p for f in chain for p in _texts(f)))
        self.faults: dict[Path, DvnError] = {}
        read: dict[int | None, list[Labels]] = {}
        for path in self._paths:
            names = [path.stem, *path.relative_to(self._top.path).parts[-2::-1]]
            part = next((p for name in names if (p := part_in(name)[0]) is not None), None)
            try:
                if not re.search("(?i)submission|sample.?sub", path.stem):
                    table = Labels(path, self._top, source, known, part or TRAIN, part or TRAIN)
                    labels = {text for entry in table.entries for text in entry.texts}
                    if labels and (part in (None, TRAIN) or labels != {"-1"}):
                        read.setdefault(part, []).append(table)
            except DvnError as error:
                is_table = _TABLE.search(path.name) or re.search(_LABEL_JSON, path.name)
                if is_table or isinstance(error, UnclearColumns) or not isinstance(error, NoLabels):
                    self.faults[path] = error
        # Text tables come first, since a workbook beside one is usually what it was saved from.
        if any(not t.is_secondary for part in (None, TRAIN) for t in read.get(part, [])):
            read = {
                part: [t for t in tables if not t.is_secondary] for part, tables in read.items()
            }
            read = {part: tables for part, tables in read.items() if tables}
            self.faults = {p: f for p, f in self.faults.items() if p.suffix.lower() not in _BOOKS}
        if None in read:
            read.setdefault(TRAIN, read.pop(None))
        self.chosen = [table for part in read for table in _preferred(read[part])]

    def unused(self, used: list[Labels]) -> list[str]:
        """The other files that seem to hold labels or a split."""
        return [
            path.name
            for path in self._paths
            if path not in [table.path for table in used]
            and (
                _TABLE.search(path.name) or re.search(f"{_LABEL_JSON}|train|test|split", path.name)
            )
        ]

    def records(self) -> Records:
        """Those of the chosen tables. A fault in a table that has labels is never passed over."""
        parts = {table.part for table in self.chosen}
        for path, fault in sorted(self.faults.items(), key=lambda f: isinstance(f[1], NoLabels)):
            part = part_in(str(path.relative_to(self._top.path)))[0]
            is_needed = (part or TRAIN) not in parts
            if is_needed and (not isinstance(fault, NoLabels) or TRAIN not in parts):
                raise fault
        for part in parts:
            paths = [table.path for table in self.chosen if table.part == part]
            if len({re.sub(r"(?<!fold)\d", "", path.stem.lower()) for path in paths}) > 1:
                raise DvnError(
                    f'a part has one label table; "{self._top.path}" has '
                    f"{some(path.name for path in paths)}. Give one of them as the source"
                )
        records = from_tables(self.chosen)
        if len(parts) == 1 and set(records.parts) == parts:  # A lone test.csv is a whole source.
            records.parts = [TRAIN] * len(records.parts)
        records.leave_out("tables that give no part its labels", self.unused(self.chosen))
        records.leave_out_the_rest("images that no table labels", self._top.images(strict=False))
        return records


def _texts(folder: Folder, depth: int = 0) -> Iterator[Path]:
    """The text files in a folder, in its subfolders, and further down in parts and shards."""
    files = [file for file in folder.files if file.lower().endswith((*TEXT[:-1], *_BOOKS))]
    counts = Counter(os.path.splitext(file)[1] for file in files)  # noqa: PTH122
    yield from (path for path in map(Path, files) if counts[path.suffix] <= _MOST_TABLES)
    is_part = part_in(folder.name)[0] is not None
    if not depth or is_part or IMAGES.fullmatch(folder.name) or SHARD.fullmatch(folder.name):
        for sub in folder.folders:
            if folder.ignored.get(sub) != COPY and os.access(sub.path, os.R_OK):
                yield from _texts(sub, depth + 1)


def _preferred(tables: list[Labels]) -> list[Labels]:
    """Of one part's tables the outermost, and of those train.txt rather than trainval.txt.

    A table that gives the kind of answer that was asked for, by default one class, comes first.
    """
    ranks = [
        (
            t.has_several != t.kind.may_be_empty,
            t.is_secondary,
            len(t.path.parts),
            part_of(t.path.stem) is None,
        )
        for t in tables
    ]
    return [table for table, rank in zip(tables, ranks, strict=True) if rank == min(ranks)]
