"""Counts the operations of a training step on the GPU path. It traces, and runs nothing.

    python -m experiments.benchmarks.operations [--networks=wrn-14-2:2,resnet-42:4]

Each would launch a kernel, which bounds a small network's speed on a GPU. It needs no GPU, and
takes half a minute.
"""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import dvn_tf as dvn
import dvn_tf.layers  # It loads TensorFlow with the library's settings.

# isort: split
import tensorflow as tf

# These hand on a tensor or its shape, and compute nothing.
FREE = {"Const", "Identity", "IdentityN", "NoOp", "ReadVariableOp", "StopGradient", "Placeholder"}
FREE |= {"EnsureShape", "ExpandDims", "Reshape", "Shape", "ShapeN", "Squeeze"}


def as_on_a_gpu() -> AbstractContextManager[object]:
    """A context in which a step is traced as it would be for a GPU."""
    return mock.patch.object(tf.config, "get_visible_devices", lambda kind=None: ["GPU"])


def nodes(function: Any, needed: bool = False) -> Iterator[Any]:
    """A concrete function's nodes, with those of the functions that it calls, once for each call.

    `needed` leaves out what never reaches a GPU: unused results, sums of constants, and what is
    placed on the CPU.
    """
    library = function.graph.as_graph_def().library.function
    return _nodes(function.function_def, {f.signature.name: f for f in library}, needed)


def _nodes(function: Any, library: Mapping[str, Any], needed: bool) -> Iterator[Any]:
    for node in _needed(function) if needed else function.node_def:
        called = [library[a.func.name] for a in node.attr.values() if a.func.name in library]
        for each in called:
            yield from _nodes(each, library, needed)
        if not called:
            yield node


def _needed(function: Any) -> list[Any]:
    def source(tensor: str) -> str:
        return tensor.lstrip("^").partition(":")[0]

    used = set(map(source, [*function.ret.values(), *function.control_ret.values()]))
    for node in reversed(function.node_def):
        if node.name in used:
            used.update(map(source, node.input))
    varying = {argument.name for argument in function.signature.input_arg}
    for node in function.node_def:
        if varying.intersection(source(each) for each in node.input if each[0] != "^"):
            varying.add(node.name)
    kept = used & varying
    return [node for node in function.node_def if node.name in kept and "CPU" not in node.device]


def step(backbone: str, count: int) -> Any:
    """The traced step of `dvn train`'s default recipe, for some tasks."""
    side = 32 if backbone.startswith("wrn") else 64
    tasks = [dvn.Task(f"task{n}", 10 * n, (side, side, 3)) for n in range(1, count + 1)]
    net = dvn.VirtualNetwork(tasks, backbone, seed=0)
    net.compile(recipe="balanced")
    net.optimizer.build(net.trainable_weights)
    batch = tf.TensorSpec((128, side, side, 3), tf.uint8), tf.TensorSpec((128,), tf.int32)

    @tf.function(autograph=False)
    def train(batches: Any) -> None:
        net.train_step(batches)

    with as_on_a_gpu():
        return train.get_concrete_function({task.name: batch for task in tasks})


def counts(function: Any) -> list[int]:
    """The operations that compute: all that are traced, and those that are needed."""
    return [sum(n.op not in FREE for n in nodes(function, needed)) for needed in (False, True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", default="wrn-14-2:2,wrn-14-2:4,resnet-42:4")
    print("| backbone | tasks | traced | needed | of those, convolutions, batch norm and ReLU |")
    print("| --- | --- | --- | --- | --- |")
    for network in parser.parse_args().networks.split(","):
        backbone, tasks = network.split(":")
        function = step(backbone, int(tasks))
        kinds = ("Conv2D", "FusedBatchNorm", "Relu")
        layers = sum(node.op.startswith(kinds) for node in nodes(function, needed=True))
        cells = (f"{count:,}" for count in (*counts(function), layers))
        print("|", " | ".join((backbone, tasks, *cells)), "|", flush=True)


if __name__ == "__main__":
    main()
