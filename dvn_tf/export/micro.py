"""The C files of `--format=micro`: the model's bytes, its labels, and the size of its arena."""

import math
from pathlib import Path
from typing import Any

import jinja2
from ai_edge_litert import schema_py_generated as schema

from dvn_tf.export.contents import Contents
from dvn_tf.export.placing import C_FILES, C_MARK
from dvn_tf.runtime.arena import Node, arena_bytes
from dvn_tf.runtime.footprint import Footprint

_BYTES_A_LINE = 20
_DESCRIBED_TARGETS = {"class", "labels", "number"}  # in all.h, which lists any others after them
_CONVOLUTIONS = (schema.BuiltinOperator.CONV_2D, schema.BuiltinOperator.DEPTHWISE_CONV_2D)
_NAMES = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}


def write_c_files(contents: Contents, path: Path) -> Footprint:
    """Writes `all.h` and `all.c` beside the finished `all.tflite`."""
    content = path.read_bytes()
    model = schema.ModelT.InitFromPackedBuf(content)
    used = Footprint(len(content), arena_bytes(_nodes(model)))
    (graph,), record = model.subgraphs, contents.record()
    values = {
        "mark": C_MARK,
        "record": record,
        "used": used,
        "other_targets": sorted({each.target for each in record.levels} - _DESCRIBED_TARGETS),
        "shape": contents.image_shape,
        "outputs": [graph.tensors[number].quantization for number in graph.outputs],
        "names": [output.name for output in contents.all_outputs()],
        "operators": sorted(_resolver_name(code.builtinCode) for code in model.operatorCodes),
        "lines": (
            ",".join(map(str, content[start : start + _BYTES_A_LINE]))
            for start in range(0, len(content), _BYTES_A_LINE)
        ),
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dvn_tf.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["c_string"] = _c_string
    for name in C_FILES:
        path.with_name(name).write_text(templates.get_template(name).render(values), "ascii")
    return used


def _nodes(model: Any) -> list[Node]:
    (graph,), nodes = model.subgraphs, list[Node]()
    places = {graph.inputs[0]: 0}
    nodes.append(Node((), math.prod(graph.tensors[graph.inputs[0]].shape.tolist())))
    for op in graph.operators:
        shape = graph.tensors[op.outputs[0]].shape.tolist()
        convolves = model.operatorCodes[op.opcodeIndex].builtinCode in _CONVOLUTIONS
        inputs = tuple(places[tensor] for tensor in op.inputs if tensor in places)
        places[op.outputs[0]] = len(nodes)
        nodes.append(Node(inputs, math.prod(shape), shape[-1] if convolves else 0))
    return nodes


def _resolver_name(code: int) -> str:
    """The method of `MicroMutableOpResolver` that adds an operator, such as `AddConv2D`."""
    return "Add" + _NAMES[code].title().replace("_", "")


def _c_string(text: str) -> str:
    """A literal of the text in UTF-8. All but plain characters are escaped, so it stays text."""
    content = text.encode(errors="backslashreplace")
    characters = (
        chr(byte) if bytes([byte]).isalnum() or byte in b" _-." else f"\\{byte:03o}"
        for byte in content
    )
    return f'"{"".join(characters)}"'
