"""Tasks, a backbone and a layout together: every shape and cost, without any weights."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dvn_tf.errors import DvnError
from dvn_tf.spec.backbones import backbone_from_json, backbone_to_json, parse_backbone
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.steps import WHOLE_MAP, Backbone, InputLayer
from dvn_tf.spec.tasks import Task, check_tasks

BYTES_PER_WEIGHT = 4
MAX_PARAMETERS = 1_000_000_000


@dataclass(frozen=True)
class Cost:
    """A (task, level)'s trainable parameters, multiply-adds for one image, and float32 bytes."""

    parameters: int
    macs: int
    bytes: int


@dataclass(frozen=True)
class Architecture:
    """What a network is apart from its weights. A level's channels are ordered by unit."""

    tasks: tuple[Task, ...]
    backbone: Backbone
    layout: Layout

    @classmethod
    def of(
        cls, tasks: Sequence[Task], backbone: str | Backbone, layout: Layout | None = None
    ) -> Self:
        """Checks that the three fit together. The layout defaults to the paper's, or by depth."""
        check_tasks(tasks)
        backbone = parse_backbone(backbone)
        if layout is None:
            exits = backbone.exits
            layout = Layout.by_depth(len(tasks), exits) if exits else Layout.paper(len(tasks))
        if not isinstance(layout, Layout):
            layout = Layout(layout)
        named = Layout(**layout.to_json(), names=[task.name for task in tasks])
        architecture = cls(tuple(tasks), backbone, named)
        named.cut.check_backbone(backbone)
        if (stored := architecture.stored_parameters()) > MAX_PARAMETERS:
            raise DvnError(
                f"a network has up to {MAX_PARAMETERS:,} parameters; this one would have "
                f"{stored:,}. Use a smaller backbone"
            )
        return architecture

    def to_json(self) -> dict[str, Any]:
        """The plain form that stored files hold."""
        return {
            "tasks": [task.to_json() for task in self.tasks],
            "backbone": backbone_to_json(self.backbone),
            "layout": self.layout.to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        tasks = [Task.from_json(task) for task in stored["tasks"]]
        return cls.of(tasks, backbone_from_json(stored["backbone"]), Layout(**stored["layout"]))

    def task(self, task: int | str) -> Task:
        """A task, by name or number."""
        return self.tasks[self.layout.locate(task)[0] - 1]

    def detecting_unknown(self, names: Collection[str]) -> Self:
        """The same, where these tasks have detectors of unrelated photos too."""
        tasks = (
            Task.from_json(task.to_json() | {"detects_unknown": True})
            if task.name in names
            else task
            for task in self.tasks
        )
        return dataclasses.replace(self, tasks=tuple(tasks))

    def check_scores(self, scores: Mapping[tuple[str, int], float]) -> None:
        """Raises ValueError for a stored score, by task and level, that no level could have."""
        for (task, _), score in scores.items():
            if not 0 <= score <= 1:
                merit = self.task(task).target.merit
                raise ValueError(f'{score} is no possible {merit} for task "{task}"')

    def input_layer(self, task: int | str) -> InputLayer:
        """The shape of a task's first convolution."""
        return self.backbone.input_layer(self.task(task))

    def width(self, task: int | str, level: int, position: int) -> int:
        """A level's channels at a step's output."""
        layer = self.backbone.steps[position]
        channels = self.layout.channels(layer.width)
        units = self.layout.cut.units_in(self.layout.units(task, level), layer.block)
        return sum(channels[unit] for unit in units)

    def read_by(self, task: int | str, level: int) -> list[int]:
        """The steps whose outputs a level's head reads."""
        units, layers = self.layout.units(task, level), enumerate(self.backbone.steps)
        return [at for at, layer in layers if self.layout.cut.head_reads(units, layer)]

    def positions(self, task: int | str, level: int) -> list[int]:
        """The steps that a level runs."""
        needed = set(self.read_by(task, level))
        for at in reversed(range(len(self.backbone.steps))):
            needed.update(self.backbone.steps[at].inputs if at in needed else ())
        return sorted(needed)

    def output_keys(self, task: int, level: int) -> dict[int, tuple[object, ...]]:
        """For each of those steps, a key. On one image, equal keys mean equal outputs."""
        layers, units = self.backbone.steps, self.layout.units(task, level)
        return {
            at: (at, *self.layout.cut.output_key(task, level, units, layers[at].block))
            for at in self.positions(task, level)
        }

    def head_sizes(self, task: int | str, level: int) -> list[int]:
        """The sizes from a level's features to its logits."""
        features = sum(self.width(task, level, at) for at in self.read_by(task, level))
        return [features, *self.task(task).hidden, self.task(task).target.size]

    def read_by_detector(self, task: int | str, level: int) -> list[int]:
        """The steps whose outputs tell unrelated photos apart. They are the last of `read_by`.

        A level's last block is enough, and keeps its file small. But the backbone's very last
        blocks respond little to anything unfamiliar, so a level that ends there reads all.
        """
        if not self.task(task).detects_unknown:
            return []
        steps, read = self.backbone.steps, self.read_by(task, level)
        last = steps[read[-1]].block
        if last >= max(self.backbone.exits, default=0):
            return read
        return list(itertools.takewhile(lambda at: steps[at].block == last, read[::-1]))[::-1]

    def detector_features(self, task: int | str, level: int) -> int:
        """How many of its head's features those are."""
        return sum(self.width(task, level, at) for at in self.read_by_detector(task, level))

    def detector_ignores(self, task: int | str, level: int) -> int:
        """How many of those, at their end, are of the backbone's last block, and get no weight.

        In that block an unrelated photo lies near the classes, and a hard one of the task far off.
        """
        steps, read = self.backbone.steps, self.read_by_detector(task, level)
        last = [at for at in read if steps[at].block >= max(self.backbone.exits, default=0)]
        return sum(self.width(task, level, at) for at in last) if last != read else 0

    def detector_parameters(self, task: int | str, level: int) -> int:
        """A mean and a scale for each of those features, and a dense layer to the prototypes."""
        features, prototypes = (
            self.detector_features(task, level),
            self.task(task).target.prototypes,
        )
        return 2 * features + (features + 1) * prototypes if features else 0

    def map_sizes(self, task: int | str) -> list[tuple[int, int]]:
        """The height and width of each step's output."""
        sizes: list[tuple[int, int]] = []
        for step in self.backbone.steps:
            height, width = sizes[step.inputs[0]] if sizes else self.task(task).image_shape[:2]
            stride = step.stride if sizes else self.input_layer(task).stride
            size = math.ceil(height / stride), math.ceil(width / stride)
            sizes.append((1, 1) if step.kernel == WHOLE_MAP else size)
        return sizes

    def block_parameters(self, blocks: Iterable[tuple[int, int]]) -> int:
        """The parameters of the given (input unit, output unit) blocks, over all layers."""
        return sum(self._shared_parameters(list(blocks)).values())

    def private_parameters(self, task: int | str, level: int) -> int:
        """The parameters of a level's batch norms, its head, and any `UnknownDetector`."""
        sizes, steps = self.head_sizes(task, level), enumerate(self.backbone.steps)
        head = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(sizes))
        input_scale = sizes[0] if self.task(task).hidden else 0
        norms = sum(s.per_level * self.width(task, level, at) for at, s in steps if s.per_level)
        return norms + input_scale + head + self.detector_parameters(task, level)

    def input_parameters(self, task: int | str, units: Iterable[int]) -> int:
        """The parameters of a task's input layer that feed the given units."""
        sizes = self.layout.channels(self.backbone.steps[0].width)
        own = self.layout.cut.input_units(units)
        kernel, _, colours = self.input_layer(task)
        return kernel**2 * colours * sum(sizes[unit] for unit in own)

    def stored_parameters(self) -> int:
        """The trainable parameters of the whole network, each counted once."""
        inputs = sum(
            self.input_parameters(task, set().union(*row))
            for task, row in enumerate(self.layout.table, 1)
        )
        private = sum(self.private_parameters(*pair) for pair in self.layout.pairs())
        return self.block_parameters(self.layout.blocks()) + inputs + private

    def cost(self, task: int | str, level: int | None = None) -> Cost:
        """What one (task, level) costs alone."""
        task, level = self.layout.locate(task, level)
        units = self.layout.units(task, level)
        kernels = self._shared_parameters(list(itertools.product(units, units)))
        kernels[0] = self.input_parameters(task, units)
        maps = self.map_sizes(task)
        macs = sum(size * math.prod(maps[at]) for at, size in kernels.items())
        macs += sum(map(math.prod, itertools.pairwise(self.head_sizes(task, level))))
        macs += self.detector_parameters(task, level)
        parameters = sum(kernels.values()) + self.private_parameters(task, level)
        return Cost(parameters, macs, BYTES_PER_WEIGHT * parameters)

    def rows(self) -> list[dict[str, Any]]:
        """The task, level, units and cost of every (task, level)."""
        return [
            {
                "task": self.task(task).name,
                "level": level,
                "units": list(self.layout.units(task, level)),
                **dataclasses.asdict(self.cost(task, level)),
            }
            for task, level in self.layout.pairs()
        ]

    def _shared_parameters(self, blocks: Sequence[tuple[int, int]]) -> dict[int, int]:
        """By position, the parameters that these blocks have in each step."""
        found = {}
        for at, step in enumerate(self.backbone.steps):
            if step.per_pair or step.per_channel:
                inputs = self.layout.channels(self.backbone.input_width(at))
                outputs = self.layout.channels(step.width)
                here = self.layout.cut.units_in(outputs, step.block)
                found[at] = sum(
                    (step.per_pair * inputs[i] + step.per_channel * (i == o)) * outputs[o]
                    for i, o in blocks
                    if i in here and o in here
                )
        return found
