"""Label tables: a path column, a label column and perhaps a split column."""

import logging
import os
import re
import sys
from pathlib import Path

import numpy as np

from dvn_tf.data.listing import (
    PARTS,
    TRAIN,
    Files,
    Listing,
    class_name,
    index_labels,
    is_number,
)
from dvn_tf.data.readers.table_paths import locate, relocate
from dvn_tf.data.readers.table_text import read_rows
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
# For each option, patterns of the column's usual names. An earlier pattern wins over a later.
_USUAL = {
    "path_column": (
        "(image|img|file|photo|picture|relative|rel)?(file)?paths?",
        "(image|img|photo|picture)?file(name)?s?|(image|img|photo|picture)(name|s)?|fname",
        "(image|img|file)?id|name",
    ),
    "label": (
        "(label|class|category|target)(name)?|labels|classes|classlabel",
        "(label|class|category)(id|index|idx)|species|breed|tag|y",
    ),
    "split_column": ("split|subset|set|partition|usage|phase", "dataset"),
}


def read_table(path: Path, source: Source) -> Listing:
    """Lists the images that a table labels."""
    source.allow("a label table", "label", "root", "path_column", "split_column")
    root = source.root or str(path.parent)
    if not Path(root).is_dir():
        raise DvnError(f'root must be a folder; got "{root}"')
    rows = read_rows(path, lambda cells: sum(bool(_find(cells, o, source)) for o in _USUAL))
    _, header = next(rows, (0, []))
    columns = [_column(header, option, source, path) for option in _USUAL]
    width = max(at for at, name in enumerate(header) if name) + 1

    listed: dict[tuple[str, int], str] = {}
    repeated, unlabelled, comments, overlong = [], [], [], []
    for line, cells in rows:
        where = f'line {line} of "{path}"'
        file, label, split = (cells[at] if 0 <= at < len(cells) else "" for at in columns)
        if cells == header:
            continue
        if cells[0].startswith("#") and not (label and os.path.exists(locate(root, file))):  # noqa: PTH110
            comments.append(line)
            continue
        if any(cells[max(width, len(header)) :]):
            raise DvnError(
                f"a row may have {width} cells, as the header has; {where} has {some(cells)}. "
                "Put quotation marks around a value that holds the delimiter"
            )
        if any(cells[width:]):
            overlong.append(line)
        part = PARTS.get(split.lower()) if columns[2] >= 0 else TRAIN
        if file and part and not label:
            unlabelled.append(line)
            continue
        if not file or not class_name(label):
            raise DvnError(
                f"every row needs a path and a label; {where} has no "
                f"{'label' if file else 'path'}: {some(cells)}. Fill it in, or remove the row"
            )
        if part is None:
            raise DvnError(
                f'the column "{header[columns[2]]}" must say train, val or test; {where} has '
                f'"{split}". Correct it, or ignore the column with ,split_column=none'
            )
        key, name = (locate(root, file), part), sys.intern(class_name(label))
        if key in listed:
            if listed[key] != name:
                raise DvnError(
                    f'an image has one label; {where} gives "{file}" the label "{name}", and an '
                    f'earlier line "{listed[key]}". Remove one of them'
                )
            repeated.append(line)
        listed[key] = name

    for lines, what in (
        (repeated, "repeat an earlier row"),
        (unlabelled, "are held out but have no label"),
        (comments, "are comments"),
    ):
        if lines:
            _log.warning('Left out the lines of "%s" that %s: %s.', path, what, some(lines))
    if overlong:
        _log.warning(
            'Lines %s of "%s" have cells in columns with no name, which are ignored. A value that '
            "holds the delimiter needs quotation marks.",
            *(some(overlong), path),
        )
    if leaked := [file for file, part in listed if part != TRAIN and (file, TRAIN) in listed]:
        _log.warning('"%s" both trains on and holds out %s.', path, some(leaked, 3))
    # Sorted, so that sorting the spreadsheet does not change which images are held out.
    keys = sorted(listed)
    files = _found([file for file, _ in keys], root, path)
    classes, labels = index_labels([listed[key] for key in keys])
    _warn_of_numbers(classes, path)
    parts = np.array([part for _, part in keys], np.int8)
    return Listing(Files(files), classes, labels, parts)


def _found(files: list[str], root: str, table: Path) -> list[str]:
    if not files or any(map(os.path.isfile, files)):
        return files
    if moved := relocate(files, root):
        _log.warning('The images of "%s" were found elsewhere, as in "%s".', table, moved[0])
        return moved
    raise DvnError(
        f'paths in "{table}" are relative to "{root}", but none of its files is there, such '
        f'as "{files[0]}". Give the images\' folder with ,root=FOLDER'
    )


def _warn_of_numbers(classes: tuple[str, ...], path: Path) -> None:
    """Labels stay text, so says where a spreadsheet seems to have rewritten or lost numbers."""
    odd = [name for name in classes if not is_number(name)]
    rewritten = [name for name in odd if re.fullmatch(r"\d+[.,]0+|[\d.,]+E[+-]\d+|#.+[!?A]", name)]
    if strays := rewritten or (odd if len(odd) == 1 and len(classes) > 2 else []):
        _log.warning('Labels are text, so in "%s" each of %s is a class.', path, some(strays))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", class_name(name).casefold())


def _find(header: list[str], option: str, source: Source) -> list[int]:
    """The columns that could be the one that an option stands for."""
    given = getattr(source, option)
    if given in header:
        return [at for at, name in enumerate(header) if name == given]
    for pattern in _USUAL[option] if given is None else [re.escape(_key(given))]:
        if found := [at for at, name in enumerate(header) if re.fullmatch(pattern, _key(name))]:
            return found
    return []


def _column(header: list[str], option: str, source: Source, path: Path) -> int:
    """A column's position, or -1 for a split column that is absent."""
    found, given = _find(header, option, source), getattr(source, option)
    if len(found) == 1:
        return found[0]
    if not found and option == "split_column" and given in (None, "none"):
        return -1
    role = option.removesuffix("_column")
    if found:
        raise DvnError(
            f'a label table must have one {role} column; "{path}" has '
            f"{some(header[at] for at in found)}. Choose one with ,{option}=NAME"
        )
    raise DvnError(
        f'a label table must have a header row with a {role} column, "{given or role}"; '
        f'"{path}" starts with {some(header, 20)}. Add a header, or name the column with '
        f",{option}=NAME"
    )
