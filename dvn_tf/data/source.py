"""The SOURCE string: a location, then options after commas."""

import codecs
import dataclasses
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from dvn_tf.data.answers import KINDS
from dvn_tf.data.listing import class_name
from dvn_tf.errors import DvnError
from dvn_tf.spec.preprocessing import RESIZES
from dvn_tf.spec.tasks import MAX_SIDE, either
from dvn_tf.storage.files import user_path

TFDS = "tfds:"
TABLE_OPTIONS = ("label", "root", "path_column", "split_column", "encoding", "group")
FILE_OPTIONS = ("include", "exclude")
_PATH_OPTIONS = ("root", "data_dir", "unlabelled")
_OPTION = re.compile(r",\s*([A-Za-z_][\w-]*)\s*=")
_SWITCHES = {"true": True, "yes": True, "on": True, "1": True}
_SWITCHES |= {"false": False, "no": False, "off": False, "0": False}


class Size(NamedTuple):
    """An `image_size`. As text it is 224x112, or one number for a square."""

    width: int
    height: int

    def __str__(self) -> str:
        return str(self.width) if self.width == self.height else f"{self.width}x{self.height}"


@dataclass(frozen=True)
class Source:
    """Where the images are, and the options. `location` is empty for data in memory."""

    location: str = ""
    label: str | None = None
    target: str | None = None
    cost: str | None = None
    classes: str | None = None
    limit: int | None = None
    held_out: float | str | None = None
    seed: int = 0
    flip: bool | None = None
    crop: bool = True
    image_size: Size | None = None
    resize: str | None = None
    bits: int | None = None
    skip_unreadable: bool = False
    root: str | None = None
    path_column: str | None = None
    split_column: str | None = None
    data_dir: str | None = None
    labels_from: str | None = None
    encoding: str | None = None
    group: str | None = None
    group_by: str | None = None
    include: str | None = None
    exclude: str | None = None
    unlabelled: str | None = None
    class_names: str | None = None  # as JSON, so that a SOURCE string keeps any name

    def __str__(self) -> str:
        text = self.location
        for field in dataclasses.fields(self)[1:]:
            value = getattr(self, field.name)
            if value != field.default:
                text += f",{field.name}={str(value).lower() if isinstance(value, bool) else value}"
        return text

    def with_options(self, options: Mapping[str, Any]) -> "Source":
        """Checks options, given as text or as values, and sets those that are not None."""
        checked = {}
        for name, value in options.items():
            if name not in _OPTIONS:
                raise DvnError(f'a source\'s options are {", ".join(_OPTIONS)}; got "{name}"')
            if value is not None:
                convert, rule = _OPTIONS[name]
                try:
                    if name == "class_names" and not isinstance(value, str):
                        value = json.dumps(list(map(str, value)))
                    if name == "cost" and isinstance(value, Mapping):
                        value = "+".join(f"{key}:{cost}" for key, cost in value.items())
                    if name == "image_size" and isinstance(value, tuple | list):
                        value = "x".join(map(str, value))
                    checked[name] = convert(str(value).strip())
                except (ValueError, LookupError, TypeError):
                    raise DvnError(f'{name} must be {rule}; got "{value}"') from None
        return dataclasses.replace(self, **checked)

    @property
    def names(self) -> list[str] | None:
        """The names that `class_names` gives the labels 0, 1, 2 and so on."""
        return json.loads(self.class_names) if self.class_names else None

    @property
    def costs(self) -> dict[str, float]:
        """What `cost=` says it costs to miss each class."""
        return _costs(self.cost) if self.cost else {}

    @property
    def where(self) -> str:
        """The source, for a message."""
        return f'"{self.location}"' if self.location else "the data"

    def allow(self, kind: str, *options: str) -> None:
        """Refuses the options that belong to other kinds of source."""
        for name in (*TABLE_OPTIONS, *FILE_OPTIONS, "labels_from", "data_dir"):
            if name not in options and getattr(self, name) is not None:
                raise DvnError(
                    f"{name}= does not apply to {kind}; got {name}={getattr(self, name)}. Remove it"
                )


def parse_source(text: str) -> Source:
    """Reads `LOCATION,option=value,...`. A path that exists may hold commas and `=` itself."""
    location, rest = _cut(text, is_path=not text.startswith(TFDS))
    if not location.strip():
        raise DvnError(f'a source must start with a path or tfds:NAME; got "{text}"')
    options: dict[str, str] = {}
    while match := _OPTION.match(rest):
        name = match[1]
        if name in options:
            raise DvnError(f'an option may be given once; got {name}= twice in "{text}"')
        options[name], rest = _cut(rest[match.end() :], is_path=name in _PATH_OPTIONS)
    return Source(location if text.startswith(TFDS) else absolute(location)).with_options(options)


def absolute(path: str | os.PathLike[str]) -> str:
    """An absolute path. A link to a file stays one, since paths are relative to where it is."""
    full = user_path(path)
    return str(full.resolve() if os.path.isdir(full) else full.parent.resolve() / full.name)  # noqa: PTH112


def _cut(text: str, *, is_path: bool) -> tuple[str, str]:
    """Cuts before the next option, or after the longest path that exists."""
    ends = [match.start() for match in _OPTION.finditer(text)] + [len(text)]
    existing = [e for e in ends if is_path and os.path.exists(absolute(text[:e]))]  # noqa: PTH110
    end = existing[-1] if existing else ends[0]
    return text[:end], text[end:]


def _text(value: str) -> str:
    if not value:
        raise ValueError
    return value


def _whole(low: int, high: int) -> Callable[[str], int]:
    def convert(value: str) -> int:
        if not low <= int(value) <= high:
            raise ValueError
        return int(value)

    return convert


def _size(value: str) -> Size:
    sides = list(map(_whole(1, MAX_SIDE), re.split("[xX×]", value)))
    return Size(*(sides * 2 if len(sides) == 1 else sides))


def _group_by(value: str) -> str:
    try:
        re.compile(_text(value))
    except re.error:
        raise ValueError from None
    return "none" if value.lower() == "none" else value


def _held_out(value: str) -> float | str:
    if value.lower() in ("val", "test"):
        return value.lower()
    if not 0 < float(value) < 1:
        raise ValueError
    return float(value)


def _names(value: str) -> str:
    names = list(map(class_name, json.loads(value) if value[0] == "[" else value.split("+")))
    if len(names) < 2 or not all(names) or len(set(names)) < len(names):
        raise ValueError
    return json.dumps(names, ensure_ascii=False).replace("=", "\\u003d")


def _costs(value: str) -> dict[str, float]:
    """A name may itself hold a colon or a plus sign."""
    costs: dict[str, float] = {}
    while match := re.match(r"(.+?):\s*([\d.]+(?:[eE][+-]?\d+)?)\s*(?:\+(?=.)|$)", value):
        name, cost, value = class_name(match[1]), float(match[2]), value[match.end() :]
        if not name or name in costs or not 0 < cost < math.inf:
            raise ValueError
        costs[name] = cost
    if value or not costs:
        raise ValueError
    return costs


def _cost(value: str) -> str:
    return "+".join(f"{name}:{cost:.15g}" for name, cost in _costs(value).items())


def _encoding(value: str) -> str:
    "".encode(value)
    return codecs.lookup(value).name


_SWITCH = (lambda value: _SWITCHES[value.lower()], "true or false")
_FOLDER = (lambda value: absolute(_text(value)), "a folder")
_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "label": (_text, "a name"),
    "classes": (_text, "names or ranges, such as 0-4 or cat+dog"),
    "limit": (_whole(1, 2**63), "a whole number from 1 up"),
    "held_out": (_held_out, "a share between 0 and 1, val or test"),
    "seed": (_whole(0, 2**32 - 1), "a whole number from 0 to 4294967295"),
    "flip": _SWITCH,
    "crop": _SWITCH,
    "image_size": (_size, f"a side from 1 to {MAX_SIDE}, or a width and a height, such as 224x112"),
    "resize": ({name: name for name in RESIZES}.__getitem__, either(list(RESIZES))),
    "bits": (_whole(8, 16), "a whole number from 8 to 16"),
    "skip_unreadable": _SWITCH,
    "root": _FOLDER,
    "path_column": (_text, "a column's name"),
    "split_column": (_text, "a column's name"),
    "data_dir": _FOLDER,
    "labels_from": (
        {"file_name": "file_name", "folder": "folder"}.__getitem__,
        "file_name or folder",
    ),
    "encoding": (_encoding, "an encoding's name, such as windows-1251"),
    "group": (_text, "a column's name"),
    "group_by": (_group_by, "none, or a regular expression such as (patient[0-9]+)"),
    "include": (_text, "a pattern, such as *.jpg"),
    "exclude": (_text, "a pattern, such as *_mask.png"),
    "target": ({name: name for name in KINDS}.__getitem__, either(list(KINDS))),
    "cost": (_cost, "different names, each with a number above 0, such as defect:20 or a:20+b:5"),
    "unlabelled": (_FOLDER[0], "a folder or a video"),
    "class_names": (_names, "a list of two or more different names"),
}
