"""A table's rows, from text without delimiters: a list file, or columns lined up with spaces."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from dvn_tf.data.listing import PARTS
from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_text import (
    HEADER_WITHIN,
    IMAGE_SUFFIX,
    HeaderScore,
    Row,
    split_line,
    trim,
)
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_LISTED = re.compile(rf'"?([^,;\t|]+?{IMAGE_SUFFIX})"?(?:([\s,;|]+)(.*?)[\s,;|]*)?')
_NUMBER = re.compile(r"-?[\d.]+")


class UnclearColumns(NoLabels):
    """Text that labels images, in columns that cannot be told apart or chosen without help."""


def listed_rows(text: str, path: Path, column: str | None) -> Iterator[Row]:
    """A header, and the lines "PATH LABEL" of a list file. Nothing for any other text.

    `column` is a label column's number, from 1, or "label" for all that follows the path.
    """
    lines = [(n, line) for n, line in _lines(text) if line.strip(",;|\t ") and line[0] != "#"]
    head = [_LISTED.fullmatch(line) for _, line in lines[:HEADER_WITHIN]]
    labelled = [found for found in head if found and found[3] and not _is_path(found[3])]
    if not labelled or 2 * len(labelled) < len(head):
        return
    lines = list(itertools.dropwhile(lambda row: not _LISTED.fullmatch(row[1]), lines))
    matches = [_LISTED.fullmatch(line) for _, line in lines]
    by_spaces = column != "label" and _has_word_columns([m for m in matches if m and m[3]], column)
    cells = [_label_cells(found, by_spaces) if found else [] for found in matches]
    width = Counter(len(labels) for labels in cells if labels).most_common(1)[0][0]
    whole = [labels for labels in cells if len(labels) == width]
    split = [at for at in range(width) if width > 1 and _is_split({row[at] for row in whole})][:1]
    others = [at for at in range(width) if at not in split]
    used = [others[_chosen_column(column, [whole[0][at] for at in others], path)], *split]
    yield 0, ["path", "label", "split"][: 1 + len(used)]
    for (number, line), found, labels in zip(lines, matches, cells, strict=True):
        is_odd = any(_is_path(label) or re.search(r"\s#", label) for label in labels)
        if not found or is_odd or len(labels) not in (0, width):
            expected = "one label" if width == 1 else f"{width} labels"
            raise DvnError(
                f'each line of a list must be an image and {expected}; line {number} of "{path}" '
                f'is "{line}". Correct it, or use a CSV table with a header'
            )
        yield number, [found[1].strip(), *(labels[at] for at in used if labels)]


def _is_split(values: set[str]) -> bool:
    return len(values) > 1 and all(value.lower() in PARTS for value in values)


def _chosen_column(column: str | None, example: list[str], path: Path) -> int:
    if column in (None, "label") and len(example) == 1:
        return 0
    if column and column.isdecimal() and 1 <= int(column) <= len(example):
        return int(column) - 1
    choices = " or ".join(f',label={n} for "{cell}"' for n, cell in enumerate(example[:4], 1))
    whole = " If the words form one name, add ,label=label" if len(example) > 1 else ""
    raise UnclearColumns(
        f'label= must number a label column of the list "{path}", which has {len(example)} after '
        f"each path; got {column or 'none'}. Add {choices}.{whole}"
    )


def _label_cells(found: re.Match[str], by_spaces: bool) -> list[str]:
    rest = found[3] or ""
    for delimiter in "\t,;|":
        if delimiter in rest and len(cells := split_line(rest, delimiter)) > 1:
            return cells
    if by_spaces or re.match(rf"{_NUMBER.pattern}\s", rest):
        return _words(rest) if not re.search(r"\s\s", rest) else re.split(r"\s\s+", rest)
    return [trim(rest.strip('"'))] if rest else []


def _has_word_columns(lines: list[re.Match[str]], column: str | None) -> bool:
    """Whether the words after a path are columns, as in "cat indoor" but not "polar bear"."""
    if any(found[2].strip(" ") for found in lines):
        return False  # A delimiter other than the space is in use.
    if all("  " in found[3] for found in lines):
        return True
    rows = {tuple(_words(found[3])) for found in lines}
    if len({len(row) for row in rows}) > 1:
        return False
    varying = [values for values in map(set, zip(*rows, strict=True)) if len(values) > 1]
    # Columns are independent, so they have more combinations than any of them has values.
    return column is not None or (len(varying) > 1 and len(rows) > max(map(len, varying)))


def aligned_rows(text: str, path: Path, score: HeaderScore, *, is_list: bool) -> list[Row]:
    """A header and the rows under it, where spaces part the columns. Empty for any other text.

    With `is_list`, rows that do not fit two columns, as "1.jpg polar bear", are left to a list.
    """
    lines = _lines(text)
    headers = [
        (score(cells), -at, cells)
        for at, (_, line) in enumerate(lines[:HEADER_WITHIN])
        for cells in (_wide_cells(line.lstrip("# ")), _words(line.lstrip("# ")))
        if len(cells) > 1 and not re.search(f"{IMAGE_SUFFIX}|[,;|]", line) and score(cells)
    ]
    # A title may score as well as the header, but the rows do not fit it.
    for _, at, header in sorted(headers, key=lambda each: each[:2], reverse=True)[:6]:
        body = [(n, line) for n, line in lines[1 - at :] if re.search(r"\w", line)]
        raw = dict(enumerate(io.StringIO(text, newline=None), 1))
        fixed = _fixed_width([raw[n] for n, _ in [lines[-at], *body]], header)
        rows = fixed or [_fitted(line, len(header)) for _, line in body]
        misfits = [
            (number, line)
            for (number, line), cells in zip(body, rows, strict=True)
            if len(cells) != len(header) and line[0] != "#"
        ]
        if not body or 2 * len(misfits) >= len(body) or (misfits and is_list and len(header) == 2):
            continue
        if misfits:
            raise UnclearColumns(
                f"each row must have a value under each of {some(header)}; line {misfits[0][0]} "
                f'of "{path}" is "{misfits[0][1]}". Put quotation marks around a value that is '
                "empty or holds a space, or save the table as CSV"
            )
        return [(lines[-at][0], header), *zip((n for n, _ in body), rows, strict=True)]
    return []


def _fixed_width(lines: list[str], header: list[str]) -> list[list[str]]:
    """The rows under `lines[0]`, cut where every line has a space. They may have empty cells."""
    used = {at for line in lines for at, character in enumerate(line) if not character.isspace()}
    starts = [at for at in sorted(used) if at - 1 not in used]
    blocks = itertools.pairwise([*starts, max(used) + 1])
    starts = [start for start, end in blocks if lines[0][start:end].strip()]
    spans = list(itertools.pairwise([0, *starts[1:], None]))
    rows = [[trim(line[start:end].strip().strip('"')) for start, end in spans] for line in lines]
    # Rows that are shorter than their header fall into one column, and are not lined up at all.
    is_cut = 2 * sum(sum(map(bool, row)) > 1 for row in rows[1:]) > len(rows) - 1
    is_joined = any(re.search(rf"{IMAGE_SUFFIX}\s", cell) for row in rows for cell in row)
    return rows[1:] if rows[0] == header and is_cut and not is_joined else []


def _fitted(line: str, width: int) -> list[str]:
    """A line's cells, by the first way of cutting it that gives one for each column."""
    ways = [_wide_cells(line), _words(line)]
    found = _LISTED.fullmatch(line)
    if found and found[3] and " " in found[1] and "  " not in found[1]:  # The path holds a space.
        ways += [[found[1], *cut(found[3])] for cut in (_wide_cells, _words)]
    return next((cells for cells in ways if len(cells) == width), [line])


def _lines(text: str) -> list[tuple[int, str]]:
    lines = enumerate(map(trim, io.StringIO(text, newline=None)), 1)
    return [(number, line) for number, line in lines if line]


def _words(line: str) -> list[str]:
    return split_line(re.sub(r"\s", " ", line), " ")


def _wide_cells(line: str) -> list[str]:
    return [trim(cell.strip('"')) for cell in re.split(r"\s\s+|\t", line)]


def _is_path(text: str) -> bool:
    return re.search(f"{IMAGE_SUFFIX}$", text) is not None
