"""An ONNX graph as the layers write it, with its weights kept beside it."""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from onnx import AttributeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from dvn_tf.layers.base import Pair
from dvn_tf.layers.slices import WeightView
from dvn_tf.runtime.bundle import tensor_name
from dvn_tf.spec.phases import Part

OPSET = 17
IR_VERSION = 8

Sides = Sequence[int | str | None]


class Graph:
    """Collects nodes. The same operator on the same inputs is one node, whoever asks for it.

    `pieces` has the groups of weights that are stored together, and `shared` names those that
    belong to no task. `unsigned` names the inputs and outputs that are uint8, not float32.
    With `float16`, kernels are stored as that. Inner names begin with `mark`.
    """

    def __init__(self, float16: bool = False, mark: str = "") -> None:
        self._float16, self._mark = float16, mark
        self.inputs: dict[str, Sides] = {}
        self.outputs: dict[str, Sides] = {}
        self.unsigned: set[str] = set()
        self.pieces: dict[str, list[np.ndarray]] = {}
        self.shared: set[str] = set()
        self._nodes: dict[tuple[object, ...], Any] = {}
        self._constants: dict[tuple[str, bytes], TensorProto] = {}
        self._stored: dict[tuple[str, str, int], str] = {}
        self._renamed: dict[str, str] = {}
        self._first: str | None = None
        self.begin("")

    def begin(self, step: str) -> None:
        """Says which step the next weights belong to."""
        self._step, self._asked = step, collections.Counter[str]()
        self._first = self._first or step

    def node(self, op: str, *inputs: str, **attributes: Any) -> str:
        node = helper.make_node(op, inputs, [f"{self._mark}n{len(self._nodes)}"], **attributes)
        key = (op, *inputs, node.name, *map(AttributeProto.SerializeToString, node.attribute))
        return str(self._nodes.setdefault(key, node).output[0])

    def output(self, name: str, x: str, shape: Sides) -> None:
        """Makes a value an output. It is renamed where it can be, since Identity copies it."""
        if x in self.inputs or x in self._renamed:
            x = self.node("Identity", x, name=name)
        self._renamed[x] = name
        self.outputs[name] = shape

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        array: np.ndarray = np.asarray(values, dtype)
        key = f"{array.dtype}{array.shape}", array.tobytes()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(
                array, f"{self._mark}c{len(self._constants)}"
            )
        return str(self._constants[key].name)

    def weight(
        self, view: WeightView, values: np.ndarray | None = None, order: Sequence[int] = ()
    ) -> str:
        order, names = list(order or range(len(view.shape))), []
        blocks = view.variables if values is None else view.split(values)
        for key, block in zip(view.keys, blocks, strict=True):
            array, part = np.asarray(block).transpose(order), view.sliced.parts[key]
            array = array if array.dtype == np.uint8 else array.astype(np.float32)
            names.append(self._store(self._piece_of(part), array, shared=part.task is None))
        count = len(view.units)
        for axis in reversed(list(view.sliced.axes)):
            rows = (names[at : at + count] for at in range(0, len(names), count))
            names = [self.join(row, order.index(axis)) for row in rows]
        return names[0]

    def array(self, values: np.ndarray, name: str, owner: Pair | None) -> str:
        """Weights that are no block of the network: a level's own, or shared under this name."""
        piece = name if owner is None else self._level_piece(*owner)
        return self._store(piece, values, shared=owner is None)

    def window(self, x: str, kernel: int, stride: int, centred: bool) -> dict[str, Any]:
        # No padding here depends on the size of the map, so tasks of any size share a graph.
        window = {"kernel_shape": [kernel, kernel], "strides": [stride, stride]}
        if stride > 1 and kernel > 1 and not centred:
            return window | {"auto_pad": "SAME_UPPER"}
        before = kernel // 2 if centred else (kernel - 1) // 2
        return window | {"pads": [before] * 2 + [kernel - 1 - before] * 2}

    def join(self, parts: list[str], axis: int) -> str:
        return self.node("Concat", *parts, axis=axis) if parts[1:] else parts[0]

    def serialised(
        self, constant: Collection[str] | None = None, batch_size: int | None = None
    ) -> bytes:
        """The ONNX model with its weights, or without any if the `constant` pieces are named.

        The runtime then supplies those as it loads the graph, and the others as inputs.
        """

        def ends(shapes: Mapping[str, Sides]) -> list[ValueInfoProto]:
            return [
                _value(name, [batch_size or batch, *sides], "u1" if name in self.unsigned else "f4")
                for name, (batch, *sides) in shapes.items()
            ]

        inputs, outputs = ends(self.inputs), ends(self.outputs)
        constants = list(self._constants.values())
        for place, (piece, tensors) in enumerate(self.pieces.items()):
            for index, tensor in enumerate(tensors):
                name = self._mark + tensor_name(place, index)
                if constant is None:
                    constants.append(numpy_helper.from_array(tensor, name))
                elif piece in constant:
                    constants.append(_external(name, tensor))
                else:  # Open sizes let tasks with different numbers of classes use one graph.
                    inputs.append(_value(name, [None] * tensor.ndim, tensor.dtype))
        graph = helper.make_graph(list(self._nodes.values()), "dvn", inputs, outputs, constants)
        for names in (names for node in graph.node for names in (node.input, node.output)):
            names[:] = [self._renamed.get(name, name) for name in names]
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
        )
        return bytes(model.SerializeToString(deterministic=True))

    def _piece_of(self, part: Part) -> str:
        if part.task and part.level:
            return self._level_piece(part.task, part.level)
        owners = (part.task, *part.units) if part.task else part.units
        return f"{part.kind}{'_'.join(map(str, owners))}@{self._step}"

    def _level_piece(self, task: int, level: int) -> str:
        return f"level{task}_{level}@{self._first}"

    def _store(self, piece: str, tensor: np.ndarray, shared: bool) -> str:
        """Names a tensor. A step that is walked again, for another task, finds the same one."""
        self._asked[piece] += 1
        if (key := (piece, self._step, self._asked[piece])) not in self._stored:
            # The engine casts a constant once, as it loads. A large number's kernel may not fit.
            if self._float16 and tensor.ndim > 1 and np.abs(tensor).max() <= np.finfo("f2").max:
                half = self._add(piece, tensor.astype(np.float16))
                self._stored[key] = self.node("Cast", half, to=TensorProto.FLOAT)
            else:
                self._stored[key] = self._add(piece, tensor)
            if shared:
                self.shared.add(piece)
        return self._stored[key]

    def _add(self, piece: str, tensor: np.ndarray) -> str:
        tensors = self.pieces.setdefault(piece, [])
        tensors.append(tensor)
        return self._mark + tensor_name(list(self.pieces).index(piece), len(tensors) - 1)


def _value(name: str, shape: Sides, dtype: Any) -> ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, shape)


def _external(name: str, like: np.ndarray) -> TensorProto:
    """A constant whose values the runtime supplies."""
    kind = helper.np_dtype_to_tensor_dtype(like.dtype)
    tensor = TensorProto(
        name=name, dims=like.shape, data_type=kind, data_location=TensorProto.EXTERNAL
    )
    tensor.external_data.add(key="location", value="supplied")
    return tensor
