"""The step that a GPU would get, traced and never run."""

import collections
import functools

import pytest
import tensorflow as tf
from tensorflow.python.eager import context
from tensorflow.python.framework import kernels

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.network.cpu import lanes
from dvn_tf.network.objective import Objective
from experiments.benchmarks import operations
from tests.toys import tiny

A, B = dvn.Task("a", 2, (8, 8, 1)), dvn.Task("b", 3, (12, 10, 3))
TYPES = tf.float32, tf.bfloat16, tf.float16
registered = functools.cache(lambda op: kernels.get_registered_kernels_for_op(op).kernel)
needs_gpu_kernels = pytest.mark.skipif(
    not any(kernel.device_type == "GPU" for kernel in registered("Conv2D")),
    reason="this build of TensorFlow has no GPU kernels",
)


def lacking(function, half=tf.float16):
    """The operations without a GPU kernel, with `half` wherever the graph has float16."""

    def allows(constraint, node):
        given = node.attr[constraint.name]
        types = (half if each == tf.float16 else each for each in given.list.type or [given.type])
        return all(each in list(constraint.allowed_values.list.type) for each in types)

    return {
        node.op
        for node in operations.nodes(function, needed=True)
        if not any(
            kernel.device_type in ("GPU", "DEFAULT")
            and all(allows(constraint, node) for constraint in kernel.constraint)
            for kernel in registered(node.op)
        )
    }


def traced(net, phase=None, old=None, recipe="balanced", **options):
    phase = phase or dvn.Phase("joint", range(1, len(net.tasks) + 1))
    net.compile(recipe=recipe)
    options |= {"decay": 1e-4, "balanced": recipe == "balanced"}
    net.set_objective(Objective(net.body, phase, old and old.body, **options))
    net.optimizer.build(list(net.objective.trained().values()))
    batch = {
        task.name: (tf.TensorSpec((4, *task.image_shape), tf.uint8), tf.TensorSpec([4], tf.int32))
        for task in (net.tasks[number - 1] for number in phase.labelled)
    }
    return tf.function(net.train_step, autograph=False).get_concrete_function(batch)


def counted(function):
    return collections.Counter(node.op for node in operations.nodes(function, needed=True))


@pytest.fixture
def gpu():
    with operations.as_on_a_gpu():
        yield


@needs_gpu_kernels
def test_the_audit_finds_an_operation_or_a_type_without_a_kernel():
    def faulty(x):
        return tf.image.resize(x, (2, 2), antialias=True), tf.nn.lrn(x), tf.nn.relu(x)

    function = tf.function(faulty, autograph=False).get_concrete_function(
        tf.TensorSpec((1, 4, 4, 1), tf.float16)
    )
    assert lacking(function) == {"ScaleAndTranslate", "LRN"}
    assert lacking(function, tf.float32) == {"ScaleAndTranslate"}


@needs_gpu_kernels
@pytest.mark.parametrize(
    ("command", "method"),
    [
        (command, method)
        for command in ("train", "extend", "extend_exact")
        for method in methods.available(command)
        if method != "exits"  # Its heads are solved, so its only steps are those of tuning.
    ],
)
def test_every_method_has_gpu_kernels_in_every_precision(gpu, command, method):
    make = methods.available(command)[method]
    if command == "train":
        plan, old, new = make(2, None), None, B
    else:
        old = dvn.VirtualNetwork([A], tiny(), dvn.Layout([[[1]]]))
        plan = make(old.layout)
        new = dvn.Task("b", 2, (A if plan.old_input else B).image_shape, hidden=plan.hidden)
    # Float16's step has every operation of the others, and the loss scaler's too.
    net = dvn.VirtualNetwork([A, new], tiny(), plan.layout, dtype="mixed_float16")
    for step in (traced(net, phase, old) for phase in plan.phases):
        assert [lacking(step, half) for half in TYPES] == [set()] * 3


@needs_gpu_kernels
@pytest.mark.parametrize(
    ("backbone", "units", "dtype", "options"),
    [
        ("wrn-8-0.25", 1, "float32", {"recipe": "plain"}),
        ("classic-18-0.0625", 1, "mixed_bfloat16", {"recipe": "fine_tune"}),
        (tiny(), 4, "mixed_float16", {"sample_levels": True}),
    ],
)
def test_so_do_the_backbones_recipes_and_sampling(gpu, backbone, units, dtype, options):
    net = dvn.VirtualNetwork([B], backbone, dvn.Layout.paper(1, units), dtype=dtype)
    step = traced(net, **options)
    assert [lacking(step, half) for half in TYPES] == [set()] * 3


@needs_gpu_kernels
@pytest.mark.parametrize("backbone", ["mobilenetv2", "mobilenetv3-small", "efficientnet-b0"])
def test_so_does_tuning_a_mobile_backbone(gpu, backbone):
    net = dvn.VirtualNetwork([B], backbone, dvn.Layout.by_depth(1, [2]), dtype="mixed_float16")
    step = traced(net, recipe="fine_tune")
    assert counted(step)["DepthwiseConv2dNativeBackpropFilter"] == 2
    assert [lacking(step, half) for half in TYPES] == [set()] * 3


def test_a_gpu_gets_plain_convolutions_fused_batch_norm_and_one_lane():
    net = dvn.VirtualNetwork([A], tiny(64), dvn.Layout([[[1]]]))
    assert counted(traced(net))["BatchMatMulV2"]
    pair = dvn.VirtualNetwork([A, B], tiny()).architecture
    assert len(lanes.divide(pair, pair.layout.pairs(), sampled=False)) == 2
    with operations.as_on_a_gpu():
        found = counted(traced(net))
        assert len(lanes.divide(pair, pair.layout.pairs(), sampled=False)) == 1
    assert (found["BatchMatMulV2"], found["Conv2D"], found["FusedBatchNormV3"]) == (0, 2, 2)


def test_a_step_gains_no_operations_unnoticed():
    step = operations.step("wrn-14-2", 2)
    assert counted(step)["Conv2D"] == 4 * 13
    assert operations.counts(step)[1] <= 950


def test_exports_are_checked_on_the_cpu_since_a_gpu_would_round_to_tf32(tmp_path, monkeypatch):
    net, devices = dvn.VirtualNetwork([A], tiny(), dvn.Layout([[[1]]])), {}

    def watch(name, convolve):
        def watched(*arguments, **options):
            if tf.executing_eagerly():
                devices.setdefault(name, set()).add(context.context().device_spec.device_type)
            return convolve(*arguments, **options)

        monkeypatch.setattr(tf.nn, name, watched)

    watch("conv2d", tf.nn.conv2d)  # ours
    watch("convolution", tf.nn.convolution)  # Keras'
    dvn.export_model(net, tmp_path / "out", "keras")
    assert devices == {"conv2d": {"CPU"}, "convolution": {"CPU"}}
