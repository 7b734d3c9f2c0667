"""Large kernels on small maps, which the runtime joins from their blocks."""

import weakref

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.runtime import Runtime
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.engine import Engines
from tests.export.networks import pixels, softmax

LARGEST = (512, 512, 3, 3)


@pytest.fixture(scope="module")
def net():
    """Unequal units in two orders, so that a block in the wrong place shows."""
    layout = dvn.Layout([[[1], [1, 2, 3]], [[3], [3, 1, 2]]], [0.2, 0.3, 0.5])
    tasks = [dvn.Task(name, 3, (16, 16, 3)) for name in "ab"]
    return dvn.VirtualNetwork(tasks, "wrn-8-8", layout, seed=0)


@pytest.fixture(scope="module")
def bundle(net, tmp_path_factory):
    dvn.export_model(net, folder := tmp_path_factory.mktemp("joined"), "bundle")
    return folder


def largest(engine):
    [kernel] = (w for stage in engine.stages for w in stage.weights.values() if w.shape == LARGEST)
    return kernel


@pytest.mark.parametrize("dense", [False, True])
def test_joined_kernels_give_the_networks_answers(net, bundle, dense):
    images = pixels(net.tasks[0])
    with Runtime(bundle, dense=dense) as runtime:
        runtime.activate({"a": 2, "b": 2})
        for task, found in runtime.predict_all(images).items():
            np.testing.assert_allclose(found, softmax(net(images, task, 2)), atol=1e-5)


def test_a_kernel_is_in_memory_once_and_only_while_it_is_held(bundle):
    opened = Bundle(bundle)
    engines = Engines(opened)
    a, b = (engines.load(task, 2, dense=False) for task in "ab")
    assert largest(a) is largest(b)
    blocks = (
        block for stage in opened.manifest.stages["a", 2, False] for block in opened.resident(stage)
    )
    assert sum(block.nbytes for block in blocks) < largest(a).nbytes / 50

    kernel, kept = weakref.ref(largest(a)), engines.resident("b", 2)
    del a, b
    assert kernel() is not None
    del kept
    assert kernel() is None
