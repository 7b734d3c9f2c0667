"""Rewrites a stage of large kernels on small maps to take them whole: see `runtime/joined.py`."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np
import onnx

from dvn_tf.export.graphs import Graph
from dvn_tf.runtime.bundle import tensor_name
from dvn_tf.runtime.joined import METADATA_KEY, Block, Kernel

# With smaller kernels or other maps, ONNX Runtime's own layout is quicker: by a tenth at 7 x 7.
LEAST_WEIGHTS = 2**19
MAP_SIDES = ([4, 4], [8, 8])


def with_whole_kernels(graph: Graph) -> bytes | None:
    """The stage's model with all its weights as inputs; None if it is better off with constants."""
    ends = graph.inputs | graph.outputs
    maps = [list(shape[2:]) for name, shape in ends.items() if name.startswith("map")]
    if not all(sides in MAP_SIDES for sides in maps):
        return None
    model = onnx.load_model_from_string(graph.serialised(constant=()))
    kernels = {
        tensor_name(place, index): Kernel(tensor.shape, (Block(place, index, (0, 0, 0, 0)),))
        for place, (piece, tensors) in enumerate(graph.pieces.items())
        for index, tensor in enumerate(tensors)
        if piece in graph.shared and tensor.dtype == np.float32 and tensor.ndim == 4
    }
    joins, nodes = set(), []
    for node in model.graph.node:
        if node.op_type == "Concat" and all(name in kernels for name in node.input):
            axis = onnx.helper.get_node_attr_value(node, "axis")
            kernels[node.output[0]] = _joined([kernels[name] for name in node.input], axis)
            joins.add(node.output[0])
        else:
            nodes.append(node)
    used = {name for node in nodes for name in node.input}
    whole = {name: kernels[name] for name in sorted(joins & used)}
    if not any(math.prod(kernel.shape) >= LEAST_WEIGHTS for kernel in whole.values()):
        return None

    inputs = [value for value in model.graph.input if value.name in used]
    for name, kernel in whole.items():
        inputs.append(
            onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, kernel.shape)
        )
    outputs, constants = model.graph.output, model.graph.initializer
    model.graph.CopyFrom(onnx.helper.make_graph(nodes, "dvn", inputs, outputs, constants))
    model.metadata_props.add(key=METADATA_KEY, value=msgspec.json.encode(whole).decode())
    return bytes(model.SerializeToString(deterministic=True))


def _joined(parts: Sequence[Kernel], axis: int) -> Kernel:
    def with_side(sides: tuple[int, ...], side: int) -> tuple[int, ...]:
        return (*sides[:axis], side, *sides[axis + 1 :])

    blocks, length = [], 0
    for part in parts:
        for block in part.blocks:
            start = with_side(block.start, length + block.start[axis])
            blocks.append(Block(block.piece, block.tensor, start))
        length += part.shape[axis]
    return Kernel(with_side(parts[0].shape, length), tuple(blocks))
