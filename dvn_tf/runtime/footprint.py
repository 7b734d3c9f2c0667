"""Estimates the flash and the RAM that levels need in int8, from their shapes alone.

It lists the operators that `export/int8` would write for them, and loads no TensorFlow.
"""

import collections
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from dvn_tf.runtime.arena import Node, arena_bytes, is_widened
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.steps import needs_explicit_padding

# What the file has beside the kernels. A channel has a bias and two scales. Convolutions of one
# width share a list of zero points.
_PER_TASK, _PER_CHANNEL, _PER_ZERO_POINT = 800, 12, 8
_PER_OPERATOR, _PER_CONVOLUTION = 150, 200  # A convolution's two tensors of weights come on top.

Pair = tuple[int, int]


class Footprint(NamedTuple):
    """The bytes of a file, and of the arena that it runs in."""

    bytes: int
    ram_bytes: int


def estimate_footprint(architecture: Architecture, levels: Mapping[str, int]) -> Footprint:
    """About the `bytes` and `ram_bytes` of one `micro` file with these levels of these tasks.

        estimate_footprint(net.architecture, {"flowers": 2, "trash": 2})

    Like that file, it takes the tasks to have images of one shape: the first task's.
    """
    pairs = [architecture.layout.locate(task, level) for task, level in levels.items()]
    sketch = _Sketch(architecture, pairs)
    for pair in sorted(pairs, key=lambda pair: len(architecture.positions(*pair))):
        sketch.add_level(pair)
    widths = [node.convolved_channels for node in sketch.nodes]
    labels = (name for task in levels for name in architecture.task(task).classes)
    flash = (
        sum(sketch.kernel_bytes.values())
        + _PER_TASK * (1 + len(levels))
        + _PER_OPERATOR * len(sketch.nodes)
        + _PER_CONVOLUTION * sum(map(bool, widths))
        + _PER_CHANNEL * sum(widths)
        + _PER_ZERO_POINT * sum(set(widths))
        + sum(
            2 * len(name.encode(errors="replace")) + 5 for name in labels
        )  # They are there twice.
    )
    return Footprint(flash, arena_bytes(sketch.nodes))


class _Sketch:
    """The operators of some levels, each known by its place in `nodes`, and their kernels."""

    def __init__(self, architecture: Architecture, pairs: Sequence[Pair]) -> None:
        self._architecture, self._pairs = architecture, pairs
        self._steps = architecture.backbone.steps
        self._sizes = architecture.map_sizes(pairs[0][0])
        self._image_shape = architecture.task(pairs[0][0]).image_shape
        self._readers = collections.Counter(at for step in self._steps for at in step.inputs)
        self._largest_map = max(
            self._map_bytes(pair, at) for pair in pairs for at in architecture.positions(*pair)
        )
        self._outputs: dict[Hashable, int] = {}
        self._standardised: dict[Hashable, int] = {}
        self.nodes = [Node((), math.prod(self._image_shape))]
        self.kernel_bytes: dict[Hashable, int] = {}

    def add_level(self, pair: Pair) -> None:
        """Adds what this level does not share with those before it."""
        keys, read = self._architecture.output_keys(*pair), self._architecture.read_by(*pair)
        for at in sorted(keys, key=lambda at: self._steps[at].block):
            key, width = keys[at], self._architecture.width(*pair, at)
            if key not in self._outputs:
                inputs = [self._outputs[keys[source]] for source in self._steps[at].inputs]
                y = self._layer(pair, at, inputs or [0])
                self._outputs[key] = self._activate(y, self._steps[at].activation, width)
            if at in read and key not in self._standardised:
                self._standardised[key] = self._rescale(self._outputs[key], width)
        features = self._join([self._standardised[keys[at]] for at in read])
        answer = self._head(pair, features)
        if steps := self._architecture.read_by_detector(*pair):
            if steps != read:
                features = self._join([self._standardised[keys[at]] for at in steps])
            self._detector(pair, features, answer)

    def _layer(self, pair: Pair, at: int, inputs: list[int]) -> int:
        step, width = self._steps[at], self._architecture.width(*pair, at)
        size, x = self._map_bytes(pair, at), inputs[0]
        if step.kind == "pixels":
            return self._add([x], size, width)
        if step.kind == "input" or step.per_pair or step.per_channel:
            return self._convolve(pair, at, x)
        if step.per_level:
            return x if self._is_folded(pair, at) else self._rescale(x, width)
        if step.kind == "add":
            terms = [
                term if self._readers[source] == 1 else self._rescale(term, width)
                for term, source in zip(inputs, step.inputs, strict=True)
            ]
            return self._add(terms, size)
        if step.kind == "spread":
            return self._add([self._add([x], self.nodes[x].output_bytes)], size)
        if step.kind == "shortcut":  # It pools, and then a convolution adds the zeros.
            before = self._architecture.width(*pair, step.inputs[0])
            self.kernel_bytes["shortcut", before, width] = before * width
            return self._add([self._add([x], size // width * before)], size, width)
        return self._add([self._copy(x) if self._is_padded(at) else x, *inputs[1:]], size)

    def _convolve(self, pair: Pair, at: int, x: int) -> int:
        architecture, step = self._architecture, self._steps[at]
        width, side = architecture.width(*pair, at), step.kernel
        units = architecture.layout.cut.units_in(architecture.layout.units(*pair), step.block)
        if step.kind == "input":
            side, _, inputs = architecture.input_layer(pair[0])
            x, owner = self._rescale(x, inputs), pair
        else:
            inputs = architecture.width(*pair, step.inputs[0]) if step.per_pair else 1
            owner = None
        if self._is_padded(at):
            if is_widened(self.nodes[x].output_bytes, self._largest_map, step.stride):
                side += 1
            else:
                x = self._copy(x)
        self.kernel_bytes[at, owner, frozenset(units)] = side**2 * inputs * width
        return self._add([x], self._map_bytes(pair, at), width)

    def _activate(self, x: int, activation: str | None, width: int) -> int:
        """Saturation applies a ReLU or a hard sigmoid. A gate needs maps of its own."""
        size = self.nodes[x].output_bytes
        if activation == "silu":
            return self._add([x, self._copy(self._rescale(x, width))], size)
        if activation == "hard_silu":
            return self._add([x, self._rescale(x, width)], size)
        return self._copy(x) if activation == "sigmoid" else x

    def _join(self, vectors: list[int]) -> int:
        while vectors[1:]:  # They are joined four at a time.
            groups = [vectors[at : at + 4] for at in range(0, len(vectors), 4)]
            vectors = [self._add(g, sum(self.nodes[x].output_bytes for x in g)) for g in groups]
        return vectors[0]

    def _head(self, pair: Pair, x: int) -> int:
        sizes = self._architecture.head_sizes(*pair)
        if sizes[2:]:  # Hidden layers read normalised features.
            x = self._rescale(self._copy(self._rescale(x, sizes[0])), sizes[0])
        for inputs, outputs in itertools.pairwise(sizes):
            x = self._dense(x, inputs, outputs)
        return self._copy(self._copy(x))  # the reshape and the activation

    def _detector(self, pair: Pair, features: int, answer: int) -> None:
        target, width = self._architecture.task(pair[0]).target, self.nodes[features].output_bytes
        z = self._rescale(features, width)
        distances = self._dense(self._join([z, self._copy(z)]), 2 * width, target.prototypes)
        logit = self._rescale(self._add([self._copy(distances)], 1), 1)
        unknown = self._copy(self._copy(logit))
        if not target.has_unknown_output:
            self._add([answer, self._copy(unknown)], target.size)

    def _dense(self, x: int, inputs: int, outputs: int) -> int:
        self.kernel_bytes[len(self.nodes)] = inputs * outputs
        return self._add([x], outputs, outputs)

    def _is_folded(self, pair: Pair, at: int) -> bool:
        """Whether a batch norm goes into the kernel before it, which no other level may use."""
        source, units = self._steps[at].inputs[0], self._architecture.layout.units
        before = self._steps[source]
        sharers = sum(not set(units(*pair)).isdisjoint(units(*other)) for other in self._pairs)
        is_own = before.kind == "input" or (before.per_pair > 0 and sharers == 1)
        return is_own and self._readers[source] == 1 and not before.activation

    def _is_padded(self, at: int) -> bool:
        step, centred = self._steps[at], self._architecture.backbone.centred
        sizes = self._sizes[step.inputs[0]] if step.inputs else self._image_shape[:2]
        return step.kernel > 1 and needs_explicit_padding(sizes, step.kernel, step.stride, centred)

    def _map_bytes(self, pair: Pair, at: int) -> int:
        return math.prod(self._sizes[at]) * self._architecture.width(*pair, at)

    def _rescale(self, x: int, channels: int) -> int:
        """Adds a 1 x 1 depthwise convolution."""
        self.kernel_bytes[len(self.nodes)] = channels
        return self._add([x], self.nodes[x].output_bytes, channels)

    def _copy(self, x: int) -> int:
        return self._add([x], self.nodes[x].output_bytes)

    def _add(self, inputs: Sequence[int], size: int, convolved_channels: int = 0) -> int:
        self.nodes.append(Node(tuple(inputs), size, convolved_channels))
        return len(self.nodes) - 1
