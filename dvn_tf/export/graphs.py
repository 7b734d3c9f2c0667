"""A level's two ONNX graphs for the bundle, and the weights that they name. Neither holds any.

The shared graph takes the weights as inputs. The dense one takes them as constants, whose blocks
the engine joins once, as it loads the graph.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from dvn_tf.layers import activations
from dvn_tf.layers.body import Body
from dvn_tf.layers.slices import View
from dvn_tf.runtime.bundle import tensor_name
from dvn_tf.spec.phases import Part
from dvn_tf.spec.steps import padding

OPSET = 17
IR_VERSION = 8


def level_graph(body: Body, task: int, level: int) -> "Graph":
    """Walks a level's layers."""
    graph = Graph(body.architecture.task(task).image_shape)
    steps, sizes = body.architecture.backbone.steps, body.architecture.map_sizes(task)

    def apply(position: int, x: Any) -> str:
        (layer, options), activation = body.steps[position], steps[position].activation
        y = layer.onnx(graph, x, task, level, **options)
        y = activations.ONNX[activation](graph, y) if activation else y
        graph.sizes[y] = sizes[position]
        return y

    images = graph.node("Transpose", "images", perm=[0, 3, 1, 2])
    graph.sizes[images] = graph.image_shape[:2]
    features = graph.node("Flatten", graph.join(body.walk(images, apply), axis=1))
    graph.finish(body.head.onnx(graph, features, task, level))
    return graph


class Graph:
    """Collects nodes. `pieces` has the groups of weights that are resident together."""

    def __init__(self, image_shape: Sequence[int]) -> None:
        self.image_shape = image_shape
        self.sizes: dict[str, Sequence[int]] = {}
        self.pieces: dict[str, list[np.ndarray]] = {}
        self._nodes: list[Any] = []
        self._constants: dict[tuple[str, bytes], Any] = {}

    def finish(self, logits: str) -> None:
        """Names the outputs."""
        self._nodes.append(helper.make_node("Identity", [logits], ["logits"]))
        self._nodes.append(helper.make_node("Softmax", [logits], ["probabilities"]))

    def tensors(self) -> dict[str, np.ndarray]:
        """The weights, by their names in the graph."""
        return {
            tensor_name(place, index): tensor
            for place, piece in enumerate(self.pieces.values())
            for index, tensor in enumerate(piece)
        }

    def serialised(self, dense: bool) -> bytes:
        """The ONNX model."""
        shapes = {name: tensor.shape for name, tensor in self.tensors().items()}
        inputs = [_value("images", ["batch", *self.image_shape])]
        constants = list(self._constants.values())
        if dense:
            constants += [_external(name, shape) for name, shape in shapes.items()]
        else:
            # Open sizes let tasks with different numbers of classes use one graph.
            inputs += [_value(name, [None] * len(shape)) for name, shape in shapes.items()]
        outputs = [_value(name, ["batch", None]) for name in ("logits", "probabilities")]
        model = helper.make_model(
            helper.make_graph(self._nodes, "level", inputs, outputs, constants),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
        )
        return bytes(model.SerializeToString(deterministic=True))

    def node(self, op: str, *inputs: str, **attributes: Any) -> str:
        output = f"n{len(self._nodes)}"
        self._nodes.append(helper.make_node(op, inputs, [output], **attributes))
        return output

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        array: np.ndarray = np.asarray(values, dtype)
        key = f"{array.dtype}{array.shape}", array.tobytes()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, f"c{len(self._constants)}")
        return str(self._constants[key].name)

    def weight(
        self, view: View, values: np.ndarray | None = None, order: Sequence[int] = ()
    ) -> str:
        order, names = list(order or range(len(view.shape))), []
        for key, block in zip(view.keys, view.variables, strict=True):
            piece = _piece_name(view.sliced.parts[key])
            tensors = self.pieces.setdefault(piece, [])
            names.append(tensor_name(list(self.pieces).index(piece), len(tensors)))
            tensors.append(block.numpy().transpose(order) if values is None else values)
        count = len(view.units)
        for axis in reversed(list(view.sliced.axes)):
            rows = (names[at : at + count] for at in range(0, len(names), count))
            names = [self.join(row, order.index(axis)) for row in rows]
        return names[0]

    def window(self, x: str, kernel: int, stride: int, centred: bool) -> dict[str, list[int]]:
        (top, bottom), (left, right) = (padding(n, kernel, stride, centred) for n in self.sizes[x])
        pads = [top, left, bottom, right]
        return {"kernel_shape": [kernel, kernel], "strides": [stride, stride], "pads": pads}

    def join(self, parts: list[str], axis: int) -> str:
        return self.node("Concat", *parts, axis=axis) if parts[1:] else parts[0]


def _piece_name(part: Part) -> str:
    if part.level:
        return f"level{part.task}_{part.level}"
    return part.kind + "_".join(map(str, (part.task, *part.units) if part.task else part.units))


def _value(name: str, shape: Sequence[int | str | None]) -> Any:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def _external(name: str, shape: Sequence[int]) -> Any:
    """A constant whose values the runtime supplies."""
    tensor = TensorProto(
        name=name, dims=shape, data_type=TensorProto.FLOAT, data_location=TensorProto.EXTERNAL
    )
    tensor.external_data.add(key="location", value="supplied")
    return tensor
