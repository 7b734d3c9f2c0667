"""What keeps start-up short, read off the graph of a step."""

import collections

import pytest
import tensorflow as tf
from tensorflow.python.eager import context

import dvn_tf as dvn
from tests import toys
from tests.network import dense


@pytest.fixture(scope="module")
def graph():
    net = dvn.VirtualNetwork(
        [dvn.Task(f"t{n}", 2 + n, (32, 32, 3)) for n in range(3)], "wrn-8-0.75"
    )
    net.compile("sgd")
    net.optimizer.build(net.trainable_weights)
    batch = tf.nest.map_structure(tf.constant, dense.batch(net.tasks))
    return tf.function(net.train_step, autograph=False).get_concrete_function(batch).graph


def calls(graph):
    return [op for op in graph.get_operations() if op.type.endswith("PartitionedCall")]


def test_levels_of_one_size_share_a_function(graph):
    assert (
        list(collections.Counter(op.get_attr("f").name for op in calls(graph)).values()) == [3] * 3
    )


def test_no_call_passes_a_constant_which_would_get_it_a_copy_of_its_own(graph):
    varying = set()
    for op in graph.get_operations():
        if op.type == "Placeholder" or any(tensor.op in varying for tensor in op.inputs):
            varying.add(op)
    passed = [tensor for op in calls(graph) for tensor in op.inputs]
    assert passed
    assert [tensor.name for tensor in passed if tensor.op not in varying] == []


def test_tensorflow_still_leaves_the_shared_functions_uninlined():
    """`TermGradients` relies on how the graph optimiser treats `api_implements`."""
    net = dvn.VirtualNetwork([dvn.Task(name, 2, (8, 8, 1)) for name in "ab"], toys.tiny())
    net.compile("sgd")
    net.optimizer.build(net.trainable_weights)
    batch = tf.nest.map_structure(tf.constant, dense.batch(net.tasks))
    with context.collect_graphs(optimized=True) as graphs:
        tf.function(net.train_step, autograph=False)(batch)
    operations = collections.Counter(node.op for node in max(graphs, key=_size).node)
    assert operations["PartitionedCall"] + operations["StatefulPartitionedCall"] == 4
    assert not any("Conv2D" in name for name in operations)


def _size(graph):
    return len(graph.node)
