"""The paper's objectives. `logits[j][l]` is the output of h^{l,j}(W): task j at level l."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import keras
import tensorflow as tf

from dvn_tf.spec.targets import Target
from dvn_tf.spec.targets.number import HUBER_DELTA

TEMPERATURE = 2.0

Logits = Mapping[str, Mapping[int, tf.Tensor]]
Loss = Callable[[str, int, tf.Tensor, tf.Tensor], tf.Tensor]
"""One term of a sum, from its task, level, target and logits."""


def joint_loss(labels: Mapping[str, tf.Tensor], logits: Logits, loss: Loss) -> tf.Tensor:
    """Equation 4: the sum over tasks j and levels l of L(h^{l,j}(W); D^j).

    With one task it is equation 1. Its gradient is equation 5, as a level reads only its own units.
    """
    return sum(loss(j, l, labels[j], logits[j][l]) for j in labels for l in logits[j])  # noqa: E741


def sequential_loss(
    old_logits: Mapping[str, tf.Tensor],
    labels: Mapping[str, tf.Tensor],
    logits: Logits,
    distilled: Loss,
    loss: Loss,
) -> tf.Tensor:
    """Equation 6: L_D for every level of the old tasks j < k, and L for every level of task k.

    All of them see task k's images. Its gradient is equation 7, and with one level, LwF's (8).
    """
    old = sum(distilled(j, l, old_logits[j], logits[j][l]) for j in old_logits for l in logits[j])  # noqa: E741
    return old + joint_loss(labels, logits, loss)


def cross_entropy(labels: tf.Tensor, logits: tf.Tensor, smoothing: float = 0.0) -> tf.Tensor:
    """L, for each image. Labels are class numbers, or a share for each class."""
    if labels.shape.rank == 2:
        each = tf.nn.softmax_cross_entropy_with_logits(labels, logits)
    else:
        each = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
    if not smoothing:
        return each
    return (1 - smoothing) * each - smoothing * tf.reduce_mean(tf.nn.log_softmax(logits), axis=1)


def binary_cross_entropy(labels: tf.Tensor, logits: tf.Tensor, smoothing: float = 0.0) -> tf.Tensor:
    """L for several labels, for each image: the sum over its labels."""
    wanted = (1 - smoothing) * labels + smoothing / 2
    return tf.reduce_sum(tf.nn.sigmoid_cross_entropy_with_logits(wanted, logits), axis=1)


def huber(target: Target, labels: tf.Tensor, logits: tf.Tensor, smoothing: float) -> tf.Tensor:
    """L for a number, for each image. It is in standard deviations, so the units do not matter."""
    return keras.losses.huber(labels / target.scale, logits / target.scale, HUBER_DELTA)


def classes_of(labels: tf.Tensor) -> tf.Tensor:
    """Class numbers, from those or from a score for each class."""
    return labels if labels.shape.rank == 1 else tf.argmax(labels, 1, tf.int32)


class TargetLoss(NamedTuple):
    """What gradient steps need of a target. Each function gives one value for each image.

    `loss` takes the target, the labels, the logits and the label smoothing. `score` takes the
    labels and the logits, and is the target's `step_metric`. Distillation has this `temperature`.
    """

    loss: Callable[[Target, tf.Tensor, tf.Tensor, float], tf.Tensor]
    score: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
    temperature: float = TEMPERATURE


LOSSES = {
    "cross_entropy": TargetLoss(
        lambda target, *arguments: cross_entropy(*arguments),
        lambda labels, logits: tf.cast(classes_of(logits) == classes_of(labels), tf.float32),
    ),
    "binary_cross_entropy": TargetLoss(
        lambda target, *arguments: binary_cross_entropy(*arguments),
        lambda labels, logits: tf.reduce_mean(
            tf.cast((labels > 0.5) == (logits > 0), "float32"), 1
        ),
    ),
    "huber": TargetLoss(huber, keras.metrics.mean_absolute_error, temperature=1.0),
    "squared_error": TargetLoss(
        lambda target, labels, logits, _: keras.losses.mean_squared_error(labels, logits),
        keras.metrics.mean_absolute_error,
    ),
}


def supervised(
    target: Target, labels: tf.Tensor, logits: tf.Tensor, smoothing: float = 0.0
) -> tf.Tensor:
    """L, for each image of a task with this target."""
    return LOSSES[target.loss].loss(target, labels, logits, smoothing)


def distillation(target: Target, old_logits: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """L_D, for each image: L between softened outputs, with no T² factor, as in LwF."""
    temperature = LOSSES[target.loss].temperature
    softened = keras.activations.get(target.activation)(old_logits / temperature)
    return supervised(target, tf.stop_gradient(softened), logits / temperature)
