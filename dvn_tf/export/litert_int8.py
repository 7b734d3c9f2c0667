"""Writes integer operators as a LiteRT model, one operator of LiteRT for each."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export.int8.operators import HIGHEST, LOWEST, Operator, Program, Tensor, Window
from dvn_tf.runtime.arena import is_widened
from dvn_tf.spec.steps import needs_explicit_padding, padding

_TYPES = {
    "float32": schema.TensorType.FLOAT32,
    "int32": schema.TensorType.INT32,
    "int8": schema.TensorType.INT8,
}
# Each operator's options, and its first version that takes int8.
_OPERATORS = {
    "ADD": ("AddOptions", 2),
    "AVERAGE_POOL_2D": ("Pool2DOptions", 2),
    "CONCATENATION": ("ConcatenationOptions", 2),
    "CONV_2D": ("Conv2DOptions", 3),
    "DEPTHWISE_CONV_2D": ("DepthwiseConv2DOptions", 3),
    "DEQUANTIZE": ("DequantizeOptions", 2),
    "L2_NORMALIZATION": ("L2NormOptions", 2),
    "LOGISTIC": (None, 2),
    "MAX_POOL_2D": ("Pool2DOptions", 2),
    "MEAN": ("ReducerOptions", 2),
    "MUL": ("MulOptions", 2),
    "PAD": ("PadOptions", 2),
    "QUANTIZE": ("QuantizeOptions", 1),
    "RESHAPE": (None, 1),
    "SOFTMAX": ("SoftmaxOptions", 2),
    "SUB": ("SubOptions", 2),
}
_NAMES = {
    "add": "ADD",
    "average_pool": "AVERAGE_POOL_2D",
    "concatenate": "CONCATENATION",
    "conv": "CONV_2D",
    "depthwise": "DEPTHWISE_CONV_2D",
    "l2_normalize": "L2_NORMALIZATION",
    "max_pool": "MAX_POOL_2D",
    "mean": "MEAN",
    "multiply": "MUL",
    "sigmoid": "LOGISTIC",
    "subtract": "SUB",
}
_ACTIVATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "softmax": ("SOFTMAX", {"beta": 1.0}),
    "sigmoid": ("LOGISTIC", {}),
}

_PROBABILITIES = 1 / 256, LOWEST  # as LiteRT requires of an activation's output

Quantization = tuple[Any, int]  # the scale or scales, and the zero point


class Writer:
    """Builds a model of one subgraph. Tensors are known by their numbers.

    With `saves_memory`, the largest maps are never copied in order to pad them.
    """

    def __init__(self, program: Program, batch_size: int | None, saves_memory: bool) -> None:
        self._program, self._batch_size, self._saves_memory = program, batch_size, saves_memory
        self._graph = schema.SubGraphT(tensors=[], inputs=[], outputs=[], operators=[])
        self._model = schema.ModelT(3, [], [self._graph], buffers=[schema.BufferT()], metadata=[])
        self._numbers: dict[Tensor, int] = {}
        self._buffers: dict[bytes, int] = {}
        self._constants: dict[object, int] = {}

    def add_operators(self, shape: Sequence[int], integer_input: bool) -> None:
        """Adds the input, and every operator."""
        operators, pixels = self._program.operators(), (1.0, LOWEST)
        x = self._map(shape, pixels if integer_input else None)
        self._graph.inputs = [x]
        if not integer_input:
            x = self._node("QUANTIZE", [x], self._map(shape, pixels))
        self._numbers[operators[0].inputs[0]] = x
        self._largest_map = _largest_map(operators, shape)
        for op in operators:
            self._numbers[op.output] = self._operator(op)

    def vector(self, tensor: Tensor, in_floats: bool) -> int:
        """A pooled map as [batch, channels]. In float32, its encoding's offset is added."""
        x = self._reshaped(self._numbers[tensor], [tensor.channels], self._quantization(tensor))
        if not in_floats:
            return x
        x = self._node("DEQUANTIZE", [x], self._map([tensor.channels], None))
        offsets = self._program.encodings[tensor.name].offsets.astype(np.float32)
        if not offsets.any():
            return x
        return self._node("ADD", [x, self._constant(offsets)], self._map([tensor.channels], None))

    def times_complement(self, x: int, unknown: int) -> int:
        """Probabilities times 1 less `unknown`, in int8 or float32."""
        if self._graph.tensors[x].quantization is None:
            one, rest, product = self._constant(np.ones((1, 1), np.float32)), None, None
        else:
            rest, product = (np.float32(1 / 255), LOWEST), _PROBABILITIES
            one = self._constant(np.full((1, 1), HIGHEST, np.int8), rest)
        known = self._node("SUB", [one, unknown], self._map([1], rest))
        return self._node("MUL", [x, known], self._map(self._shape(x), product))

    def activate(self, x: int, activation: str) -> int:
        """Applies a head's activation, by its name in Keras, to int8 or float32 logits."""
        if activation == "linear":
            return x
        integers = self._graph.tensors[x].quantization is not None
        y = self._map(self._shape(x), _PROBABILITIES if integers else None)
        name, options = _ACTIVATIONS[activation]
        return self._node(name, [x], y, **options)

    def model(self, outputs: Mapping[str, int]) -> Any:
        """The finished model, with its signature."""
        self._graph.outputs = list(outputs.values())
        ends = [
            [schema.TensorMapT(name.encode(), number) for name, number in named.items()]
            for named in ({"images": self._graph.inputs[0]}, outputs)
        ]
        self._model.signatureDefs = [schema.SignatureDefT(*ends, "serving_default")]
        return self._model

    def _operator(self, op: Operator) -> int:
        if op.kind == "channel_max":
            return self._channel_max(op)
        inputs, options = [self._numbers[tensor] for tensor in op.inputs], dict[str, Any]()
        sizes, (side, stride, _) = self._shape(inputs[0])[:2], op.window
        if op.has_kernel or op.kind.endswith("pool"):
            op = self._widened(op, self._shape(inputs[0]))
            inputs[0], mode = self._padded(inputs[0], op)
            options = {"padding": mode, "strideH": stride, "strideW": stride}
            sizes = [-(-size // stride) for size in sizes]
        if op.has_kernel:
            inputs += self._weights(op)
            options |= {"depthMultiplier": 1} if op.kind == "depthwise" else {}
        elif op.kind.endswith("pool"):
            options |= {"filterHeight": side, "filterWidth": side}
        elif op.kind == "mean":
            inputs.append(self._constant(np.array([1, 2], np.int32)))
            options, sizes = {"keepDims": True}, [1, 1]
        elif op.kind == "concatenate":
            options = {"axis": 3}
        output = self._map([*sizes, op.output.channels], self._quantization(op.output))
        return self._node(_NAMES[op.kind], inputs, output, **options)

    def _channel_max(self, op: Operator) -> int:
        """As a pooling over the rows of a column, which every engine and NPU has."""
        (source,), encoding = op.inputs, self._quantization(op.output)
        column = self._reshaped(self._numbers[source], [source.channels, 1, 1], encoding)
        window = {"filterHeight": source.channels, "filterWidth": 1, "strideH": 1, "strideW": 1}
        y = self._map([1, 1, 1], encoding)
        return self._node("MAX_POOL_2D", [column], y, padding=schema.Padding.VALID, **window)

    def _widened(self, op: Operator, shape: Sequence[int]) -> Operator:
        """With a last row and column of zeros in its kernel, SAME gives the centred padding."""
        is_copied = needs_explicit_padding(shape[:2], *op.window)
        is_large = is_widened(math.prod(shape), self._largest_map, op.window.stride)
        if not (self._saves_memory and op.has_kernel and is_copied and is_large):
            return op
        kernel = np.pad(op.kernel, [(0, 1), (0, 1), (0, 0), (0, 0)])
        return dataclasses.replace(op, kernel=kernel, window=Window(len(kernel), op.window.stride))

    def _padded(self, x: int, op: Operator) -> tuple[int, int]:
        """The map and its padding mode. PAD copies the map, so it is used only if SAME differs."""
        *sizes, channels = self._shape(x)
        if not needs_explicit_padding(sizes, *op.window):
            return x, schema.Padding.SAME
        sides = [padding(size, *op.window) for size in sizes]
        shape = [*(size + sum(both) for size, both in zip(sizes, sides, strict=True)), channels]
        amounts = self._constant(np.array([(0, 0), *sides, (0, 0)], np.int32))
        y = self._map(shape, self._quantization(op.inputs[0]))
        return self._node("PAD", [x, amounts], y), schema.Padding.VALID

    def _weights(self, op: Operator) -> list[int]:
        input_scale, _ = self._quantization(op.inputs[0])
        kernel = op.kernel.transpose(3, 0, 1, 2)
        return [
            self._constant(kernel, (op.scales, 0), axis=3 if op.kind == "depthwise" else 0),
            self._constant(op.bias, (op.scales * np.float32(input_scale), 0)),
        ]

    def _reshaped(self, x: int, shape: Sequence[int], quantization: Quantization) -> int:
        sides = self._constant(np.array([self._batch_size or -1, *shape], np.int32))
        return self._node("RESHAPE", [x, sides], self._map(shape, quantization))

    def _quantization(self, tensor: Tensor) -> Quantization:
        encoding = self._program.encodings[tensor.name]
        return encoding.scale, encoding.zero_point

    def _shape(self, x: int) -> list[int]:
        """Without the batch."""
        return list(self._graph.tensors[x].shape[1:])

    def _map(self, shape: Sequence[int], quantization: Quantization | None) -> int:
        kind = "int8" if quantization else "float32"
        number = self._tensor([self._batch_size or 1, *shape], kind, quantization)
        self._graph.tensors[number].shapeSignature = None if self._batch_size else [-1, *shape]
        return number

    def _constant(
        self, values: np.ndarray, quantization: Quantization | None = None, axis: int = 0
    ) -> int:
        """Equal bytes are stored once, such as a kernel that several tasks use."""
        content = values.astype(values.dtype.newbyteorder("<")).tobytes()
        if content not in self._buffers:
            self._buffers[content] = len(self._model.buffers)
            self._model.buffers.append(schema.BufferT(np.frombuffer(content, np.uint8)))
        key = content, values.shape, quantization[0].tobytes() if quantization else None
        if key not in self._constants:
            self._constants[key] = self._tensor(values.shape, values.dtype.name, quantization, axis)
            self._graph.tensors[-1].buffer = self._buffers[content]
        return self._constants[key]

    def _tensor(
        self, shape: Sequence[int], kind: str, quantization: Quantization | None, axis: int = 0
    ) -> int:
        tensor = schema.TensorT(list(shape), _TYPES[kind])
        if quantization:
            scales = np.atleast_1d(np.float32(quantization[0]))
            zero_points = np.full(len(scales), quantization[1], np.int64)
            tensor.quantization = schema.QuantizationParametersT(
                scale=scales, zeroPoint=zero_points, quantizedDimension=axis
            )
        self._graph.tensors.append(tensor)
        return len(self._graph.tensors) - 1

    def _node(self, name: str, inputs: Sequence[int], output: int, **fields: Any) -> int:
        code, (options, version) = getattr(schema.BuiltinOperator, name), _OPERATORS[name]
        codes = [known.builtinCode for known in self._model.operatorCodes]
        if code not in codes:
            self._model.operatorCodes.append(schema.OperatorCodeT(code, None, version, code))
        operator = schema.OperatorT([*codes, code].index(code), list(inputs), [output])
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, options)
            operator.builtinOptions = getattr(schema, f"{options}T")(**fields)
        self._graph.operators.append(operator)
        return output


def _largest_map(operators: Sequence[Operator], image_shape: Sequence[int]) -> int:
    """The most values that any tensor has for one image."""
    sizes = {operators[0].inputs[0]: tuple(image_shape[:2])}
    for op in operators:
        strided = tuple(-(-size // op.window.stride) for size in sizes[op.inputs[0]])
        sizes[op.output] = (1, 1) if op.kind == "mean" else strided
    return max(math.prod(size) * tensor.channels for tensor, size in sizes.items())
