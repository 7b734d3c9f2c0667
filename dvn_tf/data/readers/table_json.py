"""A table's rows, from JSON or JSON Lines: a row for each object, or Label Studio annotation."""

import json
import re
from pathlib import Path
from typing import Any

from dvn_tf.data.readers.records import NoLabels
from dvn_tf.data.readers.table_json_maps import Number, UnknownClass, items_of
from dvn_tf.data.readers.table_text import HeaderScore, Row, trim
from dvn_tf.errors import DvnError

_SPACE = re.compile(r"[\s\ufeff]*")


def json_rows(text: str, path: Path, score: HeaderScore) -> tuple[list[Row], bool]:
    """The keys, then (the object's number, its cells); and whether the file is a list of those."""
    # Numbers stay as written, like a CSV's.
    decoder = json.JSONDecoder(parse_int=Number, parse_float=Number, object_pairs_hook=_object)
    documents, at = [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
        values = [v for each in documents for v in (each if isinstance(each, list) else [each])]
        items = items_of(documents[0] if len(documents) == 1 else documents, score) or values
        objects = [(n, row) for n, item in enumerate(items, 1) for row in _flat(item)]
    except _RepeatedKey as error:
        raise DvnError(
            f'a JSON key has one value; "{path}" gives "{error}" two. Remove one of them'
        ) from None
    except UnknownClass as error:
        raise DvnError(
            f'a label must be a position in the list of classes, from 0; "{path}" has {error}. '
            "Correct it, or write null for an image with no label"
        ) from None
    except (ValueError, RecursionError) as error:
        raise DvnError(f'"{path}" is not valid JSON: {error}. Export it again') from None
    except (AttributeError, KeyError, TypeError):
        raise NoLabels(
            f'JSON labels must be an object for each image, such as {{"path": "1.jpg", "label": '
            f'"cat"}}, a map such as {{"1.jpg": "cat"}}, or Label Studio\'s export of choices; '
            f'"{path}" is none of these. Boxes and '
            "outlines, such as COCO's, are not read: give a table with one label for each image"
        ) from None
    header = list(dict.fromkeys(key for _, row in objects for key in row))
    rows: list[Row] = [(number, [_cell(row.get(key)) for key in header]) for number, row in objects]
    return [(0, [trim(str(key)) for key in header]), *rows], items == values


class _RepeatedKey(Exception):
    """An object gives one key two values, of which `json` would silently keep the last."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(trim(key), value) not in (value,):
            raise _RepeatedKey(key)
    return found


def _flat(item: dict[str, Any]) -> list[dict[str, Any]]:
    """Label Studio's task becomes the rows of that tool's CSV. Its predictions are no labels."""
    annotations = item.get("annotations", item.get("completions"))
    if annotations is None:
        return [item]
    task = {"annotator": "someone", **item["data"]}
    rows = [
        task
        | {r["from_name"]: r["value"]["choices"] for r in a["result"] if r["type"] == "choices"}
        for a in annotations
        if not a.get("was_cancelled") and a["result"]
    ]
    # A photo that was looked at and given no choice differs from one that was skipped.
    is_annotated = any(not annotation.get("was_cancelled") for annotation in annotations)
    return rows or [task | {"annotator": "someone" if is_annotated else ""}]


def _cell(value: object) -> str:
    if value is None or value != value:  # Python writes a missing value as NaN.
        return ""
    return value.strip() if isinstance(value, str) else json.dumps(value)
