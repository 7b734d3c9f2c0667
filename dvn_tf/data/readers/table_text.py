"""A table's text as spreadsheets save it: any usual encoding and delimiter, under any title."""

import codecs
import contextlib
import csv
import io
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from dvn_tf.errors import DvnError

_log = logging.getLogger(__name__)
Row = tuple[int, list[str]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEADER_WITHIN = 50
_MAX_BYTES = 2 * 10**9


def read_rows(path: Path, score: Callable[[list[str]], int]) -> Iterator[Row]:
    """(line number, trimmed cells) from the header on: the early row with the best `score`."""
    text = _decode(path)
    best = (-1, False, 0, ",")
    for delimiter in ",;\t|":
        head = io.StringIO(text[: 2**16], newline=None)
        for number, line in enumerate(itertools.islice(head, _HEADER_WITHIN)):
            cells = [_trim(cell) for cell in next(_reader([line], delimiter, strict=False), [])]
            if any(cells):
                best = max(best, (score(cells), sum(map(bool, cells)) > 1, -number, delimiter))
    start, delimiter = -best[2], best[3]
    lines = itertools.islice(io.StringIO(text, newline=None), start, None)
    reader, line_number = _reader(lines, delimiter, strict=False), start + 1
    try:
        for raw in reader:
            if any(cells := [_trim(cell) for cell in raw]):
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


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _trim(cell: str) -> str:
    cell = cell.replace("\ufeff", "").replace("\u200b", "").strip()
    # How a spreadsheet is made to keep 007 as text.
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    encodings = [name for mark, name in _MARKS.items() if head.startswith(mark)][:1]
    if not encodings and head.count(0) > len(head) // 8:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    if path.stat().st_size <= _MAX_BYTES:
        content = path.read_bytes()
        with contextlib.suppress(UnicodeError):
            text = content.decode(encodings[0]) if encodings else _decode_bytewise(content, path)
            if "\0" not in (text := text.rstrip("\0\x1a")):
                return text
    raise DvnError(
        "a label table must be text in UTF-8, UTF-16 or Windows-1252, of at most 2 GB and without "
        f'NUL bytes; "{path}" is not, nor is it a zip or tar archive. Save a table as "CSV UTF-8"'
    )


def _decode_bytewise(content: bytes, path: Path) -> str:
    """UTF-8, or else line by line, since rows may have been added by another program."""
    with contextlib.suppress(UnicodeError):
        return content.decode("utf-8-sig")
    lines = []
    for line in content.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8-sig"))
        except UnicodeError:
            lines.append(line.decode("cp1252"))
    _log.info('"%s" is not all UTF-8, so the rest is read as Windows-1252.', path)
    return "".join(lines)
