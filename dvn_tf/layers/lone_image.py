"""Keeps a single image away from oneDNN's reference convolution.

For a batch of one in float32, TensorFlow hands oneDNN a kernel in its stored order. In TensorFlow
2.22 on a CPU with AVX2 at most, only the reference code takes that order, and one image is then
many times slower than two.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def pad_lone_image(run: Callable[[tf.Tensor], Any], images: tf.Tensor) -> Any:
    """`run(images)`, where a lone image has a blank one beside it. Images must not interact."""
    count = images.shape[0]
    if count is None:
        count = tf.shape(images)[0]
        blanks = tf.cast(count == 1, tf.int32)
    elif count == 1:
        blanks = 1
    else:
        return run(images)
    outputs = run(tf.pad(images, [(0, blanks), (0, 0), (0, 0), (0, 0)]))
    return tf.nest.map_structure(lambda each: each[:count], outputs)
