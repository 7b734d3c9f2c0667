"""`tfds:NAME`. The encoded images are copied out once, and go through our own decoder."""

import fnmatch
import io
import logging
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data import cache
from dvn_tf.data.listing import PARTS, Files, Listing, class_name
from dvn_tf.data.source import TFDS, Source
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import opened
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some
from dvn_tf.storage.files import user_path

_log = logging.getLogger(__name__)
_OFFICIAL = re.compile(r"cifar10|cifar100|stl10|\w*mnist")


class _Encoded(Files):
    """Image files end to end in one file."""

    def __init__(self, location: str, file: Path, sizes: np.ndarray) -> None:
        self._location, self._file = location, file
        self._starts = np.concatenate([[0], np.cumsum(sizes)])

    def name(self, row: int) -> str:
        return f"image {row} of {self._location}"

    def content(self, row: int) -> bytes:
        with self._file.open("rb") as file:
            file.seek(self._starts[row])
            return file.read(self._starts[row + 1] - self._starts[row])

    def open(self, row: int) -> Any:
        return opened(io.BytesIO(self.content(row)), self.name(row))

    def stamp(self, rows: np.ndarray) -> str:
        return cache.digest([cache.file_stamp(self._file), rows.tobytes()])


def read_tfds(source: Source, progress: Progress) -> Listing:
    """Lists the labelled images of a data set's train, validation and test splits."""
    source.allow("tfds data sets", "label", "data_dir")
    name = source.location.removeprefix(TFDS)
    if not re.fullmatch(r"\w+(/[\w.=-]+)?(:[\d.*]+)?", name):
        raise DvnError(f'a tfds source is tfds:NAME, such as tfds:cifar10; got "{source.location}"')
    try:
        import tensorflow_datasets as tfds

        return _list(tfds, _prepared(tfds, name, source), source, progress)
    except DvnError:
        raise
    except Exception as error:  # tfds, its downloader and each data set raise their own types.
        # The lines that start with a dash list every data set that tfds knows.
        lines = [line for line in str(error).splitlines() if not line.lstrip().startswith("- ")]
        reason = textwrap.shorten(" ".join(lines), 700) or type(error).__name__
        raise DvnError(
            f"cannot find, download or read {source.location}: {reason}\nCheck the name. To use a "
            f"local copy, give the tensorflow_datasets folder that holds it, as {source.location},"
            "data_dir=FOLDER, or give the data set's own folder or archive as the source"
        ) from error


def _list(tfds: Any, builder: Any, source: Source, progress: Progress) -> Listing:
    info = builder.info
    features = dict(info.features.items()) if hasattr(info.features, "items") else {}
    images = [key for key, kind in features.items() if isinstance(kind, tfds.features.Image)]
    labels = [key for key, kind in features.items() if isinstance(kind, tfds.features.ClassLabel)]
    image = "image" if "image" in images else images[0] if len(images) == 1 else None
    label = source.label or (labels[0] if len(labels) == 1 else "label")
    if image is None:
        raise DvnError(f"{source.location} must have one image; its features are {some(features)}")
    if label not in labels:
        raise DvnError(f'label= must be one of {some(labels)} for {source.location}; got "{label}"')
    splits = sorted((name for name in info.splits if name in PARTS), key=PARTS.__getitem__)
    if not splits:
        raise DvnError(f"{source.location} must have a train split; got {some(info.splits)}")

    def build(folder: Path) -> None:
        total = sum(info.splits[name].num_examples for name in splits)
        rows, done = np.zeros((total, 3), np.int64), 0  # bytes, label, part
        with (folder / "images").open("wb") as file:
            for name in splits:
                for content, number in _examples(tfds, builder, name, image, label):
                    rows[done] = file.write(content), number, PARTS[name]
                    done += 1
                    if done % 64 == 0 or done == total:
                        progress(f"Copying {source.location}", done, total)
        np.save(folder / "rows.npy", rows[:done])

    stamp = [cache.file_stamp(file) for file in sorted(Path(builder.data_dir).glob("*"))]
    entry = cache.cached(("tfds", str(builder.data_dir), label), stamp, build)
    sizes, numbers, parts = np.load(entry / "rows.npy").T
    if unused := [name for name in info.splits if name not in splits]:
        _log.info("%s: not using the splits %s.", source.location, some(unused))
    if unlabelled := int((numbers < 0).sum()):
        _log.warning("%s: left out %d images that have no label.", source.location, unlabelled)
    return Listing(
        _Encoded(source.location, entry / "images", sizes),
        tuple(map(class_name, features[label].names)),
        numbers.astype(np.int32),
        np.where(numbers < 0, -1, parts),
        fixed_classes=True,
        official=_OFFICIAL.fullmatch(info.name) is not None,
        layout=f'the tfds features "{image}" and "{label}"',
        left_out={"images with no label": unlabelled} if unlabelled else {},
    )


def _examples(
    tfds: Any, builder: Any, split: str, image: str, label: str
) -> Iterator[tuple[bytes, int]]:
    """A split's encoded images and labels. tf.data cannot read ArrayRecord files."""
    decoders = {image: tfds.decode.SkipDecoding()}
    if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
        for example in builder.as_data_source(split, decoders=decoders):
            yield example[image], example[label]
        return
    config = tfds.ReadConfig(try_autocache=False)
    dataset = builder.as_dataset(split, decoders=decoders, read_config=config)
    pairs = dataset.map(lambda example: (example[image], example[label]))
    for contents, numbers in pairs.batch(64).as_numpy_iterator():
        yield from zip(contents, numbers, strict=True)


def _check_identity(builder: Any, name: str, folder: str) -> None:
    """Refuses a prepared folder that holds another data set, configuration or version."""
    asked, _, version = name.partition(":")
    found, _, found_version = builder.info.full_name.rpartition("/")
    is_same_set = asked.lower() in (found.lower(), builder.info.name.lower())
    if not is_same_set or not fnmatch.fnmatch(found_version, version or "*"):
        raise DvnError(
            f'data_dir must hold {TFDS}{name}; "{folder}" holds {TFDS}{found}:{found_version}. '
            "Correct the name or the folder"
        )


def _prepared(tfds: Any, name: str, source: Source) -> Any:
    """The data set's builder: from local files where they exist, or else after a download."""
    if source.data_dir and Path(source.data_dir, "dataset_info.json").is_file():
        builder = tfds.builder_from_directory(source.data_dir)
        _check_identity(builder, name, source.data_dir)
        return builder
    if local := _local_versions(name, source.data_dir):
        return tfds.builder_from_directory(local[-1])
    builder = tfds.builder(name, data_dir=source.data_dir, try_gcs=False)
    if not builder.is_prepared():
        builder.download_and_prepare()
    return builder


def _local_versions(name: str, data_dir: str | None) -> list[Path]:
    """Prepared copies, oldest first. Found here, since `tfds.builder` may ask the network first."""
    root = data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
    folder, _, version = name.partition(":")
    notes = user_path(Path(root, folder)).glob(f"{version or '*'}/dataset_info.json")
    found = [file.parent for file in notes if re.fullmatch(r"\d+\.\d+\.\d+", file.parent.name)]
    return sorted(found, key=lambda path: tuple(map(int, path.name.split("."))))
