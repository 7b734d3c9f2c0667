"""What a scenario's runs read, and how long they would take here. It needs no data."""

import functools
import math
import statistics
from typing import NamedTuple

import dvn_tf as dvn
from experiments.benchmarks.training import fit_timer, random_batch
from experiments.scenario import Run, Scenario
from experiments.sources import DATASETS, options_of


class Input(NamedTuple):
    """One task's training images at one scale."""

    dataset: str
    classes: int
    images: int
    side: int

    def __str__(self) -> str:
        return f"{self.dataset}, {self.images:,} images of {self.side} px in {self.classes} classes"


def inputs(scenario: Scenario, scale: str) -> dict[str, Input]:
    """Each task's, from the official counts. All these data sets have equal classes."""
    found = {}
    for name, source in scenario.sources(scale).items():
        whole = DATASETS[source.dataset]
        given = options_of(source.options) | options_of(scenario.size(scale).options)
        first, last = map(int, given.get("classes", f"1-{whole.classes}").split("-"))
        images = whole.train * (last - first + 1) // whole.classes
        images = min(images, int(given.get("limit", images)))
        side = int(given.get("image_size", whole.side))
        found[name] = Input(source.dataset, last - first + 1, images, side)
    return found


def seconds(scenario: Scenario, scale: str, run: Run, precision: str = "auto") -> float:
    """A run's time, from a few steps of whole networks on noise."""
    size, tasks = scenario.size(scale), inputs(scenario, scale)
    steps = math.ceil(max(tasks[name].images for name in run.tasks) / size.batch_size)
    # Every input layer brings its images to about one size, so one task's step stands for all.
    step = _step_seconds(size.backbone, size.batch_size, tasks[run.tasks[0]].side, precision)
    return run.work * size.epochs * steps * step


@functools.cache
def _step_seconds(backbone: str, batch_size: int, side: int, precision: str) -> float:
    """One network's share of a step of two, since a CPU runs a step's networks side by side."""
    from dvn_tf.training.hardware import dtype_policy

    tasks = [dvn.Task(name, 10, (side, side, 3)) for name in ("one", "other")]
    net = dvn.VirtualNetwork(
        tasks, backbone, dvn.Layout([[[1]]] * 2), dtype=dtype_policy(precision)
    )
    return statistics.median(fit_timer(net, random_batch(tasks, batch_size))(3)) / 2
