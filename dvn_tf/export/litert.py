"""Writes LiteRT files: float ones with TensorFlow's converter, and int8 ones from a program."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import flatbuffers
import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export import litert_metadata
from dvn_tf.export.contents import Contents
from dvn_tf.export.litert_int8 import Writer
from dvn_tf.export.saved_models import save
from dvn_tf.runtime.answers import is_scaled_by_unknown

_BUFFER_ALIGNMENT = 16  # as LiteRT's schema asks
_FLOAT16_MAX = float(np.finfo(np.float16).max)


def write_litert(contents: Contents, path: Path) -> None:
    """Writes a file with named outputs, LiteRT's own metadata, and the labels."""
    names = [output.name for output in contents.all_outputs()]
    # TensorFlow allows fewer characters in a name than a task's may have.
    keys = [f"output{number}" for number in range(len(names))]
    if contents.program:
        model = _integer_model(contents, keys)
    else:
        model = schema.ModelT.InitFromPackedBuf(convert(contents.keras_model(keys)))
        if contents.options.precision == "float16":
            _halve_kernels(model)
    _name_tensors(model, keys, names)
    litert_metadata.add_to(model, contents)
    builder = _Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    path.write_bytes(builder.Output())
    litert_metadata.append_labels(path, contents)


def convert(model: keras.Model) -> bytes:
    """A Keras model with named outputs, as LiteRT."""
    with tempfile.TemporaryDirectory() as folder:
        save(model, Path(folder))
        return bytes(tf.lite.TFLiteConverter.from_saved_model(folder).convert())


def _halve_kernels(model: Any) -> None:
    """Stores each kernel in float16, with an operator that restores it as the file loads.

    The converter's own option would round the biases too, and a number's may be a year or a price.
    """
    (graph,), code, operators = model.subgraphs, schema.BuiltinOperator.DEQUANTIZE, []
    model.operatorCodes.append(schema.OperatorCodeT(code, None, 3, code))
    originals = [buffer.data for buffer in model.buffers]
    for number, tensor in enumerate(list(graph.tensors)):
        content = originals[tensor.buffer]
        if content is None or tensor.type != schema.TensorType.FLOAT32:
            continue
        values = np.frombuffer(content, "<f4")
        if tensor.shape is None or len(tensor.shape) < 2 or np.abs(values).max() > _FLOAT16_MAX:
            continue
        halved = values.astype("<f2").view(np.uint8)
        model.buffers.append(schema.BufferT(halved))
        half = schema.TensorT(tensor.shape, schema.TensorType.FLOAT16, len(model.buffers) - 1)
        graph.tensors.append(half)
        tensor.buffer = 0
        operators.append(
            schema.OperatorT(len(model.operatorCodes) - 1, [len(graph.tensors) - 1], [number])
        )
    graph.operators[:0] = operators
    used = {holder.buffer for holder in (*graph.tensors, *model.metadata)}
    for number in set(range(len(model.buffers))) - used:
        model.buffers[number].data = None


def _integer_model(contents: Contents, keys: Sequence[str]) -> Any:
    """Outside `micro`, the activation follows in float32: int8 probabilities step by 1/256."""
    program, is_micro = contents.program, contents.options.format == "micro"
    assert program
    writer, values = Writer(program, contents.options.batch_size, saves_memory=is_micro), {}
    writer.add_operators(contents.image_shape, integer_input=is_micro)
    for pair in contents.pairs:
        task = contents.task(pair)
        logits = values[pair, "logits"] = writer.vector(program.logits(pair), not is_micro)
        answer = writer.activate(logits, task.target.activation)
        if task.detects_unknown:
            logit = writer.vector(program.unknown[pair], not is_micro)
            unknown = values[pair, "unknown"] = writer.activate(logit, "sigmoid")
            if is_scaled_by_unknown(task):
                answer = writer.times_complement(answer, unknown)
        values[pair, "answer"] = answer
    outputs = (values[output.pair, output.holds] for output in contents.all_outputs())
    return writer.model(dict(zip(keys, outputs, strict=True)))


def _name_tensors(model: Any, keys: Sequence[str], names: Sequence[str]) -> None:
    """Gives the outputs their names and their order, in the signature and in the graph."""
    (graph,), (signature,) = model.subgraphs, model.signatureDefs
    ends = {end.name.decode(): end for end in signature.outputs}
    signature.outputs = [ends[key] for key in keys]
    graph.outputs = [end.tensorIndex for end in signature.outputs]
    for number, tensor in enumerate(graph.tensors):  # The converter's names run to kilobytes.
        tensor.name = f":{number}"
    for end, name in zip((*signature.inputs, *signature.outputs), ("images", *names), strict=True):
        end.name = graph.tensors[end.tensorIndex].name = name


class _Builder(flatbuffers.Builder):
    """Stores equal vectors once. Each channel has two 8-byte zero points, and all are 0."""

    def __init__(self) -> None:
        super().__init__()
        self._stored: dict[tuple[str, bytes], int] = {}

    def CreateNumpyVector(self, x: np.ndarray) -> int:
        key = x.dtype.str, x.tobytes()
        if key not in self._stored:
            if x.dtype == np.uint8:
                self.Prep(_BUFFER_ALIGNMENT, x.size)
            self._stored[key] = super().CreateNumpyVector(x)
        return self._stored[key]
