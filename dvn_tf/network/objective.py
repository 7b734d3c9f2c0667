"""Which losses a phase sums, and which weights it trains."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import keras
import tensorflow as tf

from dvn_tf.network.forward import Pass, forward
from dvn_tf.spec.phases import Phase

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

Batch = Mapping[int, tuple[tf.Tensor, tf.Tensor]]


class Term(NamedTuple):
    """One loss of the sum. The target is labels, or the old network's logits."""

    route: Pass
    target: tf.Tensor
    weight: float = 1.0
    smoothing: float = 0.0


class Objective:
    """What one phase minimises. `old` is the network that distilled tasks imitate."""

    def __init__(
        self, net: "VirtualNetwork", phase: Phase, old: "VirtualNetwork | None" = None
    ) -> None:
        self.net, self.phase, self.old = net, phase, old
        trained = set(phase.trained_parts(net.layout))
        # Frozen weights never reach the optimizer, so neither decay nor momentum moves them.
        self.weights: dict[str, keras.Variable] = {
            weight.name: weight
            for part, weight in net.parts()
            if weight.trainable and part in trained
        }

    def terms(self, batch: Batch) -> list[Term]:
        """A loss for every level of every task: the paper's joint, or sequential, objective."""
        net, terms = self.net, []
        for task in (task for task in self.phase.labelled if task in batch):
            images, labels = batch[task]
            for level in net.layout.levels(task):
                live = net.norms[task, level].scale.name in self.weights
                terms.append(Term(Pass(task, level, images, 1 if live else math.inf), labels))
        for task in self.phase.distilled:
            assert self.old is not None
            images = refit(batch[self.phase.labelled[0]][0], net.tasks[task - 1].image_shape)
            top = Pass(*self.old.layout.locate(task), images)
            target = forward(self.old, top, net.compute_dtype).logits
            # The new images are not this task's, so the old units keep their statistics.
            first_new_unit = len(self.old.layout.widths) + 1
            terms += [
                Term(Pass(task, level, images, first_new_unit), target)
                for level in net.layout.levels(task)
            ]
        return terms


def refit(images: tf.Tensor, shape: tuple[int, int, int]) -> tf.Tensor:
    """Brings the new task's images to an old task's size and colours."""
    images = tf.cast(images, tf.float32)
    if images.shape[1:3] != shape[:2]:
        images = tf.image.resize(images, shape[:2], antialias=True)
    if images.shape[3] != shape[2]:
        convert = tf.image.rgb_to_grayscale if shape[2] == 1 else tf.image.grayscale_to_rgb
        images = convert(images)
    return images
