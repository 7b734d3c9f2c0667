"""Writes one level, or several tasks together, as an ONNX file."""

from pathlib import Path

from dvn_tf.export.contents import Contents
from dvn_tf.export.graphs import Graph
from dvn_tf.export.onnx_int8 import IntegerLevel
from dvn_tf.export.stages import Level
from dvn_tf.layers.base import Pair


def level_writer(contents: Contents, pair: Pair) -> Level:
    """What writes one of the levels into graphs, in its precision."""
    return (IntegerLevel if contents.program else Level)(contents, pair)


def write_onnx(contents: Contents, path: Path) -> None:
    """What the levels compute alike is computed once."""
    graph = Graph(contents.options.precision == "float16", mark=":")  # No task's name has a colon.
    for pair in contents.pairs:
        level = level_writer(contents, pair)
        level.add_outputs(graph, level.whole(graph), contents.task(pair).target.size)
    path.write_bytes(graph.serialised(batch_size=contents.options.batch_size))
