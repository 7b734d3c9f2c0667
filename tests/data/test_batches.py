import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

from dvn_tf.data import load_data
from dvn_tf.data.batches import training_batches
from dvn_tf.errors import DvnError


def task(count, shape=(16, 16, 3), **options):
    """Every image is its own class, and no pixel is 0."""
    part = np.random.default_rng(0).integers(1, 256, (count, *shape), np.uint8), np.arange(count)
    return load_data((part, part), **options)


def take(data, steps, name="a", **settings):
    batches = training_batches(data, **{"batch_size": 8, "seed": 3, **settings}).take(steps)
    images, labels = zip(*(batch[name] for batch in batches.as_numpy_iterator()), strict=True)
    return np.stack(images), np.stack(labels)


def test_shapes_are_static():
    data = {"a": task(5), "b": task(9, (8, 12, 1))}
    assert training_batches(data, batch_size=8, seed=0, shards=2).element_spec == {
        "a": (tf.TensorSpec((4, 16, 16, 3), tf.uint8), tf.TensorSpec((4,), tf.int32)),
        "b": (tf.TensorSpec((4, 8, 12, 1), tf.uint8), tf.TensorSpec((4,), tf.int32)),
    }


@pytest.mark.parametrize("count", [3, 20])
def test_each_pass_is_a_fresh_permutation(count):
    data = task(count, flip=False, crop=False)
    images, labels = take({"a": data}, 15)
    passes = labels.reshape(-1, count)
    assert (np.sort(passes) == np.arange(count)).all() and len(np.unique(passes, axis=0)) > 3
    np.testing.assert_array_equal(images, data.train.take(labels))


def test_a_batch_depends_on_seed_step_and_its_own_task_alone():
    data = {"a": task(11)}
    images, labels = take(data, 6)
    np.testing.assert_array_equal(take(data, 2, first_step=4)[0], images[4:])
    np.testing.assert_array_equal(take({"z": task(7), "b": task(11)}, 6, "b")[0], images)
    assert (take(data, 6, seed=4)[1] != labels).any()


def test_the_pipeline_calls_no_python_and_copies_no_pixels(monkeypatch):
    for name in ("numpy_function", "py_function"):
        monkeypatch.delattr(tf, name)
    data = task(2, flip=False, crop=False)
    batches = training_batches({"a": data}, batch_size=2, seed=0)
    data.train.pixels.arrays[0][:] = 0
    assert not np.any(next(iter(batches))["a"][0])


def test_images_may_lie_in_several_files():
    data = task(6, flip=False, crop=False)
    other = load_data(((255 - data.train.take(range(6)), np.arange(6)),) * 2).train
    train = data.train.select(np.array([4, 1])) + other.select(np.array([5, 0, 2]))
    images, labels = take({"a": dataclasses.replace(data, train=train)}, 2)
    places = [[train.labels.tolist().index(label) for label in row] for row in labels]
    np.testing.assert_array_equal(images, train.take(places))


def test_shards_make_up_the_batch():
    data = {"a": task(11)}
    shards = [take(data, 3, shard=shard, shards=4)[0] for shard in range(4)]
    np.testing.assert_array_equal(np.concatenate(shards, axis=1), take(data, 3)[0])
    with pytest.raises(DvnError, match="multiple of 3; got 8"):
        take(data, 1, shards=3)


@pytest.mark.parametrize(("flip", "crop"), [(True, True), (True, False), (False, True)])
def test_every_crop_and_flip_occurs_and_no_other(flip, crop):
    data = task(2, (23, 8, 3), flip=flip, crop=crop)
    allowed = set()
    for label, image in enumerate(data.train.take([0, 1])):
        padded = np.pad(image, ((2, 2), (1, 1), (0, 0)))
        for top, left in np.ndindex(5, 3) if crop else [(2, 1)]:
            window = padded[top : top + 23, left : left + 8]
            allowed |= {(label, window[:, ::way].tobytes()) for way in ((1, -1) if flip else (1,))}
    images, labels = take({"a": data}, 1, batch_size=1000)
    assert set(zip(labels[0], (image.tobytes() for image in images[0]), strict=True)) == allowed


@pytest.mark.slow
def test_a_process_exits_while_batches_are_being_prefetched():
    code = """
import builtins
from dvn_tf.data import demo_sources, load_data
from dvn_tf.data.batches import training_batches
batches = training_batches({"a": load_data(demo_sources()["garments"])}, batch_size=2048, seed=0)
builtins.kept = [iter(batches), iter(batches.prefetch(8))]
for iterator in kept:
    next(iterator)
"""
    checkout = Path(__file__).resolve().parents[2]
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, cwd=checkout)
