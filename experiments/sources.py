"""Finds a scenario's data: an official folder or archive in the data folder, or else tfds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dvn_tf as dvn
from experiments.scenario import Source


class Dataset(NamedTuple):
    """The names that a local copy goes by, and the other ways to the same images."""

    names: Sequence[str]
    home: str
    tfds: str | None
    local_options: str = ""


_TORONTO = "https://www.cs.toronto.edu/~kriz/cifar.html"
_TEN = ("cifar-10-batches-bin", "cifar-10-batches-py", "cifar-10-binary", "cifar-10-python")
_HUNDRED = ("cifar-100-binary", "cifar-100-python")
DATASETS = {
    "cifar10": Dataset(_TEN, _TORONTO, "cifar10"),
    "cifar100": Dataset(_HUNDRED, _TORONTO, "cifar100,label=label"),
    "cifar100_coarse": Dataset(_HUNDRED, _TORONTO, "cifar100,label=coarse_label", "label=coarse"),
    "stl10": Dataset(["stl10_binary"], "https://cs.stanford.edu/~acoates/stl10/", "stl10"),
    "tiny_imagenet": Dataset(
        ["tiny-imagenet-200"], "http://cs231n.stanford.edu/tiny-imagenet-200.zip", None
    ),
}


def load(tasks: Mapping[str, Source], options: str, data_dir: Path) -> dict[str, Any]:
    """Each task's SOURCE, read once to show that it can be. `options` apply to all."""
    fine = {task.dataset for task in tasks.values()} == {"cifar100", "cifar100_coarse"}
    if fine and "limit=" in options:
        return _sharing_images(tasks, options, data_dir)
    return {name: _read(task, options, data_dir) for name, task in tasks.items()}


def _read(task: Source, options: str, data_dir: Path) -> Any:
    dataset = DATASETS[task.dataset]
    paths = (data_dir / f"{name}{end}" for name in dataset.names for end in ("", ".tar.gz", ".zip"))
    local = next((path for path in paths if path.exists()), None)
    remedy = f"Put {dataset.names[0]}, or its archive, in {data_dir}; it is at {dataset.home}"
    if not local and not dataset.tfds:
        raise dvn.DvnError(f"{task.dataset} is missing. {remedy}")
    tfds = [f"tfds:{dataset.tfds}", f"data_dir={data_dir / 'tfds'}"]
    where = [str(local), dataset.local_options] if local else tfds
    try:
        return dvn.load_data(",".join(filter(None, [*where, task.options, options])))
    except dvn.DvnError as error:
        raise dvn.DvnError(f"{error}\n{remedy}") from error


def _sharing_images(tasks: Mapping[str, Source], options: str, data_dir: Path) -> dict[str, Any]:
    """`limit=` samples by class, so two labellings would get different images. This takes the
    first of them instead, which CIFAR stores shuffled."""
    given = dict(option.split("=") for option in options.split(","))
    count, held = int(given["limit"]), 100 if "held_out" in given else None
    found = {}
    for name, task in tasks.items():
        data = _read(task, "", data_dir)
        parts = (
            (data.train, np.arange(count)),
            (data.held_out, np.arange(len(data.held_out))[:held]),
        )
        (x, y), (test_x, test_y) = ((part.take(rows), part.labels[rows]) for part, rows in parts)
        known = np.isin(test_y, y)  # A few hundred images may lack a class.
        pairs = (x, y), (test_x[known], test_y[known])
        found[name] = dvn.load_data(pairs, image_size=int(given.get("image_size", 0)) or None)
    return found
