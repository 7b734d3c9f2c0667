"""A penalty that holds a pretrained trunk's features near their first values while it is tuned.

Fine-tuning changes far more features than the labels need. Unrelated photos then land among the
classes, and are answered. The penalty is the squared distance that a photo's features have moved,
in the units of the level's detector, where 1 is as far as its threshold lies from a class's mean.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from dvn_tf.layers.body import Body
from dvn_tf.layers.contexts import CallContext


class Anchor(NamedTuple):
    """The first values [batch, n] of a level's last n features, and a factor for each of them."""

    features: tf.Tensor
    scale: tf.Tensor

    def penalty(self, features: tf.Tensor) -> tf.Tensor:
        """The batch's mean squared distance from there."""
        moved = features[:, -self.scale.shape[0] :] - self.features
        return tf.reduce_mean(tf.reduce_sum(tf.square(moved * self.scale), axis=1))


def anchors(
    frozen: Body, images: tf.Tensor, task: int, levels: Sequence[int], weight: float
) -> list[list[Anchor]]:
    """For each level, its anchor in a list, which is empty if the level has no detector.

    Their penalties are this replica's share of the batch's, times `weight`.
    """
    factor = math.sqrt(weight / tf.distribute.get_strategy().num_replicas_in_sync)
    shared, found = CallContext(done={}), []
    for level in levels:
        if width := frozen.architecture.detector_features(task, level):
            features = frozen.features(images, task, level, False, shared)
            _, scale, _, _ = frozen.detector.read(task, level)
            found.append([Anchor(features[:, -width:], factor * scale)])
        else:
            found.append([])
    return found
