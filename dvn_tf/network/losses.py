"""The paper's two losses. Each returns one value for each image."""

import tensorflow as tf

TEMPERATURE = 2.0


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """L in the paper's equations."""
    return tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)


def distillation(logits: tf.Tensor, old_logits: tf.Tensor) -> tf.Tensor:
    """L_D: cross-entropy between softened outputs, with no T² factor, as in LwF."""
    targets = tf.stop_gradient(tf.nn.softmax(old_logits / TEMPERATURE))
    return tf.nn.softmax_cross_entropy_with_logits(targets, logits / TEMPERATURE)
