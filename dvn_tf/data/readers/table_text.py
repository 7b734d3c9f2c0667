"""A table's rows, from CSV as spreadsheets save it."""

import codecs
import csv
import io
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from dvn_tf.data.readers.records import NoLabels
from dvn_tf.errors import DvnError

_log = logging.getLogger(__name__)
Row = tuple[int | str, list[str]]  # where a row is, and its cells
HeaderScore = Callable[[list[str]], int]  # how many of the columns that we need a row names
IMAGE_SUFFIX = r"\.(?i:jpe?g|jfif|png|webp|bmp|gif|tiff?|hei[cf]|avif|p[pg]m|jp2)"
HEADER_WITHIN = 50
_MAX_BYTES = 2 * 10**9


def read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """A file's text and encoding."""
    if path.stat().st_size > _MAX_BYTES:
        raise NoLabels(f'a label table may have 2 GB; "{path}" has more, and is no archive')
    content = path.read_bytes()
    # In an archive, encoding= may be meant for the files' names, beside a table in Unicode.
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or _is_utf8(content):
        encoding = encoding if encoding and encoding.startswith("utf") else None
    usual = [] if b"\0" in content[:99] else ["utf-8", "windows-1252"]
    found = UnicodeDammit(content, [encoding] if encoding else [], user_encodings=usual)
    text, used = (found.unicode_markup or "").rstrip("\0\x1a"), found.original_encoding or "utf-8"
    mixed = not encoding and used == "windows-1252" and re.search(rb"\xc3[\x80-\xbf]", content)
    if "\0" in text or mixed or (content and encoding not in (None, used)):
        raise DvnError(
            f'a label table must be text in {encoding or "one encoding"}; "{path}" is not, nor is '
            'it an archive. Save it as "CSV UTF-8", or name its encoding with ,encoding='
        )
    return text, used


def _is_utf8(content: bytes) -> bool:
    return not content.isascii() and content.decode(errors="ignore").encode() == content


def find_header(text: str, score: HeaderScore) -> tuple[int, str]:
    """The lines before the header, which is the early row with the best `score`; its delimiter."""
    best = (-1, False, 0, ",")
    head = text[: 2**16]
    for delimiter in ",;\t|":
        for number, line in enumerate(itertools.islice(io.StringIO(head, None), HEADER_WITHIN)):
            cells = split_line(line, delimiter)
            if any(cells):
                best = max(best, (score(cells), sum(map(bool, cells)) > 1, -number, delimiter))
    return -best[2], best[3]


def delimited_rows(text: str, path: Path, start: int, delimiter: str) -> Iterator[Row]:
    """(line number, trimmed cells), after the first `start` lines."""
    lines = itertools.islice(io.StringIO(text, newline=None), start, None)
    reader, line_number = _reader(lines, delimiter, strict=False), start + 1
    try:
        for raw in reader:
            if any(cells := [trim(cell) for cell in raw]):
                if any(cell.count("\n") and delimiter in cell.partition("\n")[2] for cell in cells):
                    _require_closed_quotes(text, line_number, delimiter)
                    _warn_of_swallowed_rows(raw, delimiter, f'line {line_number} of "{path}"')
                yield line_number, cells
            line_number = start + reader.line_num + 1
    except csv.Error as error:
        raise DvnError(
            f'cannot read line {line_number} of "{path}": {error}. Check its quotation marks'
        ) from error


def _require_closed_quotes(text: str, line_number: int, delimiter: str) -> None:
    """A cell of several lines is either meant, or an open quote that has swallowed rows."""
    lines = itertools.islice(io.StringIO(text, newline=None), line_number - 1, None)
    next(_reader(lines, delimiter, strict=True))


def _warn_of_swallowed_rows(cells: list[str], delimiter: str, where: str) -> None:
    """Two stray quotation marks, such as ditto marks, make one cell of the rows between them."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    if count := sum(line.count(delimiter) >= max(len(cells) - 1, 1) for line in inner):
        _log.warning(
            "The quoted cell at %s holds %d lines that look like rows, and are left out. "
            "If they are rows, remove the quotation marks around them.",
            *(where, count),
        )


def split_line(line: str, delimiter: str) -> list[str]:
    return [trim(cell) for cell in next(_reader([line[: 2**16]], delimiter, strict=False), [])]


def without_padding(rows: list[Row]) -> list[Row]:
    """The rows without their empty cells, if runs of tabs line the columns up."""
    filled: list[Row] = [(line, list(filter(None, cells))) for line, cells in rows]
    is_ragged = len({len(cells) for _, cells in rows}) > 1
    return filled if is_ragged and len({len(cells) for _, cells in filled}) == 1 else rows


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def trim(cell: str) -> str:
    cell = cell.replace("\ufeff", "").replace("\u200b", "").strip()
    # How a spreadsheet is made to keep 007 as text.
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell
