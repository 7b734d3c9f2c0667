"""A table's rows, from the sheets of an Excel workbook."""

import datetime
import re
import warnings
from pathlib import Path
from typing import Any

from dvn_tf.data.listing import PARTS
from dvn_tf.data.readers.names import part_in
from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_lists import listed_rows
from dvn_tf.data.readers.table_text import HEADER_WITHIN, IMAGE_SUFFIX, HeaderScore, Row, trim
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

WORKBOOKS = (".xlsx", ".xlsm")
OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".numbers")


def workbook_rows(path: Path, score: HeaderScore, label: str | None) -> list[Row]:
    """The header, and the rows of every visible sheet that labels images.

    Sheets that are named train, val and test give the split.
    """
    sheets = {}
    for title, rows in _sheets(path).items():
        head = rows[:HEADER_WITHIN]
        start = max(range(len(head)), key=lambda at: _header_rank(head[at][1], score))
        listed = [] if score(head[start][1]) else list(listed_rows(_as_text(rows), path, label))
        sheets[title] = listed or rows[start:]
    if not sheets:
        raise NoLabels(f'a label table must hold labelled images; "{path}" is empty')
    ranks = {title: _sheet_rank(rows, score) for title, rows in sheets.items()}
    best = max(ranks.values())
    sheets = {title: rows for title, rows in sheets.items() if ranks[title] == best}
    return _joined(sheets, path, score) if len(sheets) > 1 else sheets.popitem()[1]


def _header_rank(cells: list[str], score: HeaderScore) -> tuple[int, bool]:
    return score(cells), sum(map(bool, cells)) > 1


def _sheet_rank(rows: list[Row], score: HeaderScore) -> tuple[bool, int, bool]:
    """Higher for a sheet of labels than for notes, totals or a list of the classes."""
    cells = (cell for _, row in rows[1:HEADER_WITHIN] for cell in row)
    names_images = any(re.search(f"{IMAGE_SUFFIX}$", cell) for cell in cells)
    return len(rows) > 1, min(score(rows[0][1]), 2), names_images


def _joined(sheets: dict[str, list[Row]], path: Path, score: HeaderScore) -> list[Row]:
    headers = [rows[0][1] for rows in sheets.values()]
    header = [name for name in headers[0] if name and all(name in other for other in headers)]
    if score(header) < max(map(score, headers)):
        raise DvnError(
            f'sheets of labels must have the same columns; in "{path}", {some(sheets)} differ. '
            "Hide the sheets that are not meant, or save the right one as CSV"
        )
    part_names = {part: name for name, part in reversed(PARTS.items())}
    parts = {title: part_in(title)[0] for title in sheets}
    is_split = any(parts.values()) and score([*header, "split"]) > score(header)
    joined: list[Row] = [(1, [*header, "split"] if is_split else header)]
    for title, ((_, own_header), *rows) in sheets.items():
        for number, cells in rows:
            named = dict(zip(own_header, cells, strict=False))
            row = [named.get(name, "") for name in header]
            split = [part_names[parts[title] or 0]] if is_split else []
            joined.append((f'{number} of the sheet "{title}"', row + split))
    return joined


def _sheets(path: Path) -> dict[str, list[Row]]:
    """The rows that are not empty, of each visible sheet that has any."""
    import openpyxl  # Here, since it takes a while to import.

    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            workbook = openpyxl.load_workbook(path, data_only=True)
    except Exception as error:  # It raises many types on damaged files.
        raise DvnError(
            f'cannot read the workbook "{path}": {error}. Save it again as .xlsx without a '
            "password, or as CSV"
        ) from error
    sheets = {}
    for sheet in (sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"):
        grid = [[_text(cell) for cell in row] for row in sheet.iter_rows()]
        # A label that is merged over several rows belongs to each of them.
        for area in sheet.merged_cells.ranges:
            for row in grid[area.min_row : area.max_row]:
                row[area.min_col - 1] = grid[area.min_row - 1][area.min_col - 1]
        if rows := [(number, row) for number, row in enumerate(grid, 1) if any(row)]:
            sheets[sheet.title] = list[Row](rows)
    return sheets


def _text(cell: Any) -> str:
    """A cell as the sheet shows it: 7 and not 7.0, and 007 where its format pads with zeros."""
    value = cell.value
    if value is None or cell.data_type == "e":  # an error, such as #N/A
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        padding = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
        return str(int(value)).zfill(padding)
    return trim(str(value))


def _as_text(rows: list[Row]) -> str:
    return "\n".join("\t".join(" ".join(cell.split()) for cell in cells) for _, cells in rows)
