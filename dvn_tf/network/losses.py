"""The paper's objectives. `logits[j][l]` is the output of h^{l,j}(W): task j at level l."""

from collections.abc import Callable, Mapping

import tensorflow as tf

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


LOSSES: dict[str, Callable[..., tf.Tensor]] = {"cross_entropy": cross_entropy}
"""By a target's `loss`: the function from labels, logits and label smoothing to each image's L."""


def distillation(old_logits: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """L_D, for each image: cross-entropy between softened outputs, with no T² factor, as in LwF."""
    targets = tf.stop_gradient(tf.nn.softmax(old_logits / TEMPERATURE))
    return cross_entropy(targets, logits / TEMPERATURE)
