"""Changes to a converted LiteRT file that TensorFlow's converter has no option for."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export.rounding import Int8, Rounded

_OPERATORS = schema.BuiltinOperator
# A head's features differ widely in size, so there each input has a scale, not each output.
_CHANNEL_AXES = {
    _OPERATORS.CONV_2D: 0,
    _OPERATORS.DEPTHWISE_CONV_2D: 3,
    _OPERATORS.FULLY_CONNECTED: 1,
}
_CHANNEL_BYTES = 12  # a float32 scale and an int64 zero point
_DEQUANTIZE_BY_CHANNEL = 5  # the operator's version


@contextlib.contextmanager
def editing(path: Path) -> Iterator[Any]:
    """Gives the file's model, and then writes it back."""
    model = schema.ModelT.InitFromPackedBuf(path.read_bytes())
    yield model
    (graph,), builder = model.subgraphs, flatbuffers.Builder()
    for number, tensor in enumerate(graph.tensors):  # The converter's names run to kilobytes.
        tensor.name = f":{number}"
    for end in (*model.signatureDefs[0].inputs, *model.signatureDefs[0].outputs):
        graph.tensors[end.tensorIndex].name = end.name
    builder.Finish(model.Pack(builder), b"TFL3")
    path.write_bytes(builder.Output())


def rename_outputs(model: Any, names: Mapping[str, str]) -> None:
    """Gives the outputs new names, and this order."""
    signature = model.signatureDefs[0]
    outputs = {end.name.decode(): end for end in signature.outputs}
    for old, new in names.items():
        outputs[old].name = new
    signature.outputs = [outputs[old] for old in names]
    model.subgraphs[0].outputs = [end.tensorIndex for end in signature.outputs]


def add_buffer(model: Any, content: bytes) -> int:
    """Stores bytes in the model, and returns their number."""
    model.buffers.append(schema.BufferT(data=np.frombuffer(content, np.uint8)))
    return len(model.buffers) - 1


def round_kernels(model: Any, int8: Int8) -> None:
    """Stores the kernels rounded, each behind an operator that makes it float32 again."""
    (graph,), codes = model.subgraphs, model.operatorCodes
    axes = {
        int(operator.inputs[1]): _CHANNEL_AXES[code]
        for operator in graph.operators
        if (code := codes[operator.opcodeIndex].builtinCode) in _CHANNEL_AXES
    }
    first = []
    for number, axis in axes.items():
        kernel = graph.tensors[number]
        if (content := model.buffers[kernel.buffer].data) is not None:
            found = int8.rounded(content.view("<f4").reshape(kernel.shape), axis, _CHANNEL_BYTES)
            graph.tensors.append(_tensor(model, found, axis))
            first.append(schema.OperatorT(len(codes), [len(graph.tensors) - 1], [number]))
            kernel.buffer = 0  # the empty one
    code = _OPERATORS.DEQUANTIZE
    codes.append(schema.OperatorCodeT(code, None, _DEQUANTIZE_BY_CHANNEL, code))
    graph.operators = first + graph.operators
    used = {each.buffer for each in (*graph.tensors, *model.metadata)}
    for number in set(range(len(model.buffers))) - used:
        model.buffers[number].data = None


def _tensor(model: Any, kernel: Rounded, axis: int) -> Any:
    buffer = add_buffer(model, kernel.values.tobytes())
    tensor = schema.TensorT(list(kernel.values.shape), schema.TensorType.FLOAT16, buffer)
    if kernel.scales is not None:
        scales, tensor.type = kernel.scales.ravel(), schema.TensorType.INT8
        tensor.quantization = schema.QuantizationParametersT(
            scale=scales, zeroPoint=np.zeros(len(scales), np.int64), quantizedDimension=axis
        )
    return tensor
