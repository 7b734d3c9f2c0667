"""A level as MediaPipe's ImageClassifier takes it: RGB in, one output, metadata and labels."""

import zipfile
from pathlib import Path

import flatbuffers
import keras
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export import litert, placing
from dvn_tf.export.converters import write_litert
from dvn_tf.export.rounding import Int8
from dvn_tf.layers.base import with_weights
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.tasks import Task

_LUMA = (0.299, 0.587, 0.114)  # as Pillow makes grey, for training
# Values of the enumerations in TensorFlow Lite's metadata_schema.fbs.
_RGB, _FEATURE_PROPERTIES, _IMAGE_PROPERTIES, _NORMALIZATION, _AXIS_LABELS = 1, 1, 2, 1, 2

Table = dict[int, "Field"]
Field = int | str | np.ndarray | Table | list[Table]


def write_mediapipe(level: keras.Model, task: Task, path: Path, int8: Int8 | None) -> None:
    """Writes a stock model that gives logits."""
    x = images = keras.Input((*task.image_shape[:2], 3), name="images", **FLOAT32)
    if task.image_shape[2] == 1:
        grey = keras.layers.Conv2D(1, 1, use_bias=False, **FLOAT32)
        x = with_weights(grey, x, [np.reshape(_LUMA, (1, 1, 3, 1))])
    probabilities = keras.layers.Activation(task.target.activation, **FLOAT32)(level(x))
    write_litert(keras.Model(images, {task.target.output_name: probabilities}, **FLOAT32), path)
    with litert.editing(path) as model:
        if int8:
            litert.round_kernels(model, int8)
        stored = litert.add_buffer(model, _metadata(task))
        model.metadata.append(schema.MetadataT("TFLITE_METADATA", stored))
    with zipfile.ZipFile(path, "a") as archive:  # MediaPipe reads the file's tail as a ZIP archive.
        archive.writestr(zipfile.ZipInfo(placing.LABELS), placing.labels(task))


def _metadata(task: Task) -> bytes:
    """The tables of metadata_schema.fbs, with each field under its number."""
    unchanged: Table = {0: np.zeros(1, "<f4"), 1: np.ones(1, "<f4")}  # mean, std
    images: Table = {
        0: "images",
        3: {0: _IMAGE_PROPERTIES, 1: {0: _RGB}},  # content
        4: [{0: _NORMALIZATION, 1: unchanged}],  # process_units
    }
    probabilities: Table = {
        0: task.name,
        3: {0: _FEATURE_PROPERTIES, 1: {}},  # content
        6: [{0: placing.LABELS, 2: _AXIS_LABELS}],  # associated_files
    }
    # name, subgraph_metadata with its inputs and outputs, min_parser_version
    model: Table = {0: task.name, 3: [{2: [images], 3: [probabilities]}], 7: "1.0.0"}
    builder = flatbuffers.Builder()
    builder.Finish(_packed(builder, model), b"M001")
    return bytes(builder.Output())


def _packed(builder: flatbuffers.Builder, value: Field) -> int:
    """The offset of a value that is added to the buffer. An enumeration stays as it is."""
    if isinstance(value, int):
        return value
    if isinstance(value, str):
        return builder.CreateString(value)
    if isinstance(value, np.ndarray):
        return builder.CreateNumpyVector(value)
    if isinstance(value, list):
        offsets = [_packed(builder, table) for table in value]
        builder.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            builder.PrependUOffsetTRelative(offset)
        return builder.EndVector()
    fields = {number: _packed(builder, field) for number, field in value.items()}
    builder.StartObject(max(fields, default=0) + 1)
    for number, field in fields.items():
        inline = isinstance(value[number], int)
        (builder.PrependUint8Slot if inline else builder.PrependUOffsetTRelativeSlot)(
            number, field, 0
        )
    return builder.EndObject()
