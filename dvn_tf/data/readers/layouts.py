"""Chooses what labels a folder's images: its subfolders, its tables, or the files' names."""

import contextlib
import re
from collections.abc import Collection
from pathlib import Path

from dvn_tf.data.answers import ONE_CLASS
from dvn_tf.data.listing import TRAIN, class_name, is_number
from dvn_tf.data.readers import folders
from dvn_tf.data.readers.depth import check_inner_folders
from dvn_tf.data.readers.masks import MASKS
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.table_joining import from_tables
from dvn_tf.data.readers.table_paths import Ambiguous
from dvn_tf.data.readers.table_search import SHEETS, Tables
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import FILE_OPTIONS, TABLE_OPTIONS, Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


def read_layout(chain: list[Folder], source: Source, known: tuple[str, ...]) -> Records:
    """The records of `chain[0]`, whose images are in the innermost folder of the chain."""
    top, inner = chain[0], chain[-1]
    has_depth = re.fullmatch("[1-9][0-9]?", source.label or "") is not None
    of_folders = (*FILE_OPTIONS, "encoding", *(["label"] if has_depth else []))
    if source.labels_from == "file_name":
        source.allow("labels_from=file_name", "labels_from", "encoding", *FILE_OPTIONS)
        return folders.from_file_names(inner)
    if source.labels_from:
        source.allow("labels_from=folder", "labels_from", *of_folders)
        return folders.from_folders(inner, known, source)
    tables = Tables(chain, source, known)
    if source.target not in (None, ONE_CLASS.name) and not has_depth:
        has_fault = any(not isinstance(fault, NoLabels) for fault in tables.faults.values())
        if tables.chosen or has_fault:
            return tables.records()
    if any(getattr(source, option) for option in TABLE_OPTIONS if option != "encoding"):
        if not tables.chosen and not tables.faults:
            source.allow("a folder without a label table", *of_folders)
            return folders.from_folders(inner, known, source)
        options = {option for option in TABLE_OPTIONS if getattr(source, option)}
        if not tables.chosen and options <= set(of_folders) and len(inner.candidates) > 1:
            with contextlib.suppress(NoLabels):
                return folders.from_folders(inner, known, source)
        return tables.records()
    try:
        records = folders.from_folders(inner, known, source)
    except NoLabels as refusal:
        if tables.chosen:
            return tables.records()
        reasons = [*list(tables.faults.values())[:2], refusal]
        try:
            if labelled := folders.from_label_files(top, inner, source.encoding):
                return labelled
        except NoLabels as fault:
            reasons.insert(0, fault)
        raise DvnError("\nOr else: ".join(map(str, reasons))) from None
    # Beside a folder of their masks, the class folders are one level down.
    remaining = [sub for sub in inner.folders if class_name(sub.name) in set(records.labels[:1])]
    if MASKS in records.left_out and len(set(records.labels)) == 1 == len(remaining):
        masks = records.left_out[MASKS]
        if len(remaining[0].candidates) > 1 and records.labels[0] not in known:
            records = folders.from_folders(inner := remaining[0], known, source)
            records.leave_out(MASKS, masks)
    if not (
        any(not table.has_several for table in tables.chosen)
        or source.classes
        or set(records.labels) <= set(known)
    ):
        check_inner_folders(records, folders.training_folder(inner))
    if len({*records.labels, *records.empty_classes}) < 2:
        is_known = not set(records.labels).isdisjoint(known)
        if tables.chosen or (tables.faults and not is_known):
            return tables.records()
        with contextlib.suppress(NoLabels):
            records = folders.from_label_files(top, inner, source.encoding) or records
    return _folders_or_tables(records, tables, chain, known)


def _folders_or_tables(
    records: Records, tables: Tables, chain: list[Folder], known: Collection[str]
) -> Records:
    """Class folders stand, unless tables add a held-out part or show that they are no classes."""
    classes = set(records.labels)
    # Beside class folders, a table with several labels for an image describes something else.
    chosen = [table for table in tables.chosen if not table.has_several]
    training = [table for table in chosen if table.part == TRAIN]
    held_out = [table for table in chosen if table.part not in {TRAIN, *records.parts}]
    used = held_out if held_out and _add_held_out(records, from_tables(held_out)) else []
    # A lone table outside the images' folder is there to label them. Beside train/, it may not be.
    for outer in (folder for folder in chain[:-1] if not folder.parts):
        sheets = [Path(file) for file in outer.files if file.lower().endswith(SHEETS)]
        fault = tables.faults.get(sheets[0]) if len(sheets) == 1 else None
        if len(sheets) == 1 and sheets[0] in [table.path for table in tables.chosen] and not used:
            return tables.records()
        if fault and not isinstance(fault, NoLabels):
            raise fault
    is_known = bool(known) and classes <= set(known)
    for path, fault in tables.faults.items():
        if isinstance(fault, Ambiguous) and not (is_known or any(records.parts) or training):
            raise DvnError(f'{fault}. To ignore "{path.name}", add ,labels_from=folder')
    if training and not is_known:
        is_primary = not all(table.is_secondary for table in training)
        if is_primary and held_out and not used and not any(records.parts):
            return tables.records()
        folder_of = dict(zip(records.files, records.labels, strict=True))
        rows = [(folder_of.get(e.file), e.texts[0]) for table in training for e in table.entries]
        pairs = {(folder, label) for folder, label in rows if folder}
        labels = {label for _, label in pairs}
        crossing = len(pairs) >= 1.5 * max(len(dict(pairs)), len(labels)) and not classes & labels
        if crossing and 2 * len(rows) > records.parts.count(TRAIN):
            if len({re.sub(r"\d", "", name) for name in classes}) == 1:  # cam1/ and cam2/
                return tables.records()
            raise DvnError(
                f"the classes may be the folders {some(sorted(classes))}, or the labels "
                f'{some(sorted(labels))} of "{training[0].path}". Add ,labels_from=folder for the '
                "folders, or give the table as the source"
            )
    if unused := tables.unused(used + training if used else []):
        records.warnings.append(
            f"The classes are the folders, and {some(unused)} is not used. To use a table, give "
            "it as the source, or name its column with ,label=NAME."
        )
    return records


def _add_held_out(records: Records, extra: Records) -> bool:
    """Adds other images of the same classes, whose folder 00007 a table may call 7."""
    names = {str(int(name)): name for name in set(records.labels) if is_number(name)}
    names |= {name: name for name in records.labels}
    files = set(extra.files)
    if extra.target != records.target:
        return False
    if not names.keys() >= set(extra.labels) or not files.isdisjoint(records.files):
        return False
    for file, label, part in zip(extra.files, extra.labels, extra.parts, strict=True):
        records.add(file, names[label], part)
    records.layout += f" and {extra.layout}"
    records.warnings += extra.warnings
    earlier, records.left_out = records.left_out, extra.left_out
    for what, left in earlier.items():
        records.leave_out(what, (name for name in left if name not in files))
    return True
