"""The linear probe: fits heads to a frozen trunk, through which each image passes once."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from dvn_tf.data import Data, Split, cache
from dvn_tf.data.sides import families
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.cross_validation import fit_head
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.training.phases.base import Outcome, RunContext, RunPhase

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LinearProbe(RunPhase):
    """Fits every level's head of these tasks. It has no checkpoints: a stopped run fits again."""

    tasks: Sequence[int]

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        for task in self.tasks:
            fit_heads(net, task, context.data[net.layout.names[task - 1]], context)
        return Outcome(net)

    def in_words(self) -> str:
        return "heads on the frozen trunk"


def leak_groups(images: Split) -> np.ndarray:
    """One number for the copies of an image, and for the images of a `group=`."""
    return families(*images.digests.T, images.groups)


def fit_heads(net: VirtualNetwork, task: int, data: Data, context: RunContext) -> None:
    """Sets the head of each of a task's levels. The features wait on the disk."""
    scorer, progress, train = context.scorer(net), context.progress, data.train
    name, levels = net.tasks[task - 1].name, net.layout.levels(task)
    if net.tasks[task - 1].hidden:
        raise DvnError(f'a solved phase fits one dense layer; task "{name}" has hidden ones')
    copies = 2 if data.flip else 1
    labels, groups = (np.repeat(each, copies) for each in (train.labels, leak_groups(train)))

    def take(rows: np.ndarray) -> np.ndarray:
        images, mirrored = train.take(rows // copies), rows % copies == 1
        images[mirrored] = images[mirrored, :, ::-1]
        return images

    widths = [net.architecture.head_sizes(task, level)[0] for level in levels]
    with cache.scratch_file() as scratch, h5py.File(scratch, "w") as file:
        size = len(labels) * sum(widths) * BYTES_PER_WEIGHT
        cache.require_space(size, f'the features of task "{name}"')
        tables = [file.create_dataset(str(n), (len(labels), w), "f4") for n, w in enumerate(widths)]
        done = 0
        for batch in scorer.features(task, len(labels), take, progress, "features of"):
            for table, features in zip(tables, batch, strict=True):
                if not np.isfinite(features).all():
                    raise DvnError(f'the trunk gives NaN or infinity for images of task "{name}"')
                table[done : done + len(features)] = features
            done += len(batch[0])

        def fit() -> None:
            for level, table in zip(levels, tables, strict=True):
                head = fit_head(
                    table, labels, net.tasks[task - 1].target.size, groups, context.settings.seed
                )
                net.body.head.assign(task, level, [head.kernel, head.bias])
                _log.debug(
                    "%s level %d: L2 %g, validated %s", name, level, head.penalty, head.validated
                )
                progress(f"heads of {name}", level, len(levels))

        context.cluster.set_by_chief(net.body.head.weights, fit)
