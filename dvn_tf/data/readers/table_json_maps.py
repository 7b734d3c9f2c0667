"""JSON that is not a list of objects, such as {"1.jpg": "cat"}, as one object for each image."""

import re
from typing import Any

from dvn_tf.data.listing import PARTS, is_number
from dvn_tf.data.readers.table_text import IMAGE_SUFFIX, HeaderScore

Item = dict[str, Any]
_CLASS_LISTS = ("classes", "classnames", "categories", "names", "labelnames", "id2label")
_LABEL = re.compile(r"(?i)(label|class|category|target)s?(_?(id|index|idx))?")
_CONTAINERS = ("labels", "annotations", "images", "samples", "items", "data", "records", "rows")


class Number(str):
    """A JSON number, kept as it is written."""


class UnknownClass(Exception):
    """A label's number lies outside the file's list of classes."""


def items_of(value: Any, score: HeaderScore) -> list[Item] | None:
    """The images of a whole JSON document. None if it has none of the shapes known here."""
    if isinstance(value, list):
        return _from_list(value, score)
    if not isinstance(value, dict) or not value or _is_one_image(value):
        return None
    keys = {re.sub(r"[\W_]", "", key).lower(): key for key in value}
    class_list = next((keys[key] for key in _CLASS_LISTS if key in keys), "")
    if all(key.lower() in PARTS for key in value if key != class_list):
        items = _from_parts({key: value[key] for key in value if key != class_list}, score)
    elif {"columns", "data"} <= value.keys():  # pandas, with orient="split"
        items = [dict(zip(value["columns"], row, strict=False)) for row in value["data"]]
    elif not (items := _from_columns(value, score)):
        inner = [value[keys[key]] for key in _CONTAINERS if key in keys]
        inner = [each for each in inner if isinstance(each, dict | list)]
        if len(inner) != 1:
            return None if inner else _from_map(value, score)
        items = _from_map(inner[0], score, is_sure=bool(class_list)) or items_of(inner[0], score)
    return _named(items, value[class_list]) if items and class_list else items


def _is_one_image(value: dict[str, Any]) -> bool:
    """Whether a whole document is one row, or one task of Label Studio."""
    is_row = any(map(_is_image, value.values())) and not any(map(_is_image, value))
    return is_row or ("data" in value and not {"annotations", "completions"}.isdisjoint(value))


def _from_list(values: list[Any], score: HeaderScore) -> list[Item] | None:
    if values and all(isinstance(value, list) and value for value in values):
        header = [str(cell) for cell in values[0]]
        if score(header) > 1:
            return [dict(zip(header, row, strict=False)) for row in values[1:]]
        if all(len(pair) == 2 for pair in values) and any(_is_image(pair[0]) for pair in values):
            return [{"path": path, "label": label} for path, label in values]
    if not values or not all(isinstance(value, dict) for value in values):
        return None
    if all(value and all(map(_is_image, value)) for value in values):
        return [item for value in values for item in _from_map(value, score) or []]
    return values


def _from_parts(parts: dict[str, Any], score: HeaderScore) -> list[Item] | None:
    inner = {name: items_of(value, score) for name, value in parts.items() if value}
    if not inner or not all(inner.values()):
        return None
    return [{"split": name, **item} for name, items in inner.items() for item in items or []]


def _from_columns(table: dict[str, Any], score: HeaderScore) -> list[Item] | None:
    """{"path": [...], "label": [...]}, or pandas' default, which has a map for each column."""
    columns = {
        name: dict(enumerate(column)) if isinstance(column, list) else column
        for name, column in table.items()
    }
    if not all(isinstance(column, dict) for column in columns.values()):
        return None
    rows = next(iter(columns.values())).keys()
    if len(columns) < 2 or any(column.keys() != rows for column in columns.values()):
        return None
    cells = [cell for column in columns.values() for cell in column.values()]
    if not score([name.removesuffix("s") for name in columns]) or dict in map(type, cells):
        return None
    if all(map(_is_image, cells)):  # These are classes of equal size.
        return None
    index = (lambda row: {"path": row}) if any(map(_is_image, rows)) else lambda _: {}
    return [index(row) | {name: column[row] for name, column in columns.items()} for row in rows]


def _from_map(table: Any, score: HeaderScore, *, is_sure: bool = False) -> list[Item] | None:
    """A label for each image's name, or a list of images for each class."""
    if not isinstance(table, dict) or not table:
        return None
    values = list(table.values())
    if not (is_sure or any(map(_is_image, table))):
        if all(isinstance(value, list) for value in values):
            names = [name for value in values for name in value if isinstance(name, str)]
            if any(map(_is_image, names)) or len(set(names)) > len(table):
                return [{"path": name, "label": key} for key in table for name in table[key]]
        # One image's own description is no map, and neither are the names of class numbers.
        if score(list(table)) > 1 or len(set(map(str, values))) == len(values):
            is_described = all(isinstance(value, dict) and score(list(value)) for value in values)
            if not is_described:
                return None
    return [_item(name, value) for name, value in table.items()]


def _item(name: str, value: Any) -> Item:
    if isinstance(value, dict):
        return value if any(map(_is_image, value.values())) else {**value, "path": name}
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        value = [each["label"] for each in value]  # FiftyOne's, with a confidence for each
    return {"path": name, "label": value}


def _named(items: list[Item], classes: Any) -> list[Item]:
    """Replaces each label that is a position in the file's list of classes by that class."""
    if isinstance(classes, list) and all(isinstance(each, dict) for each in classes):
        classes = {each["id"]: each["name"] for each in classes}
    elif isinstance(classes, list):
        classes = {str(at): name for at, name in enumerate(classes)}
    elif isinstance(classes, dict) and not all(map(is_number, classes)):
        classes = {number: name for name, number in classes.items()}
    if not classes or not isinstance(classes, dict):
        return items

    has_numbers = any(isinstance(item.get("label"), Number) for item in items)

    def name_of(label: Any) -> Any:
        if isinstance(label, list):
            return list(map(name_of, label))
        number = re.fullmatch(r"\s*(-?\d+)(\.0*)?\s*", label) if isinstance(label, str) else None
        is_name = not isinstance(label, Number) and label in classes.values()
        if is_name or label in (None, "") or label != label:  # The last is NaN.
            return label
        if not number and isinstance(label, str) and not has_numbers:
            return label
        if not number or number[1] not in classes:
            raise UnknownClass(label)
        return classes[number[1]]

    return [
        {k: name_of(v) if _LABEL.fullmatch(k) else v for k, v in item.items()} for item in items
    ]


def _is_image(text: object) -> bool:
    return isinstance(text, str) and re.search(rf"{IMAGE_SUFFIX}\s*$", text) is not None
