"""A level in ONNX, cut into the stages that a bundle's tasks can share.

A stage is a run of steps. Its graph is the same for all tasks that use the same units: the kernels
are constants, and what a task has to itself, such as its batch norms, comes in as inputs. Where
units are runs of blocks, no stage spans two, so a level's stages are also those of the next.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dvn_tf.export.contents import Contents
from dvn_tf.export.graphs import Graph, Sides
from dvn_tf.layers import activations
from dvn_tf.layers.base import Pair
from dvn_tf.runtime.answers import is_scaled_by_unknown
from dvn_tf.spec.units import ByWidth

# The engine copies a stage's kernels several times as it loads them, so this bounds that peak.
STAGE_WEIGHTS = 2**21
_FEATURES = ["batch", None, 1, 1]

Ends = tuple[str, str | None]
"""The names of a level's logits, and of its `unknown` if it has a detector."""


class Level:
    """Writes one (task, level) into graphs."""

    def __init__(self, contents: Contents, pair: Pair) -> None:
        body = contents.net.body
        self._contents, self._body, self._pair = contents, body, pair
        self._steps = body.architecture.backbone.steps
        self._read = body.architecture.read_by(*pair)
        consumed = {source for step in self._steps for source in step.inputs}
        self._pooled = {
            at
            for at, step in enumerate(self._steps)
            if body.steps[at][0].IS_GLOBAL_POOLING
            and step.read
            and not step.activation
            and at not in consumed
        }

    def whole(self, graph: Graph) -> Ends:
        """Adds every step to one graph."""
        maps = self._write(graph, self._body.architecture.positions(*self._pair), {})
        return self._head(graph, dict([self._features(graph, self._read, maps)]))

    def stages(self) -> Iterator[Graph]:
        """Graphs that run in turn. Each takes earlier outputs by name. The last is the head.

        The other levels of the contents may share them.
        """
        features: dict[str, list[int]] = {}
        float16 = self._contents.options.precision == "float16"
        for run, users in self._runs():
            features |= self._stage(graph := Graph(float16), run, users)
            yield graph
        graph = Graph(float16)
        graph.inputs |= dict.fromkeys(features, _FEATURES)
        self.add_outputs(graph, self._head(graph, features), size=None)
        yield graph

    def add_outputs(self, graph: Graph, ends: Ends, size: int | None) -> None:
        """Makes this level's outputs those of the graph. None leaves `size` open."""
        (logits, unknown), task = ends, self._contents.task(self._pair)
        answer = activations.ONNX[task.target.activation](graph, logits)
        if unknown and is_scaled_by_unknown(task):
            answer = graph.node("Mul", answer, graph.node("Sub", graph.constant(1), unknown))
        values = {"answer": answer, "logits": logits, "unknown": unknown or ""}
        for name, _, holds in self._contents.outputs(self._pair):
            graph.output(name, values[holds], ["batch", 1 if holds == "unknown" else size])

    def _stage(
        self, graph: Graph, run: Sequence[int], users: Sequence[Pair]
    ) -> dict[str, list[int]]:
        """Writes a run of steps, with every output that one of these levels needs.

        Returns the outputs that this level's head reads, each with the steps that it joins.
        """
        architecture, inside = self._body.architecture, set(run)
        given = sorted({source for at in run for source in self._steps[at].inputs} - inside)
        graph.inputs |= {f"map{at}": self._shape(at) for at in given}
        maps = self._write(graph, run, {at: f"map{at}" for at in given})
        later = (self._steps[at] for at in self._positions(users) - inside)
        for at in sorted(inside & {source for step in later for source in step.inputs}):
            graph.output(f"map{at}", maps[at], self._shape(at))
        # Each output costs time, so the features that the same heads read leave as one.
        reads, groups = [architecture.read_by(*pair) for pair in users], defaultdict(list)
        for at in sorted(inside.intersection(itertools.chain(*reads))):
            groups[tuple(at in read for read in reads)].append(at)
        mine = {}
        for group in groups.values():
            joined, order = self._features(graph, group, maps)
            graph.output(name := f"features{group[0]}", joined, _FEATURES)
            if group[0] in self._read:
                mine[name] = order
        return mine

    def _features(
        self, graph: Graph, read: Sequence[int], maps: Mapping[int, str]
    ) -> tuple[str, list[int]]:
        """Joins these steps' outputs, and says in which order.

        Maps of one size are pooled as one, since a small operator costs more than its arithmetic.
        """
        sizes, groups = self._body.architecture.map_sizes(self._pair[0]), defaultdict(list)
        for at in read:
            step = self._steps[at]
            groups[(step.kind, sizes[step.inputs[0]]) if at in self._pooled else at].append(at)
        parts = []
        for first, *rest in groups.values():
            if first in self._pooled:
                x = graph.join([maps[self._steps[at].inputs[0]] for at in (first, *rest)], axis=1)
                parts.append(self._body.steps[first][0].onnx(graph, x, *self._pair))
            else:
                parts.append(maps[first])
        return graph.join(parts, axis=1), list(itertools.chain(*groups.values()))

    def _runs(self) -> Iterator[tuple[list[int], list[Pair]]]:
        """Each stage's steps, and the levels whose needs it must meet."""
        layout, pairs = self._body.layout, self._contents.pairs
        if isinstance(layout.cut, ByWidth):
            first, *rest = sorted(self._positions([self._pair]))
            for run in ([first], *self._cut(rest)):  # The input layer is the task's own.
                yield run, [self._pair]
            return
        for unit in layout.units(*self._pair):
            users = [pair for pair in pairs if unit in layout.units(*pair)]
            start, end = layout.cut.spans[unit - 1]
            needs, parts = [self._positions([pair]) for pair in users], defaultdict(list)
            for block, at in sorted((self._steps[at].block, at) for at in self._positions(users)):
                if start <= block <= end:
                    parts[tuple(at in need for need in needs)].append(at)
            # What only some levels need, such as an exit's own features, is a stage apart.
            for needed in sorted(parts, key=sum, reverse=True):
                if needed[users.index(self._pair)]:
                    yield from ((run, users) for run in self._cut(parts[needed]))

    def _cut(self, positions: Sequence[int]) -> list[list[int]]:
        """Runs of up to `STAGE_WEIGHTS`."""
        runs: list[list[int]] = [[]]
        held = 0
        for at in positions:
            views = self._body.steps[at][0].views(*self._pair) if self._steps[at].per_pair else []
            count = sum(math.prod(view.shape) for view in views)
            if count and held and held + count > STAGE_WEIGHTS:
                runs.append([])
                held = 0
            runs[-1].append(at)
            held += count
        return runs

    def _positions(self, pairs: Sequence[Pair]) -> set[int]:
        return {at for pair in pairs for at in self._body.architecture.positions(*pair)}

    def _write(self, graph: Graph, run: Sequence[int], maps: dict[int, str]) -> dict[int, str]:
        for at in (at for at in run if at not in self._pooled):
            (layer, options), step = self._body.steps[at], self._steps[at]
            inputs = [maps[source] for source in step.inputs] or [self._input(graph)]
            x: Any = inputs if inputs[1:] else inputs[0]
            graph.begin(str(at))
            y = layer.onnx(graph, x, *self._pair, **options)
            maps[at] = activations.ONNX[step.activation](graph, y) if step.activation else y
        return maps

    def _input(self, graph: Graph) -> str:
        graph.inputs["images"] = ["batch", *self._body.architecture.task(self._pair[0]).image_shape]
        return graph.node("Transpose", "images", perm=[0, 3, 1, 2])

    def _head(self, graph: Graph, features: Mapping[str, list[int]]) -> Ends:
        """The head and the detector, on values that each join some steps' features."""
        widths = [self._body.architecture.width(*self._pair, at) for at in self._read]
        spans = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        order = [spans[self._read.index(at)] for steps in features.values() for at in steps]
        graph.begin("head")
        x = graph.node("Flatten", graph.join(list(features), axis=1))
        logits = self._body.head.onnx(graph, x, *self._pair, np.concatenate(order))
        if not self._contents.task(self._pair).detects_unknown:
            return logits, None
        return logits, self._body.detector.onnx(graph, x, *self._pair, np.concatenate(order))

    def _shape(self, position: int) -> Sides:
        """A map's shape. Its height and width are open where the tasks differ in them."""
        architecture = self._body.architecture
        sizes = {architecture.map_sizes(task.name)[position] for task in architecture.tasks}
        sides = (None, None) if len(sizes) > 1 else sizes.pop()
        return ["batch", architecture.width(*self._pair, position), *sides]
