"""Training batches as a pure function of the seed and the step, so that they need no checkpoint."""

import functools
from collections.abc import Mapping

import numpy as np
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from dvn_tf.data.labelled import Data
from dvn_tf.data.lookahead import Lookahead
from dvn_tf.errors import DvnError

_ORDER, _AUGMENTATION = 0, 1


def training_batches(
    data: Mapping[str, Data],
    *,
    batch_size: int,
    seed: int,
    first_step: int = 0,
    shard: int = 0,
    shards: int = 1,
) -> tf.data.Dataset:
    """Endless full batches of {task name: (uint8 images, int32 labels)}.

    Starting at `first_step` equals skipping that many. Shards count from 0; each holds
    `batch_size // shards` images, and side by side they are the unsharded batch. Tasks with
    equally many images get the same order, crops and flips.
    """
    if shards < 1 or not 0 <= shard < shards:
        raise DvnError(f"shard must be from 0 to shards - 1; got shard {shard} of {shards}")
    if batch_size < 1 or batch_size % shards:
        raise DvnError(f"batch_size must be a positive multiple of {shards}; got {batch_size}")
    if first_step < 0:
        raise DvnError(f"first_step must be 0 or more; got {first_step}")
    if not data or not all(len(task.train) for task in data.values()):
        counts = {name: len(task.train) for name, task in data.items()}
        raise DvnError(f"training needs tasks, each with training images; got {counts}")
    tasks, size, seed = dict(data), batch_size // shards, seed % 2**64
    mine = slice(shard * size, (shard + 1) * size)

    @functools.lru_cache(maxsize=2 * len(tasks))
    def order(count: int, epoch: int) -> np.ndarray:
        return np.random.default_rng([_ORDER, epoch, seed]).permutation(count)

    def arrays(step: int) -> list[np.ndarray]:
        draws = np.random.default_rng([_AUGMENTATION, step, seed]).random((batch_size, 3))
        places = step * batch_size + np.arange(batch_size)[mine]
        result = []
        for task in tasks.values():
            count = len(task.train)
            epochs, rows = np.divmod(places, count)
            for epoch in range(epochs[0], epochs[-1] + 1):
                rows[epochs == epoch] = order(count, epoch)[rows[epochs == epoch]]
            result += [_augment(task.train.take(rows), draws[mine], task), task.train.labels[rows]]
        return result

    ahead = Lookahead(arrays)

    def batch(step: tf.Tensor) -> dict[str, tuple[tf.Tensor, tf.Tensor]]:
        flat = tf.numpy_function(
            ahead.get, [step], [tf.uint8, tf.int32] * len(tasks), stateful=False
        )
        return {
            name: (
                tf.ensure_shape(flat[2 * at], (size, *task.image_shape)),
                tf.ensure_shape(flat[2 * at + 1], (size,)),
            )
            for at, (name, task) in enumerate(tasks.items())
        }

    options = tf.data.Options()
    options.autotune.enabled = False  # It would add a prefetch; see Lookahead.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return tf.data.Dataset.counter(first_step).map(batch).with_options(options)


def _augment(images: np.ndarray, draws: np.ndarray, task: Data) -> np.ndarray:
    """Crops and flips [n, h, w, c] by uniform draws [n, 3]: down, across, and whether to flip."""
    count, height, width, channels = images.shape
    if task.crop:
        down, across = height // 8, width // 8
        padded = np.zeros((count, height + 2 * down, width + 2 * across, channels), np.uint8)
        padded[:, down : down + height, across : across + width] = images
        top, left = (draws[:, :2] * (2 * down + 1, 2 * across + 1)).astype(int).T
        windows = sliding_window_view(padded, (1, height, width, channels))
        images = windows[np.arange(count), top, left, 0, 0]
    if task.flip:
        mirrored = draws[:, 2] < 0.5
        images[mirrored] = images[mirrored].take(np.arange(width)[::-1], axis=2)
    return images
