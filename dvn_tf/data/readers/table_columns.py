"""A table, and which of its columns give the path, the label, the part and the group."""

import ast
import contextlib
import dataclasses
import itertools
import re
from pathlib import Path

from dvn_tf.data.listing import PARTS, class_name
from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_json import json_rows
from dvn_tf.data.readers.table_lists import aligned_rows, listed_rows
from dvn_tf.data.readers.table_text import (
    IMAGE_SUFFIX,
    Row,
    delimited_rows,
    read_text,
    without_padding,
)
from dvn_tf.data.readers.table_workbook import OTHER_SPREADSHEETS, WORKBOOKS, workbook_rows
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

# For each option, patterns of the column's usual names. An earlier pattern wins over a later.
_USUAL = {
    "path_column": (
        "(image|img|file|photo|picture|relative|rel)?(file)?paths?",
        "(image|img|photo|picture)?file(name)?s?|(image|img|photo|picture)(name|s)?|fname",
        "(image|img|file)?id|name",
        "idcode|isicid|(image|img)?ur[il]",
    ),
    "label": (
        "(label|class|category|target)(name)?|labels|classes|classlabel",
        "(label|class|category)(id|index|idx)|species|breed|tag|y",
        "choices?",
    ),
    "split_column": ("split|subset|set|partition|usage|phase", "dataset"),
    "group": (),
}
_LABEL_STUDIO = "annotationid|annotator|createdat|updatedat|id|leadtime|agreement|"
_ON = re.compile(r"(?i)1([.,]0*)?(e\+?0+)?|true")
_FLAG = re.compile(r"(?i)[01]([.,]0*)?(e\+?0+)?|true|false")


class Table:
    """The rows of a file of any table format. A column's position is -1 where there is none."""

    def __init__(self, path: Path, source: Source) -> None:
        self.path, self._source = path, source
        # A workbook or a JSON map is often a second copy of the labels; see `Tables`.
        self._unit, self.encoding, self.is_secondary = "line", "", False
        rows = self._read()
        self.header = rows[0][1] if rows else []
        self.rows = [row for row in rows if row[1] != self.header]
        self._from_label_studio = {"annotator", "annotation_id"} & set(self.header)
        self.file = self._path_column()
        self.split = self._split_column()
        self.group = self._one("group", self._find("group", self.header), required=False)
        self.label, self.flags = self._label_columns()

    def _read(self) -> list[Row]:
        """The header, and then the rows."""
        path, suffix = self.path, self.path.suffix.lower()
        if suffix in OTHER_SPREADSHEETS:
            raise NoLabels(f'a workbook must be .xlsx; got "{path}". Save it as .xlsx or as CSV')
        if suffix in WORKBOOKS:
            self._unit, self.is_secondary = "row", True
            return self._as_list(workbook_rows(path, self._score, self._source.label))
        text, self.encoding = read_text(path, self._source.encoding)
        if suffix in (".json", ".jsonl", ".ndjson"):
            rows, is_list = json_rows(text, path, self._score)
            self._unit, self.is_secondary = "item", not is_list
            return rows
        delimited = delimited_rows(text, path, self._score)
        first = list(itertools.islice(delimited, 1))
        score = self._score(first[0][1]) if first else 0
        if score < 2 and (rows := self._undelimited(text, score)):
            return rows
        rows = [*first, *delimited]
        return without_padding(rows) if "\t\t" in text else rows

    def _undelimited(self, text: str, score: int) -> list[Row]:
        """The rows of aligned columns or of a list file, unless delimiters give a better header."""
        label = self._source.label
        is_list = not (score or self._source.path_column)
        is_list = is_list and (label in (None, "label") or str(label).isdecimal())
        aligned = aligned_rows(text, self.path, self._score, is_list=is_list)
        if aligned and self._score(aligned[0][1]) <= score:
            aligned = []
        if is_list and (not aligned or len(aligned[0][1]) == 2 or str(label).isdecimal()):
            return self._as_list(list(listed_rows(text, self.path, label))) or aligned
        return aligned

    def _as_list(self, rows: list[Row]) -> list[Row]:
        """Notes that a list's header is ours, since `label=` has already chosen its column."""
        if rows and rows[0][0] == 0 and str(self._source.label).isdecimal():
            self._source = dataclasses.replace(self._source, label=None)
        return rows

    def where(self, line: int | str) -> str:
        return f"{self._unit} {line} of {self.path}"

    @staticmethod
    def cell(cells: list[str], at: int) -> str:
        return cells[at] if 0 <= at < len(cells) else ""

    def labels_of(self, line: int | str, cells: list[str]) -> list[str]:
        """The classes that a row names: none, one, or several."""
        if self.flags:
            marks = {self.header[at]: self.cell(cells, at) for at in self.flags}
            if odd := [mark for mark in marks.values() if mark and not _FLAG.fullmatch(mark)]:
                raise DvnError(
                    f"a class's column must hold 0 or 1; {self.where(line)} has {some(odd)}. "
                    "Correct it, or name a column of labels with ,label=NAME"
                )
            names = [n for n, mark in marks.items() if _ON.fullmatch(mark) and n != "Unlabeled"]
        else:
            names = [self.cell(cells, self.label)]
            if re.match(r"""\[["'\]]|\{"choices":""", names[0]):
                with contextlib.suppress(ValueError, SyntaxError):
                    value = ast.literal_eval(names[0])
                    names = list(map(str, value["choices"] if isinstance(value, dict) else value))
        return [name for name in map(class_name, names) if name]

    def _values(self, at: int) -> list[str]:
        return [value for _, cells in self.rows if (value := self.cell(cells, at))]

    def _path_column(self) -> int:
        found = self._find("path_column", self.header)
        if not self._source.path_column and (not found or self._from_label_studio):
            firsts = enumerate(self.rows[0][1][: len(self.header)] if self.rows else [])
            named = [at for at, cell in firsts if re.search(f"{IMAGE_SUFFIX}$", cell)]
            is_header = not any(re.search(IMAGE_SUFFIX, name) for name in self.header)
            found = named if len(named) == 1 and is_header else found
        return self._one("path_column", found)

    def _split_column(self) -> int:
        """A column such as `usage` or `set` is the split only if it mostly names parts."""
        found, given = self._find("split_column", self.header), self._source.split_column
        for at in list(found) if given is None else []:
            values = [value.lower() for value in self._values(at)]
            is_split = 2 * sum(value in PARTS for value in values) > len(values)
            if not is_split and _key(self.header[at]) not in ("split", "partition"):
                found.remove(at)
        return self._one("split_column", found, required=given not in (None, "none"))

    def _label_columns(self) -> tuple[int, list[int]]:
        """The column of labels, or else a column of 0 and 1 for each class."""
        found = self._find("label", self.header)
        rest = [at for at, name in enumerate(self.header) if name]
        rest = [at for at in rest if at not in (self.file, self.split, self.group)]
        if self._source.label is None and self._from_label_studio:
            rest = [at for at in rest if not re.fullmatch(_LABEL_STUDIO, _key(self.header[at]))]
            found = found or (rest if len(rest) == 1 else [])
        elif self._source.label is None and all(map(self._holds_flags, found)):
            flags = list(filter(self._holds_flags, rest))
            counts = (
                sum(bool(_ON.fullmatch(self.cell(c, at))) for at in flags) for _, c in self.rows
            )
            # A class may itself be called "Y" or "tag".
            if len(flags) > 2 and set(counts) == {1} if found else len(flags) > 1:
                return -1, flags
        return self._one("label", found), []

    def _holds_flags(self, at: int) -> bool:
        values = self._values(at)
        return sum(bool(_FLAG.fullmatch(value)) for value in values) > 0.7 * len(values)

    def _score(self, cells: list[str]) -> int:
        """How many of the columns that we need a row names. A header names no image."""
        if any(re.search(f"{IMAGE_SUFFIX}$", cell) for cell in cells):
            return 0
        return sum(bool(self._find(option, cells)) for option in _USUAL)

    def _find(self, option: str, header: list[str]) -> list[int]:
        """The columns that could be the one that an option stands for."""
        given = getattr(self._source, option)
        if given in header:
            return [at for at, name in enumerate(header) if name == given]
        keys = list(map(_key, header))
        for pattern in _USUAL[option] if given is None else [re.escape(_key(given))]:
            if found := [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]:
                return found
        return []

    def _one(self, option: str, found: list[int], *, required: bool = True) -> int:
        role = option.removesuffix("_column")
        if len(found) > 1:
            raise DvnError(
                f'a label table must have one {role} column; "{self.path}" has '
                f"{some(self.header[at] for at in found)}. Choose one with ,{option}=NAME"
            )
        if required and not found:
            raise NoLabels(
                f"a label table must have a header row with a {role} column, "
                f'"{getattr(self._source, option) or role}"; "{self.path}" starts with '
                f"{some(self.header, 20)}. Add a header, or name the column with ,{option}=NAME"
            )
        return found[0] if found else -1


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", class_name(name).casefold())
