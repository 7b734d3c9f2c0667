"""A number for each image, such as a severity or an age. A label is a float32 row of one."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dvn_tf.data.answers.kind import Cell, Column, Encoded, Kind, Names
from dvn_tf.data.listing import Listing, class_name
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_UNNAMED = "value"
_BINS = 5
_LEAST_IN_A_BIN = 5
_LARGEST = float(np.finfo(np.float32).max)
_DECIMAL_MARKS = ".,"


class NumberKind(Kind):
    """Read from one column, with a decimal point or a decimal comma."""

    name = "number"
    disagreement = "with different numbers"

    def from_columns(self, columns: Sequence[Column], known: Names) -> Encoded:
        values = [value for column in columns for value in _values(column)]
        name = class_name(columns[0].name) or _UNNAMED
        return Encoded((name,), np.array(values, np.float32).reshape(-1, 1))

    def from_arrays(self, parts: Sequence[Any], known: Names) -> Encoded:
        return Encoded((_UNNAMED,), np.concatenate([_array(part) for part in parts]))

    def strata(self, classes: Names, labels: np.ndarray) -> np.ndarray:
        """Quantile bins. Equal values share the bin of their middle rank."""
        values, which, counts = np.unique(labels[:, 0], return_inverse=True, return_counts=True)
        bins = min(max(len(labels) // _LEAST_IN_A_BIN, 1), _BINS)
        if len(values) <= bins:
            return which.astype(np.int32)
        middles = (np.cumsum(counts) - counts / 2) / len(labels)
        return np.unique(np.floor(bins * middles), return_inverse=True)[1][which].astype(np.int32)

    def needed(self, labels: np.ndarray, held: np.ndarray) -> list[int]:
        if held.any() and len(np.unique(labels[~held])) < 2 <= len(np.unique(labels)):
            return [int(labels.argmin()), int(labels.argmax())]
        return []

    def match(self, listing: Listing, used: np.ndarray, classes: Names, where: str) -> np.ndarray:
        """A column that `label=` names may have another name than the one that was trained on."""
        if len(classes) != 1:
            raise DvnError(f"a number has one name; got {some(classes)}")
        return listing.labels

    def check(
        self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str, *, fixed: bool
    ) -> None:
        if train.min() == train.max():
            raise DvnError(
                f'a number must vary between images; in {where}, "{classes[0]}" is '
                f"{train[0, 0]:g} for every training image. Add other images, or check ,label="
            )

    def check_costs(self, classes: Names, costs: Mapping[str, float], where: str) -> None:
        if costs:
            raise DvnError(
                f"cost= applies to classes and labels; {where} gives a number. Remove cost="
            )

    def in_words(self, classes: Names, label: Any) -> str:
        return np.format_float_positional(label[0], trim="-")

    def describe(self, classes: Names, train: np.ndarray) -> str:
        low, median, high = np.quantile(train, [0, 0.5, 1])
        return (
            f"number (training images): {classes[0]}, from {low:.7g} to {high:.7g}, "
            f"with a median of {median:.7g}"
        )


def _read(text: str, decimal: str) -> float | None:
    """The number that a text is with this decimal mark, or None if it is none."""
    other = _DECIMAL_MARKS.replace(decimal, "")
    separator = f"[{other} '\u2019]"
    whole = rf"\d*|[1-9]\d{{0,2}}({separator})\d{{3}}(\2\d{{3}})*"
    text = text.replace("\u2212", "-")
    if not re.fullmatch(rf"[+-]?({whole})([{decimal}]\d*)?([eE][+-]?\d+)?", text):
        return None
    try:
        value = float(re.sub(separator, "", text).replace(",", "."))
    except ValueError:  # A sign or a mark alone.
        return None
    return value if abs(value) <= _LARGEST else None


def _values(column: Column) -> list[float]:
    """A column's numbers. One decimal mark must suit them all, and leave no doubt."""
    readings: dict[str, list[Any]] = {
        mark: [_read(cell.texts[0], mark) for cell in column.cells] for mark in _DECIMAL_MARKS
    }
    rows = list(zip(column.cells, *readings.values(), strict=True))
    for cell, by_point, by_comma in rows:
        if by_point is None and by_comma is None:
            raise DvnError(
                f"with target=number, each image needs a number; {_has(cell)}. Correct it, "
                "without any unit, or leave the cell empty to leave the image out"
            )
    fitting = [values for values in readings.values() if None not in values]
    if not fitting:
        comma, point = (column.cells[values.index(None)] for values in readings.values())
        raise DvnError(
            f"a column's numbers must share one decimal mark; {_has(point)}, and {_has(comma)}. "
            "Write them all alike"
        )
    for cell, by_point, by_comma in rows if len(fitting) > 1 else []:
        # Where commas are decimal marks, spreadsheets part their columns with ; or a tab.
        is_point = "." in cell.texts[0] and column.delimiter in ("", ",", " ")
        if by_point != by_comma and not is_point:
            small, large = sorted((by_point, by_comma), key=abs)
            raise DvnError(
                f"a number must have one meaning; {_has(cell)}, which may be {small:g} or "
                f"{large:g}. Save the column without thousands separators, or with 4 decimals"
            )
    return fitting[0]


def _has(cell: Cell) -> str:
    return f'{cell.where} has "{cell.texts[0]}"'


def _array(labels: Any) -> np.ndarray:
    array = np.asarray(labels, object)
    if array.shape[1:] not in ((), (1,)):
        raise DvnError(f"with target=number, an image has one number; got shape {array.shape}")
    values = []
    for row, given in enumerate(array.ravel().tolist()):
        try:
            value = math.nan if isinstance(given, str | bytes) else float(given)
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not abs(value) <= _LARGEST:
            raise DvnError(
                f"with target=number, each image needs a finite number; image {row} has "
                f"{given!r}. Correct it, or leave the image out"
            )
        values.append(value)
    return np.array(values, np.float32).reshape(-1, 1)
