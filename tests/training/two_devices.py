"""Runs in a process of its own, since devices are fixed when TensorFlow starts."""

import contextlib
import os
import signal
import sys
from pathlib import Path

import dvn_tf as dvn

# Deleting a tf.data iterator wakes its autotuner, which on a busy core can miss the stop flag, and
# is then awaited for up to a minute. Under this Linux policy a thread does not preempt its waker.
with contextlib.suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

# isort: split
import keras
import numpy as np
import pytest
import tensorflow as tf

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)

from dvn_tf.errors import Stopped  # noqa: E402
from dvn_tf.network.optimizers import FusedAdam, FusedNesterov  # noqa: E402
from dvn_tf.storage import runs  # noqa: E402
from dvn_tf.training.cluster import connect  # noqa: E402
from experiments import gpu_check  # noqa: E402
from tests import graphs, toys  # noqa: E402
from tests.network import dense  # noqa: E402
from tests.pretrained.timm_reference import write_seeded  # noqa: E402

TASKS = [dvn.Task("a", 2, (8, 8, 1)), dvn.Task("b", 3, (8, 8, 3))]


def fitted(strategy, data, optimizer, **options):
    with strategy.scope():
        net = dvn.VirtualNetwork(TASKS[: len(data)], toys.tiny(), seed=0, **options)
        net.compile(optimizer(), weight_decay=0.01)
        net.optimizer.learning_rate = 0.05
    net.fit(tf.data.Dataset.from_tensors(data).repeat(3), verbose=0, shuffle=False)
    return net


def they_take_one_devices_update():
    # Each replica sees the same images under other labels, so batch norm sees the same statistics.
    half, other = dense.batch(TASKS), dense.batch(TASKS, seed=1)
    both = {n: (tf.concat([x, x], 0), tf.concat([y, other[n][1]], 0)) for n, (x, y) in half.items()}
    two = connect("mirrored").strategy
    assert two.num_replicas_in_sync == 2

    def stock():
        return keras.optimizers.SGD(momentum=0.9, nesterov=True)

    alone = fitted(tf.distribute.get_strategy(), both, stock)
    for optimizer in (stock, FusedNesterov):
        shared = fitted(two, both, optimizer)
        for ours, theirs in zip(shared.trainable_weights, alone.trainable_weights, strict=True):
            np.testing.assert_allclose(ours.numpy(), theirs.numpy(), rtol=0, atol=1e-5)

    # The loop's replicas get the two halves of the one-device batch.
    data = {"a": dvn.load_data(toys.shades())}
    whole, halves = (
        next(connect(s).batches(data, 8, 0, 3))["a"][0] for s in ("single", "mirrored")
    )
    np.testing.assert_array_equal(np.concatenate(two.experimental_local_results(halves)), whole)

    # With different images, every copy of every weight and statistic must still agree.
    for dtype, optimizer in (("float32", FusedAdam), ("mixed_float16", FusedNesterov)):
        net = fitted(two, dense.batch(TASKS[:1], 8), optimizer, dtype=dtype)
        for weight in net.weights:
            np.testing.assert_array_equal(*two.experimental_local_results(weight.value))
        assert np.any(dense.named(net, "norms1_1_statistics")[0])
        assert np.any(dense.named(net, "head1_1_bias_0"))


def an_overflow_on_the_second_alone_skips_the_step():
    two = connect("mirrored").strategy
    with two.scope():
        net = dvn.VirtualNetwork(
            TASKS[:1], toys.tiny(), dvn.Layout([[[1]]]), seed=0, dtype="mixed_float16"
        )
        net.compile(keras.optimizers.LossScaleOptimizer(FusedNesterov(0.1), initial_scale=64.0))
        net.optimizer.build(net.trainable_weights)
    step = tf.function(lambda data: two.run(net.train_step, (data,)), autograph=False)

    def weights_after(second):
        def share(context):
            weight = second if context.replica_id_in_sync_group else 1.0
            return {"a": (*dense.batch(TASKS)["a"], tf.fill([4], weight))}

        step(two.experimental_distribute_values_from_function(share))
        copies = (two.experimental_local_results(w.value) for w in net.trainable_weights)
        return np.hstack([np.reshape(pair, (2, -1)) for pair in copies])

    before = weights_after(1.0)
    np.testing.assert_array_equal(weights_after(1e9), before)
    scales = two.experimental_local_results(net.optimizer.dynamic_scale.value)
    assert list(map(float, scales)) == [32, 32]
    after = weights_after(1.0)
    assert np.isfinite(after).all() and (after != before).any()


def their_checkpoint_opens_on_one_and_each_example_counts_once(folder):
    tasks = {"a": toys.source(folder / "a.npz", count=46)}
    options = toys.QUICK | {"backbone": toys.tiny(), "units": 1}

    def interrupt(label, done, total):
        if (label, done) == ("training", 6):
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(Stopped):
        dvn.train(tasks, folder / "run", strategy="mirrored", progress=interrupt, **options)
    assert runs.read_record(folder / "run").hardware.replicas == 2
    dvn.train(tasks, folder / "run", strategy="single", **options)
    assert [line["step"] for line in runs.read_metrics(folder / "run")] == [5, 10]

    new = {"b": toys.source(folder / "b.npz", count=46)}
    dvn.extend(folder / "run", new, folder / "more", strategy="mirrored", **toys.QUICK)
    results = list(runs.read_record(folder / "more").as_row()["results"])
    assert results == dvn.evaluate(folder / "more")
    assert {row["examples"] for row in results} == {10}


def they_tune_a_trunk_as_one_device_does(folder):
    """Batch norm is frozen in tuning, so the halves of a batch give the whole batch's update."""
    tasks, layout = {"a": toys.shades()}, dvn.Layout.by_depth(1, (1, 2))
    options = {"pretrained": write_seeded(folder / "weights"), "layout": layout, "image_size": 16}
    dvn.train(tasks, folder / "frozen", **options)
    for how in ("single", "mirrored"):
        dvn.train(tasks, folder / how, strategy=how, tune="always", **options, **toys.QUICK)
    images = tf.random.stateless_uniform((8, 16, 16, 3), (0, 0), 0, 255)
    frozen, one, two = (
        dvn.load(folder / run).body.float32_features(images, 1)[-1]
        for run in ("frozen", "single", "mirrored")
    )
    assert np.linalg.norm(two - one) < 0.05 * np.linalg.norm(one - frozen)


def the_gpu_check_passes(folder):
    """Some of its checks, on a tiny network. One that fails or raises is reported."""
    on = gpu_check.Checks(folder, ["CPU:0", "CPU:1"], toys.tiny())
    on.options["units"] = 1
    chosen = ("gradients in float16", "resume", "export", "time a step")
    checks = on.by_name(seconds=0)
    assert gpu_check.report({name: checks[name] for name in chosen}) == 0
    assert gpu_check.report({"fails": lambda: (False, "")}) == 1
    assert gpu_check.report({"raises": lambda: 1 / 0}) == 1


if __name__ == "__main__":
    they_take_one_devices_update()
    an_overflow_on_the_second_alone_skips_the_step()
    their_checkpoint_opens_on_one_and_each_example_counts_once(Path(sys.argv[1]))
    with graphs.optimised(False):
        they_tune_a_trunk_as_one_device_does(Path(sys.argv[1]))
        the_gpu_check_passes(Path(sys.argv[1]))
