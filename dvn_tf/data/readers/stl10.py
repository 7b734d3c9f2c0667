"""STL-10's binary files."""

import logging
from pathlib import Path

from dvn_tf.data.listing import TEST, TRAIN, Listing
from dvn_tf.data.readers.binary import map_records, numbered_listing, read_names
from dvn_tf.data.source import Source
from dvn_tf.spec.progress import Progress

_log = logging.getLogger(__name__)
_NAMES = ("airplane", "bird", "car", "cat", "deer", "dog", "horse", "monkey", "ship", "truck")


def matches(folder: Path) -> bool:
    return (folder / "train_X.bin").is_file() or (folder / "test_X.bin").is_file()


def read(folder: Path, source: Source, progress: Progress) -> Listing:
    source.allow("STL-10")
    groups = []
    for name, part in (("train", TRAIN), ("test", TEST)):
        path = folder / f"{name}_X.bin"
        if path.is_file():
            # Each channel is stored column by column, and labels count from 1.
            images = map_records(path, 3 * 96 * 96).reshape(-1, 3, 96, 96).transpose(0, 3, 2, 1)
            labels = map_records(folder / f"{name}_y.bin", 1)[:, 0].astype(int) - 1
            groups.append((path, images, labels, part))
    if (folder / "unlabeled_X.bin").is_file():
        _log.info("STL-10's unlabelled images are not used.")
    return numbered_listing(groups, read_names(folder / "class_names.txt") or _NAMES)
