"""A table, and which of its columns give the path, the label, the part and the group."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from dvn_tf.data.answers import KINDS, ONE_CLASS
from dvn_tf.data.listing import PARTS, class_name
from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_cells import FLAG, ON, are_flags, listed_in
from dvn_tf.data.readers.table_json import json_rows
from dvn_tf.data.readers.table_lists import aligned_rows, listed_rows
from dvn_tf.data.readers.table_text import (
    IMAGE_SUFFIX,
    Row,
    delimited_rows,
    find_header,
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
_UNLABELLED = "Unlabeled"  # Roboflow's column for the images that have no label


class Table:
    """The rows of a file of any table format. A column's position is -1 where there is none."""

    def __init__(self, path: Path, source: Source, known: tuple[str, ...]) -> None:
        self.path, self._source = path, source
        self.kind = KINDS[source.target or ONE_CLASS.name]
        # A trained task's names may be those of its one column, or of its columns of 0 and 1.
        are_columns = len(known) == 1 or (self.kind.reads_flags and self.kind is not ONE_CLASS)
        self._known = known if are_columns and not source.label else ()
        self.delimiter = ""
        # A workbook or a JSON map is often a second copy of the labels; see `Tables`.
        self._unit, self.encoding, self.is_secondary = "line", "", False
        rows = self._read()
        self.header = rows[0][1] if rows else []
        self.rows = [row for row in rows if row[1] != self.header]
        self.from_label_studio = {"annotator", "annotation_id"} & set(self.header)
        self.file = self._path_column()
        self.split = self._split_column()
        self.group = self._one("group", self._find("group", self.header), required=False)
        self.named = self._named_columns(self.header)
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
        start, self.delimiter = find_header(text, self._score)
        delimited = delimited_rows(text, path, start, self.delimiter)
        first = list(itertools.islice(delimited, 1))
        score = self._score(first[0][1]) if first else 0
        if score < 2 and (rows := self._undelimited(text, score)):
            self.delimiter = " "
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

    @property
    def flag_names(self) -> tuple[str, ...]:
        """The labels that the columns of 0 and 1 stand for."""
        names = (class_name(self.header[at]) for at in self.flags)
        return tuple(name for name in names if name != _UNLABELLED)

    def labels_of(self, line: int | str, cells: list[str]) -> tuple[str, ...]:
        """The texts of a row's answer: its marked columns, the items of its list, or its cell."""
        if self.flags:
            marks = [(self.header[at], self.cell(cells, at)) for at in self.flags]
            if odd := [mark for _, mark in marks if mark and not FLAG.fullmatch(mark)]:
                raise DvnError(
                    f"a class's column must hold 0 or 1; {self.where(line)} has {some(odd)}. "
                    "Correct it, or name the columns of labels with ,label=NAME or ,label=A+B+C"
                )
            names = [name for name, mark in marks if ON.fullmatch(mark) and name != _UNLABELLED]
        else:
            listed = self.list_in(cells)
            names = [self.cell(cells, self.label)] if listed is None else listed
            if len(set(names)) < len(names) and all(FLAG.fullmatch(n.strip()) for n in names):
                raise DvnError(
                    f"a list must hold the names of labels; {self.where(line)} has {some(names)}. "
                    "Write the names, or give each label a column of 0 and 1"
                )
        return tuple(dict.fromkeys(name for name in map(class_name, names) if name))

    def list_in(self, cells: list[str]) -> list[str] | None:
        """The items of a row's label, if it is written as a list."""
        return listed_in(self.cell(cells, self.label), unquoted=self.kind.may_be_empty)

    def was_skipped(self, cells: list[str]) -> bool:
        """Whether a row that names no label was never labelled, rather than found to have none."""
        if self.from_label_studio:
            columns = [at for at, name in enumerate(self.header) if name in self.from_label_studio]
            return not any(self.cell(cells, at) for at in columns)
        return self._writes_zeros and not any(self.cell(cells, at) for at in self.flags)

    @functools.cached_property
    def _writes_zeros(self) -> bool:
        return any(not ON.fullmatch(value) for at in self.flags for value in self._values(at))

    def _values(self, at: int) -> list[str]:
        return [value for _, cells in self.rows if (value := self.cell(cells, at))]

    def _path_column(self) -> int:
        found = self._find("path_column", self.header)
        if not self._source.path_column and (not found or self.from_label_studio):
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

    def _named_columns(self, header: list[str]) -> list[int]:
        """The columns, among those that `label=A+B+C` or a trained task names, that are here."""
        found = (self.find_name(name, header) for name in self._names_sought(header))
        return [at for columns in found for at in columns]

    def _names_sought(self, header: list[str]) -> Sequence[str]:
        given = self._source.label or ""
        if "+" in given and given.casefold() not in map(str.casefold, header):
            return [name.strip() for name in given.split("+")]
        return self._known

    def _label_columns(self) -> tuple[int, list[int]]:
        """The column of labels, or else a column of 0 and 1 for each class."""
        sought = self._names_sought(self.header)
        if self.named or (sought and (self._source.label or not self.kind.reads_flags)):
            return self._checked_names(sought)
        found, given = self._find("label", self.header), self._source.label
        rest = [at for at, name in enumerate(self.header) if name]
        rest = [at for at in rest if at not in (self.file, self.split, self.group)]
        if given is None and self.from_label_studio:
            rest = [at for at in rest if not re.fullmatch(_LABEL_STUDIO, _key(self.header[at]))]
            found = found or (rest if len(rest) == 1 else [])
        elif given is None and not self.kind.reads_flags:
            found = found or (rest if len(rest) == 1 else [])
        elif given is None and all(map(self._holds_flags, found)):
            flags = list(filter(self._holds_flags, rest))
            # Beside one-hot columns of digits, a column of yes and no is a remark.
            digits = [at for at in flags if self._values(at)[0].lower() not in ("yes", "no")]
            flags = digits if len(digits) > 1 and self._marks(digits) == {1} else flags
            # A class may itself be called "Y" or "tag".
            if len(flags) > 2 and self._marks(flags) == {1} if found else len(flags) > 1:
                return -1, flags
        elif self.kind.may_be_empty and len(found) == 1 and self._holds_flags(found[0]):
            return -1, found
        return self._one("label", found), []

    def _checked_names(self, sought: Sequence[str]) -> tuple[int, list[int]]:
        missing = [name for name in sought if not self.find_name(name, self.header)]
        if missing and (self._source.label or not self.may_omit_columns):
            raise (DvnError if self.named else NoLabels)(
                f'a label table must have the columns {some(sought, 20)}; "{self.path}" lacks '
                f"{some(missing)}, and has {some(self.header, 20)}. Correct their names, "
                "or choose others with ,label="
            )
        if len(set(self.named)) != len(sought) - len(missing) or len(self.named) > len(sought):
            raise DvnError(
                f'each of {some(sought, 20)} must name one column of its own; "{self.path}" has '
                f"{some(self.header, 20)}. Rename or remove those that repeat"
            )
        if not self.kind.reads_flags:
            return self._one("label", self.named), []
        for name, at in zip([n for n in sought if n not in missing], self.named, strict=True):
            self.header[at] = name if self._known else self.header[at]
        return -1, self.named

    @property
    def may_omit_columns(self) -> bool:
        """Whether this is Roboflow's table, in which a label that a part lacks has no column."""
        return self.path.name == "_classes.csv"

    def _holds_flags(self, at: int) -> bool:
        return are_flags(self._values(at))

    def _marks(self, flags: list[int]) -> set[int]:
        """How many of these columns the rows mark."""
        return {sum(bool(ON.fullmatch(self.cell(c, at))) for at in flags) for _, c in self.rows}

    def _score(self, cells: list[str]) -> int:
        """How many of the columns that we need a row names. A header names no image."""
        if any(re.search(f"{IMAGE_SUFFIX}$", cell) for cell in cells):
            return 0
        found = {option for option in _USUAL if self._find(option, cells)}
        return len(found | ({"label"} if self._named_columns(cells) else set()))

    def _find(self, option: str, header: list[str]) -> list[int]:
        """The columns that could be the one that an option stands for."""
        given = getattr(self._source, option)
        if given is not None:
            return self.find_name(given, header)
        keys = list(map(_key, header))
        for pattern in _USUAL[option]:
            if found := [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]:
                return found
        return []

    @staticmethod
    def find_name(name: str, header: list[str]) -> list[int]:
        """The columns of that name, or else those that differ only in case and punctuation."""
        exact = [at for at, each in enumerate(header) if each == name]
        return exact or [at for at, each in enumerate(header) if _key(each) == _key(name)]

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


@functools.lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", class_name(name).casefold())
