"""Finds a scenario's data: an official folder or archive in the data folder, or else tfds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dvn_tf as dvn
from experiments.scenario import Source


class Dataset(NamedTuple):
    """The names that a local copy goes by, the other ways to the same images, and their counts."""

    names: Sequence[str]
    home: str
    tfds: str | None
    classes: int
    train: int = 50_000
    test: int = 10_000
    side: int = 32
    local_options: str = ""


_TORONTO = "https://www.cs.toronto.edu/~kriz/cifar.html"
_STL, _TINY = "https://cs.stanford.edu/~acoates/stl10/", "http://cs231n.stanford.edu/"
_TEN = ("cifar-10-batches-bin", "cifar-10-batches-py", "cifar-10-binary", "cifar-10-python")
_HUNDRED = ("cifar-100-binary", "cifar-100-python")
DATASETS = {
    "cifar10": Dataset(_TEN, _TORONTO, "cifar10", 10),
    "cifar100": Dataset(_HUNDRED, _TORONTO, "cifar100,label=label", 100),
    "cifar100_coarse": Dataset(
        _HUNDRED, _TORONTO, "cifar100,label=coarse_label", 20, local_options="label=coarse"
    ),
    "stl10": Dataset(["stl10_binary"], _STL, "stl10", 10, train=5_000, test=8_000, side=96),
    "tiny_imagenet": Dataset(
        ["tiny-imagenet-200"], f"{_TINY}tiny-imagenet-200.zip", None, 200, train=100_000, side=64
    ),
}


def load(
    tasks: Mapping[str, Source], options: str, data_dir: Path, whole: bool = False
) -> dict[str, Any]:
    """Each task's SOURCE, read. `options` apply to all. `whole` refuses a sample of a data set."""
    fine = {task.dataset for task in tasks.values()} == {"cifar100", "cifar100_coarse"}
    if fine and "limit=" in options:
        full = {name: _read(task, "", data_dir, whole) for name, task in tasks.items()}
        return _sharing_images(full, options)
    return {name: _read(task, options, data_dir, whole) for name, task in tasks.items()}


def options_of(text: str) -> dict[str, str]:
    """A scenario's SOURCE options, by name."""
    return dict(option.split("=") for option in text.split(",") if option)


def origin(name: str, data_dir: Path | None) -> str:
    """Where a data set would come from, in words."""
    dataset = DATASETS[name]
    if data_dir and (local := _local(dataset, data_dir)):
        return str(local)
    other = "tensorflow-datasets downloads it" if dataset.tfds else f"get it from {dataset.home}"
    if data_dir:
        return f"{dataset.names[0]} is not in {data_dir}; {other}"
    return f"unless --data_dir has {dataset.names[0]}, {other}"


def _local(dataset: Dataset, data_dir: Path) -> Path | None:
    paths = (data_dir / f"{name}{end}" for name in dataset.names for end in ("", ".tar.gz", ".zip"))
    return next((path for path in paths if path.exists()), None)


def _read(task: Source, options: str, data_dir: Path, whole: bool) -> Any:
    dataset = DATASETS[task.dataset]
    local = _local(dataset, data_dir)
    remedy = f"Put {dataset.names[0]}, or its archive, in {data_dir}; it is at {dataset.home}"
    if not local and not dataset.tfds:
        raise dvn.DvnError(f"{task.dataset} is missing. {remedy}")
    tfds = [f"tfds:{dataset.tfds}", f"data_dir={data_dir / 'tfds'}"]
    where = [str(local), dataset.local_options] if local else tfds
    try:
        data = dvn.load_data(",".join(filter(None, [*where, task.options, options])))
    except dvn.DvnError as error:
        raise dvn.DvnError(f"{error}\n{remedy}") from error
    train = data.parts["train"]
    test = sum(data.parts.values()) - train
    if whole and (train, test) != (dataset.train, dataset.test):
        raise dvn.DvnError(
            f"this scale needs all of {task.dataset}, {dataset.train:,} training and "
            f"{dataset.test:,} test images; {where[0]} has {train:,} and {test:,}. {remedy}. "
            "--scale=check runs on a sample"
        )
    return data


def _sharing_images(tasks: Mapping[str, Any], options: str) -> dict[str, Any]:
    """`limit=` samples by class, so two labellings would get different images. This takes the
    first of them instead, which CIFAR stores shuffled."""
    given = options_of(options)
    count, held = int(given["limit"]), 100 if "held_out" in given else None
    found = {}
    for name, data in tasks.items():
        parts = (
            (data.train, np.arange(count)),
            (data.held_out, np.arange(len(data.held_out))[:held]),
        )
        (x, y), (test_x, test_y) = ((part.take(rows), part.labels[rows]) for part, rows in parts)
        known = np.isin(test_y, y)  # A few hundred images may lack a class.
        pairs = (x, y), (test_x[known], test_y[known])
        size = int(given.get("image_size", 0)) or None
        found[name] = dvn.load_data(pairs, image_size=size, flip=True, group_by="none")
    return found
