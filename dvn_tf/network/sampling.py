"""With `sample_levels`, a step trains a task's lowest level, its top one, and one other."""

import itertools

import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.spec.layout import Layout


def check_nested(layout: Layout) -> None:
    """Sampling relies on the top level to train every block of the levels that it skips."""
    for task, row in enumerate(layout.table, 1):
        if not all(set(low) <= set(high) for low, high in itertools.pairwise(row)):
            raise DvnError(
                f"sample_levels needs each level to contain the one below; task {task} has {row}"
            )


def chance(layout: Layout, task: int, level: int) -> float:
    """The share of the steps that train a level. Those between the lowest and the top share one."""
    top = layout.levels(task)[-1]
    return 1 / (top - 2) if 1 < level < top else 1


def drawn(layout: Layout, task: int, seed: int, step: tf.Tensor) -> dict[int, tf.Tensor]:
    """For each level that may be skipped, whether this step trains it. Replicas draw alike."""
    levels = [level for level in layout.levels(task) if chance(layout, task, level) < 1]
    if not levels:
        return {}
    key = tf.stack([tf.constant(seed * 1000 + task, tf.int64), tf.cast(step, tf.int64)])
    choice = tf.random.stateless_uniform((), key, 0, len(levels), tf.int32, alg="philox")
    return {level: tf.equal(choice, index) for index, level in enumerate(levels)}
