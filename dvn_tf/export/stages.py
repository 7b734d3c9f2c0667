"""A level in ONNX, cut into the stages that a bundle's tasks can share.

A stage is a run of steps. Its graph is the same for all tasks that use the same units: the kernels
are constants, and what a task has to itself, such as its batch norms, comes in as inputs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from dvn_tf.export.graphs import Graph, Sides
from dvn_tf.layers import activations
from dvn_tf.layers.body import Body

# The engine copies a stage's kernels several times as it loads them, so this bounds that peak.
STAGE_WEIGHTS = 2**21


class Level:
    """Writes one (task, level) into graphs."""

    def __init__(self, body: Body, task: int, level: int) -> None:
        self._body, self._pair = body, (task, level)
        self._steps = body.architecture.backbone.steps
        self._positions = body.architecture.positions(task, level)
        self._read = body.architecture.read_by(task, level)

    def whole(self, graph: Graph) -> str:
        """Adds every step to one graph, and names the logits."""
        maps = self._write(graph, self._positions, {})
        return self._head(graph, [maps[at] for at in self._read])

    def stages(self) -> Iterator[Graph]:
        """Graphs that run in turn. Each takes earlier outputs by name. The last is the head."""
        features: dict[str, Sides] = {}
        for run in self._runs():
            graph, inside = Graph(), set(run)
            given = sorted({source for at in run for source in self._steps[at].inputs} - inside)
            graph.inputs |= {f"map{at}": self._shape(at) for at in given}
            maps = self._write(graph, run, {at: f"map{at}" for at in given})
            later = (self._steps[at] for at in self._positions if at not in inside)
            for at in sorted(inside & {source for step in later for source in step.inputs}):
                graph.output(f"map{at}", maps[at], self._shape(at))
            if read := [maps[at] for at in self._read if at in inside]:
                name, shape = f"features{run[0]}", ["batch", None, 1, 1]
                graph.output(name, graph.join(read, axis=1), shape)
                features[name] = shape
            yield graph
        graph = Graph()
        graph.inputs |= features
        logits = self._head(graph, list(features))
        graph.output("logits", logits, ["batch", None])
        graph.output("probabilities", graph.node("Softmax", logits), ["batch", None])
        yield graph

    def _runs(self) -> list[list[int]]:
        """The input layer, which is the task's own, and then steps up to `STAGE_WEIGHTS`."""
        runs, held = [[0], []], 0
        for at in self._positions[1:]:
            step = self._steps[at]
            views = self._body.steps[at][0].views(*self._pair) if step.per_pair else []
            count = sum(math.prod(view.shape) for view in views)
            if count and held and held + count > STAGE_WEIGHTS:
                runs.append([])
                held = 0
            runs[-1].append(at)
            held += count
        return runs

    def _write(self, graph: Graph, run: Sequence[int], maps: dict[int, str]) -> dict[int, str]:
        for at in run:
            (layer, options), step = self._body.steps[at], self._steps[at]
            inputs = [maps[source] for source in step.inputs] or [self._images(graph)]
            x: Any = inputs if inputs[1:] else inputs[0]
            graph.begin(str(at))
            y = layer.onnx(graph, x, *self._pair, **options)
            maps[at] = activations.ONNX[step.activation](graph, y) if step.activation else y
        return maps

    def _images(self, graph: Graph) -> str:
        graph.inputs["images"] = ["batch", *self._body.architecture.task(self._pair[0]).image_shape]
        return graph.node("Transpose", "images", perm=[0, 3, 1, 2])

    def _head(self, graph: Graph, read: list[str]) -> str:
        graph.begin("head")
        features = graph.node("Flatten", graph.join(read, axis=1))
        return self._body.head.onnx(graph, features, *self._pair)

    def _shape(self, position: int) -> Sides:
        """A map's shape. Its height and width are open where the tasks differ in them."""
        architecture = self._body.architecture
        sizes = {architecture.map_sizes(task.name)[position] for task in architecture.tasks}
        sides = (None, None) if len(sizes) > 1 else sizes.pop()
        return ["batch", architecture.width(*self._pair, position), *sides]
