"""Writes integer operators into ONNX graphs: whole, or cut into a bundle's stages.

Convolutions are `QLinearConv`. Other operators stand between `DequantizeLinear` and
`QuantizeLinear`, which is how ONNX asks an engine for their integer form. Maps and kernels are
unsigned: on x86 without VNNI, ONNX Runtime's sums silently saturate for a signed kernel.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dvn_tf.export.contents import Contents
from dvn_tf.export.graphs import Graph, Sides
from dvn_tf.export.int8.operators import HEAD, LOWEST, Operator, Tensor
from dvn_tf.export.stages import Ends, Level
from dvn_tf.layers.base import Pair

_ORDERS = {"conv": (3, 2, 0, 1), "depthwise": (2, 3, 0, 1)}
_NAMES = {
    "add": "Add",
    "subtract": "Add",
    "multiply": "Mul",
    "mean": "GlobalAveragePool",
    "average_pool": "AveragePool",
    "sigmoid": "Sigmoid",
    "channel_max": "ReduceMax",
    "l2_normalize": "LpNormalization",
}


class IntegerLevel(Level):
    """Writes one (task, level) of a program into graphs."""

    def __init__(self, contents: Contents, pair: Pair) -> None:
        super().__init__(contents, pair)
        assert contents.program
        self._program = contents.program

    def whole(self, graph: Graph) -> Ends:
        maps = self._write_operators(graph, self._program.levels[self._pair], {})
        return self._ends(graph, maps)

    def stages(self) -> Iterator[Graph]:
        for run, users in [*self._runs(), ([HEAD], [self._pair])]:
            inside = [op for op in self._operators_of(users) if op.position in run]
            if not inside:  # Its steps were folded into the stage before.
                continue
            graph, made = Graph(), {op.output for op in inside}
            given = {t: t.name for op in inside for t in op.inputs if t not in made | self._images}
            graph.inputs |= {tensor.name: _shape(tensor) for tensor in given}
            maps = self._write_operators(graph, inside, given)
            later = (op for op in self._operators_of(users) if op.position not in run)
            needed = {tensor for op in later for tensor in op.inputs}
            for tensor in sorted(made & needed, key=lambda tensor: tensor.name):
                graph.output(tensor.name, maps[tensor], _shape(tensor))
            graph.unsigned |= {tensor.name for tensor in (*given, *made)}
            if run == [HEAD]:
                self.add_outputs(graph, self._ends(graph, maps), size=None)
            yield graph

    @property
    def _images(self) -> set[Tensor]:
        return set(self._program.levels[self._pair][0].inputs)

    def _operators_of(self, users: Sequence[Pair]) -> list[Operator]:
        """Those of all the levels that share a stage, but with this level's own input."""
        mine = self._program.levels[self._pair]
        own = {op.output: op for op in mine}
        return list(dict.fromkeys(own.get(op.output, op) for op in self._program.operators(*users)))

    def _write_operators(
        self, graph: Graph, operators: Sequence[Operator], given: dict[Tensor, str]
    ) -> dict[Tensor, str]:
        maps = dict(given)
        for position, group in itertools.groupby(operators, lambda op: op.position):
            graph.begin(str(position))
            for op in group:
                for tensor in self._images.intersection(op.inputs):
                    maps[tensor] = self._quantize(graph, self._input(graph), tensor)
                maps[op.output] = self._operator(graph, op, [maps[t] for t in op.inputs])
        return maps

    def _operator(self, graph: Graph, op: Operator, inputs: Sequence[str]) -> str:
        if op.has_kernel:
            return self._conv(graph, op, inputs[0])
        if op.kind == "concatenate":
            return graph.join(list(inputs), axis=1)
        options = graph.window(inputs[0], *op.window) if op.kind.endswith("pool") else {}
        if op.kind == "max_pool":
            return graph.node("MaxPool", *inputs, **options)
        encodings = [self._encoding(graph, tensor) for tensor in op.inputs]
        if op.kind == "subtract":  # ONNX Runtime has an integer sum, but no difference.
            inputs, encodings[1] = self._negated(graph, inputs, op.inputs[1])
        floats = (
            graph.node("DequantizeLinear", x, *e) for x, e in zip(inputs, encodings, strict=True)
        )
        options |= {"axis": 1} if op.kind == "l2_normalize" else {}
        options |= {"axes": [1]} if op.kind == "channel_max" else {}
        return self._quantize(graph, graph.node(_NAMES[op.kind], *floats, **options), op.output)

    def _negated(
        self, graph: Graph, inputs: Sequence[str], second: Tensor
    ) -> tuple[list[str], tuple[str, str]]:
        """The inputs with the second's sign changed, and its new scale and zero point."""
        scale, zero_point = self._encoding(graph, second)
        mirrored = graph.constant(127 - self._program.encodings[second.name].zero_point, np.uint8)
        x = graph.node("Neg", graph.node("DequantizeLinear", inputs[1], scale, zero_point))
        return [inputs[0], graph.node("QuantizeLinear", x, scale, mirrored)], (scale, mirrored)

    def _conv(self, graph: Graph, op: Operator, x: str) -> str:
        name = f"{op.output.name}<{op.inputs[0].name}"
        owner, order = self._pair if op.private else None, _ORDERS[op.kind]
        kernel = (op.kernel.astype(np.int16) - LOWEST).astype(np.uint8)
        return graph.node(
            "QLinearConv",
            x,
            *self._encoding(graph, op.inputs[0]),
            graph.weight(op.view, kernel, order)
            if op.view
            else graph.array(kernel.transpose(order), name, owner),
            graph.array(op.scales, name, owner),
            graph.constant(np.full(len(op.scales), -LOWEST), np.uint8),
            *self._encoding(graph, op.output),
            graph.array(op.bias, name, owner),
            group=op.output.channels if op.kind == "depthwise" else 1,
            **graph.window(x, *op.window),
        )

    def _ends(self, graph: Graph, maps: dict[Tensor, str]) -> Ends:
        def floats(tensor: Tensor) -> str:
            x = graph.node("DequantizeLinear", maps[tensor], *self._encoding(graph, tensor))
            return graph.node("Flatten", x)

        logits = floats(self._program.logits(self._pair))
        if offset := self._program.offset(self._pair):
            logits = graph.node("Add", logits, graph.constant(offset))
        unknown = self._program.unknown.get(self._pair)
        return logits, graph.node("Sigmoid", floats(unknown)) if unknown else None

    def _quantize(self, graph: Graph, x: str, tensor: Tensor) -> str:
        return graph.node("QuantizeLinear", x, *self._encoding(graph, tensor))

    def _encoding(self, graph: Graph, tensor: Tensor) -> tuple[str, str]:
        scale, zero_point, _, _ = self._program.encodings[tensor.name]
        return graph.constant(scale), graph.constant(zero_point - LOWEST, np.uint8)


def _shape(tensor: Tensor) -> Sides:
    return ["batch", tensor.channels, None, None]
