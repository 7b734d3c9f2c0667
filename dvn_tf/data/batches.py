"""Training batches from tf.data, a function of the seed and the step: they need no checkpoint."""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from dvn_tf.data.labelled import Data, IndexedImages
from dvn_tf.errors import DvnError

_ORDER, _AUGMENTATION = 0, 1
_PREFETCHED = 2


def training_batches(
    data: Mapping[str, Data],
    *,
    batch_size: int,
    seed: int,
    first_step: int = 0,
    shard: int = 0,
    shards: int = 1,
) -> tf.data.Dataset:
    """Endless full batches of {task name: (uint8 images, labels as in `Split.labels`)}.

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
    counts = {name: len(task.train) for name, task in data.items()}
    if not counts or not all(counts.values()):
        raise DvnError(f"training needs tasks, each with training images; got {counts}")
    size, seed = batch_size // shards, seed % 2**62
    readers = {name: _reader(task.train.pixels) for name, task in data.items()}

    def batch(rows: dict[str, tf.Tensor], draws: tf.Tensor) -> dict[str, tuple[tf.Tensor, ...]]:
        mine, found = slice(shard * size, (shard + 1) * size), {}
        for name, task in data.items():
            images = _augment(readers[name](rows[name][mine]), draws[mine], task)
            labels = tf.gather(task.train.labels, rows[name][mine])
            found[name] = (
                tf.ensure_shape(images, (size, *task.image_shape)),
                tf.ensure_shape(labels, (size, *task.train.labels.shape[1:])),
            )
        return found

    rows = {name: _order(count, seed, first_step * batch_size) for name, count in counts.items()}
    draws = tf.data.Dataset.counter(first_step).map(
        lambda step: tf.random.stateless_uniform(
            (batch_size, 3), _key(seed, _AUGMENTATION, step), dtype=tf.float64
        )
    )
    choices = tf.data.Dataset.zip(
        tf.data.Dataset.zip(rows).batch(batch_size, drop_remainder=True), draws
    )
    options = tf.data.Options()
    options.autotune.enabled = False  # On a busy core, its thread can take a minute to stop.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return choices.map(batch).prefetch(_PREFETCHED).with_options(options)


def _reader(pixels: IndexedImages) -> Callable[[tf.Tensor], tf.Tensor]:
    """Gathers images. DLPack lends TensorFlow the mapped files, so they stay on the disk."""
    lent = {
        start: tf.experimental.dlpack.from_dlpack(np.require(array, None, ["C", "W"]).__dlpack__())
        for start, array in zip(pixels.starts.tolist(), pixels.arrays, strict=False)
        if len(array)
    }

    def read(places: tf.Tensor) -> tf.Tensor:
        rows, found = tf.gather(pixels.rows, places), None
        for start, array in lent.items():
            images = tf.gather(array, tf.clip_by_value(rows - start, 0, len(array) - 1))
            here = (rows >= start)[:, None, None, None]
            found = images if found is None else tf.where(here, images, found)
        return found

    return read


def _key(seed: int, purpose: int, count: tf.Tensor) -> tf.Tensor:
    return tf.stack([tf.constant(2 * seed + purpose, tf.int64), count])


def _order(count: int, seed: int, start: int) -> tf.data.Dataset:
    """Row numbers, in a fresh order for each epoch, from the `start`th on."""

    def epoch(number: tf.Tensor) -> tf.data.Dataset:
        rows = tf.random.experimental.stateless_shuffle(tf.range(count), _key(seed, _ORDER, number))
        return tf.data.Dataset.from_tensor_slices(rows)

    return tf.data.Dataset.counter(start // count).flat_map(epoch).skip(start % count)


def _augment(images: tf.Tensor, draws: tf.Tensor, task: Data) -> tf.Tensor:
    """Crops and flips [n, h, w, c] by uniform draws [n, 3]: down, across, and whether to flip."""
    height, width, _ = task.image_shape
    down, across = (height // 8, width // 8) if task.crop else (0, 0)
    top, left = tf.unstack(
        tf.cast(draws[:, :2, None] * [[2 * down + 1], [2 * across + 1]], tf.int32), axis=1
    )
    mirrored = (draws[:, 2:] < 0.5) & (task.flip is not False)
    columns = left + tf.where(mirrored, tf.range(width)[::-1], tf.range(width))
    padded = tf.pad(images, [(0, 0), (down, down), (across, across), (0, 0)])
    rows = tf.gather(padded, top + tf.range(height), axis=1, batch_dims=1)
    return tf.gather(rows, columns, axis=2, batch_dims=1)
