"""A level's two ONNX graphs for the bundle. Neither holds a weight.

The shared graph takes the weights as inputs, and runs a convolution for each block. The dense one
takes them as constants and joins the blocks, which the engine does once, as it loads the graph.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from dvn_tf.runtime.bundle import tensor_name
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.backbones import padding

OPSET = 17
IR_VERSION = 8
_LEAST_SQUARED_NORM = 1e-12  # as in tf.math.l2_normalize

Shapes = Sequence[Sequence[int]]


def level_graph(
    architecture: Architecture, task: int, level: int, pieces: Sequence[Shapes], dense: bool
) -> bytes:
    """`pieces` has the shapes of the level's own piece, its input blocks, then its unit blocks."""
    graph = _Graph(architecture, task, level, dense)
    graph.head(graph.body(), len(pieces[0]))
    shapes = {
        tensor_name(place, index): shape
        for place, piece in enumerate(pieces)
        for index, shape in enumerate(piece)
    }
    inputs = [_value("images", ["batch", *architecture.task(task).image_shape])]
    constants = list(graph.constants.values())
    if dense:
        constants += [_external(name, shape) for name, shape in shapes.items()]
    else:
        # Open sizes let tasks with different numbers of classes use one graph.
        inputs += [_value(name, [None] * len(shape)) for name, shape in shapes.items()]
    outputs = [_value(name, ["batch", None]) for name in ("logits", "probabilities")]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "level", inputs, outputs, constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    return bytes(model.SerializeToString(deterministic=True))


class _Graph:
    """Collects nodes. Feature maps are [batch, channels, height, width]."""

    def __init__(self, architecture: Architecture, task: int, level: int, dense: bool) -> None:
        self.architecture, self.task, self.level, self.dense = architecture, task, level, dense
        self.units = len(architecture.layout.units(task, level))
        self.nodes: list[Any] = []
        self.constants: dict[tuple[str, bytes], Any] = {}

    def body(self) -> str:
        backbone, sizes = self.architecture.backbone, self.architecture.map_sizes(self.task)
        convs, norms = backbone.positions("conv"), backbone.positions("norm")
        maps: list[str] = []
        for position, step in enumerate(backbone.steps):
            if step.op == "input":
                maps.append(self.input_layer())
                continue
            x, size = maps[step.inputs[0]], sizes[step.inputs[0]]
            before, after = self.channels(backbone.input_width(position)), self.channels(step.width)
            window = self.window(size, step.kernel, step.stride)
            match step.op:
                case "conv":
                    y = self.conv(x, convs.index(position), before, window)
                case "norm":
                    y = self.norm(x, norms.index(position), sum(after))
                case "pool":
                    y = self.node("MaxPool", x, **window)
                case "shortcut":
                    y = self.shortcut(self.node("AveragePool", x, **window), before, after)
                case "add":
                    y = self.node("Add", x, maps[step.inputs[1]])
            maps.append(self.node("Relu", y) if step.relu else y)
        return self.node("Flatten", self.node("GlobalAveragePool", maps[-1]))

    def input_layer(self) -> str:
        backbone, task = self.architecture.backbone, self.architecture.task(self.task)
        x = self.node("Sub", "images", self.constant(backbone.pixel_mean))
        x = self.node("Div", x, self.constant(backbone.pixel_scale))
        x = self.node("Transpose", x, perm=[0, 3, 1, 2])
        kernel = self.join([tensor_name(1 + unit, 0) for unit in range(self.units)], axis=0)
        side, stride, _ = backbone.input_layer(task)
        return self.node("Conv", x, kernel, **self.window(task.image_shape[:2], side, stride))

    def conv(self, x: str, index: int, channels: list[int], window: dict[str, Any]) -> str:
        units = range(self.units)
        rows = [[tensor_name(1 + self.units * (1 + i) + o, index) for i in units] for o in units]
        if self.dense:
            kernel = self.join([self.join(row, axis=1) for row in rows], axis=0)
            return self.node("Conv", x, kernel, **window)
        slices, outputs = self.split(x, channels), []
        for row in rows:
            terms = [self.node("Conv", *pair, **window) for pair in zip(slices, row, strict=True)]
            outputs.append(self.node("Sum", *terms) if terms[1:] else terms[0])
        return self.join(outputs, axis=1)

    def norm(self, x: str, index: int, channels: int) -> str:
        # The stored gain and shift have the statistics in them already.
        gain, shift = tensor_name(0, 2 * index), tensor_name(0, 2 * index + 1)
        neutral = self.constant(np.zeros(channels)), self.constant(np.ones(channels))
        return self.node("BatchNormalization", x, gain, shift, *neutral, epsilon=0.0)

    def shortcut(self, x: str, before: list[int], after: list[int]) -> str:
        if self.dense:
            # A convolution that picks channels keeps the maps in the engine's quick layout.
            starts = np.cumsum([0, *after[:-1]])
            places = np.concatenate(
                [at + np.arange(n) for at, n in zip(starts, before, strict=True)]
            )
            picks = np.arange(sum(after))[:, None] == places
            return self.node("Conv", x, self.constant(picks[..., None, None]))
        padded = [
            self.node("Pad", piece, self.constant([0, 0, 0, 0, 0, new - old, 0, 0], np.int64))
            for piece, old, new in zip(self.split(x, before), before, after, strict=True)
        ]
        return self.join(padded, axis=1)

    def head(self, x: str, tensors: int) -> None:
        first = 2 * len(self.architecture.backbone.positions("norm"))
        names = [tensor_name(0, index) for index in range(first, tensors)]
        if self.architecture.task(self.task).hidden:
            squares = self.node("ReduceSumSquare", x, axes=[1])
            norm = self.node("Sqrt", self.node("Max", squares, self.constant(_LEAST_SQUARED_NORM)))
            x = self.node("Mul", self.node("Div", x, norm), names.pop(0))
        for at in range(0, len(names) - 2, 2):
            x = self.node("Relu", self.node("Gemm", x, *names[at : at + 2]))
        self.nodes.append(helper.make_node("Gemm", [x, *names[-2:]], ["logits"]))
        self.nodes.append(helper.make_node("Softmax", ["logits"], ["probabilities"]))

    def window(self, size: Sequence[int], side: int, stride: int) -> dict[str, list[int]]:
        centred = self.architecture.backbone.classic
        (top, bottom), (left, right) = (padding(n, side, stride, centred) for n in size)
        pads = [top, left, bottom, right]
        return {"kernel_shape": [side, side], "strides": [stride, stride], "pads": pads}

    def channels(self, width: int) -> list[int]:
        return list(self.architecture.channels(self.task, self.level, width).values())

    def node(self, op: str, *inputs: str, **attributes: Any) -> str:
        output = f"n{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [output], **attributes))
        return output

    def join(self, parts: list[str], axis: int) -> str:
        return self.node("Concat", *parts, axis=axis) if parts[1:] else parts[0]

    def split(self, x: str, channels: list[int]) -> list[str]:
        if len(channels) == 1:
            return [x]
        outputs = [f"n{len(self.nodes)}.{unit}" for unit in range(len(channels))]
        sizes = self.constant(channels, np.int64)
        self.nodes.append(helper.make_node("Split", [x, sizes], outputs, axis=1))
        return outputs

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        array: np.ndarray = np.asarray(values, dtype)
        key = f"{array.dtype}{array.shape}", array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return str(self.constants[key].name)


def _value(name: str, shape: Sequence[int | str | None]) -> Any:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def _external(name: str, shape: Sequence[int]) -> Any:
    """A constant whose values the runtime supplies."""
    tensor = TensorProto(
        name=name, dims=shape, data_type=TensorProto.FLOAT, data_location=TensorProto.EXTERNAL
    )
    tensor.external_data.add(key="location", value="supplied")
    return tensor
