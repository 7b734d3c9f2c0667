"""The paper's two losses."""

import tensorflow as tf

TEMPERATURE = 2.0


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """L in the paper's equations."""
    return tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)


def distillation(logits: tf.Tensor, old_logits: tf.Tensor) -> tf.Tensor:
    """L_D: cross-entropy between softened outputs, with no T² factor, as in LwF."""
    targets = tf.stop_gradient(tf.nn.softmax(old_logits / TEMPERATURE))
    return tf.nn.softmax_cross_entropy_with_logits(targets, logits / TEMPERATURE)


def score(
    logits: tf.Tensor, target: tf.Tensor, smoothing: float = 0.0
) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean loss against labels or old logits, and the summed loss, hits and images.

    `smoothing` spreads that share of a label over all classes, in the mean alone.
    """
    if target.dtype.is_integer:
        each, answers = cross_entropy(logits, target), target
    else:
        each, answers = distillation(logits, target), tf.argmax(target, 1, tf.int32)
    hits = tf.cast(tf.equal(tf.argmax(logits, 1, tf.int32), answers), tf.float32)
    totals = tf.reduce_sum(tf.stack([each, hits, tf.ones_like(hits)]), axis=1)
    if smoothing and target.dtype.is_integer:
        uniform = -tf.reduce_mean(tf.nn.log_softmax(logits), axis=1)
        each = (1 - smoothing) * each + smoothing * uniform
    return tf.reduce_mean(each), totals
