"""LiteRT's own metadata, from which MediaPipe and Android Studio learn how to use a file."""

import zipfile
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export import placing
from dvn_tf.export.contents import Contents
from dvn_tf.layers.base import Pair

# Values of the enumerations in TensorFlow Lite's metadata_schema.fbs.
_COLOUR_SPACES = {"RGB": 1, "grey": 2}
_FEATURE_PROPERTIES, _IMAGE_PROPERTIES, _NORMALIZATION, _AXIS_LABELS = 1, 2, 1, 2

_UNKNOWN_LABELS = "unknown.txt"

Table = dict[int, "Field"]
Field = int | str | np.ndarray | Table | list[Table]


def add_to(model: Any, contents: Contents) -> None:
    """Describes the input and each output."""
    builder = flatbuffers.Builder()
    builder.Finish(_packed(builder, _tables(contents)), b"M001")
    model.buffers.append(schema.BufferT(data=np.frombuffer(builder.Output(), np.uint8)))
    model.metadata.append(schema.MetadataT("TFLITE_METADATA", len(model.buffers) - 1))


def append_labels(path: Path, contents: Contents) -> None:
    """Adds the lists that the metadata names. Readers take the file's tail as a ZIP archive."""
    with zipfile.ZipFile(path, "a") as archive:
        for pair in contents.pairs:
            labels = placing.labels(contents.task(pair))
            archive.writestr(zipfile.ZipInfo(_labels_file(contents, pair)), labels)
        if any(output.holds == "unknown" for output in contents.all_outputs()):
            archive.writestr(zipfile.ZipInfo(_UNKNOWN_LABELS), "unknown\n")


def _labels_file(contents: Contents, pair: Pair) -> str:
    return f"labels-{pair[0]}.txt" if contents.options.together else placing.LABELS


def _tables(contents: Contents) -> Table:
    """The tables of metadata_schema.fbs, with each field under its number."""
    record = contents.record()
    (black, white), order = record.input.pixel_range, record.input.channel_order
    resize = record.levels[0].preprocessing.resize
    mean_and_deviation: Table = {0: np.array([-black], "<f4"), 1: np.ones(1, "<f4")}
    images: Table = {
        0: "images",
        1: f"{order} pixels from {black} to {white}. Resize: {resize}.",
        3: {0: _IMAGE_PROPERTIES, 1: {0: _COLOUR_SPACES[order]}},  # content
        4: [{0: _NORMALIZATION, 1: mean_and_deviation}],  # process_units
    }
    outputs: list[Table] = [
        {
            0: output.name,
            3: {0: _FEATURE_PROPERTIES, 1: {}},  # content
            6: [{0: labels, 2: _AXIS_LABELS}],  # associated_files
        }
        for output in contents.all_outputs()
        for labels in [
            _UNKNOWN_LABELS if output.holds == "unknown" else _labels_file(contents, output.pair)
        ]
    ]
    # name, subgraph_metadata with its inputs and outputs, min_parser_version
    name = ", ".join(level.task for level in record.levels)
    return {0: name, 3: [{2: [images], 3: outputs}], 7: "1.0.0"}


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
