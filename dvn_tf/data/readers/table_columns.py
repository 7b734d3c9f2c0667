"""A table, and which of its columns give the path, the label, the part and the group."""

import ast
import contextlib
import re
from pathlib import Path

from dvn_tf.data.listing import PARTS, class_name
from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_json import json_rows
from dvn_tf.data.readers.table_text import IMAGE_SUFFIX, delimited_rows, listed_rows, read_text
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
        text, self.encoding = read_text(path, source.encoding)
        is_json = path.suffix.lower() in (".json", ".jsonl", ".ndjson")
        self._unit = "item" if is_json else "line"
        rows = json_rows(text, path) if is_json else delimited_rows(text, path, self._score)
        self.header = next(rows, (0, []))[1]
        if not (is_json or source.label or source.path_column or self._score(self.header)):
            listed = listed_rows(text, path)
            if first := next(listed, None):
                self.header, rows = first[1], listed
        self.rows = [row for row in rows if row[1] != self.header]
        self._from_label_studio = {"annotator", "annotation_id"} & set(self.header)
        self.file = self._path_column()
        self.split = self._split_column()
        self.group = self._one("group", self._find("group", self.header), required=False)
        self.label, self.flags = self._label_columns()

    def where(self, line: int) -> str:
        return f"{self._unit} {line} of {self.path}"

    @staticmethod
    def cell(cells: list[str], at: int) -> str:
        return cells[at] if 0 <= at < len(cells) else ""

    def labels_of(self, line: int, cells: list[str]) -> list[str]:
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
