"""A table's rows, from JSON or JSON Lines: a row for each object, or Label Studio annotation."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_text import Row
from dvn_tf.errors import DvnError

_SPACE = re.compile(r"[\s\ufeff]*")


def json_rows(text: str, path: Path) -> Iterator[Row]:
    """The keys, and then (the object's number, its cells)."""
    # Numbers stay as written, like a CSV's.
    decoder, values, at = json.JSONDecoder(parse_int=str, parse_float=str), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values += value if isinstance(value, list) else [value]
        objects = [(n, row) for n, value in enumerate(values, 1) for row in _flat(value)]
    except (ValueError, RecursionError) as error:
        raise DvnError(f'"{path}" is not valid JSON: {error}. Export it again') from None
    except (AttributeError, KeyError, TypeError):
        raise NoLabels(
            f'JSON labels must be an object for each image, such as {{"path": "1.jpg", "label": '
            f'"cat"}}, or Label Studio\'s export of choices; "{path}" is neither. Boxes and '
            "outlines, such as COCO's, are not read: give a table with one label for each image"
        ) from None
    header = list(dict.fromkeys(key for _, row in objects for key in row))
    yield 0, [str(key).strip() for key in header]
    for number, row in objects:
        yield number, [_cell(row.get(key)) for key in header]


def _flat(item: dict[str, Any]) -> list[dict[str, Any]]:
    """Label Studio's task becomes the rows of that tool's CSV. Its predictions are no labels."""
    annotations = item.get("annotations", item.get("completions"))
    if annotations is None:
        return [item]
    task = {"annotator": "", **item["data"]}
    rows = [
        task
        | {r["from_name"]: r["value"]["choices"] for r in a["result"] if r["type"] == "choices"}
        for a in annotations
        if not a.get("was_cancelled") and a["result"]
    ]
    return rows or [task]


def _cell(value: object) -> str:
    if value is None or value != value:  # Python writes a missing value as NaN.
        return ""
    return value.strip() if isinstance(value, str) else json.dumps(value)
