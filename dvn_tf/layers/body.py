"""An architecture's layers, and the one walk through them that every form of a level takes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers import LevelHead, UnitLayer, UnknownDetector, activations
from dvn_tf.layers.base import KINDS
from dvn_tf.layers.contexts import BuildContext, CallContext
from dvn_tf.layers.lone_image import pad_lone_image
from dvn_tf.layers.slices import WeightView, generator
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.phases import Part
from dvn_tf.spec.tasks import either

Maps = TypeVar("Maps")
# Stored optimizers and digests list the weights in this order.
_ORDER = ("input", "block", "norm", "head")


class Body:
    """`steps` has each step's layer, and the keywords that its calls take."""

    def __init__(self, architecture: Architecture, seed: int | None, dtype: str) -> None:
        self.architecture, self.layout = architecture, architecture.layout
        rng, described = generator(seed), architecture.backbone.steps
        for step in described:
            _check_known("kind", step.kind, list(KINDS))
            _check_known("activation", step.activation or "relu", list(activations.ONNX))
        self.steps: dict[int, tuple[UnitLayer, dict[str, int]]] = {}
        for kind in dict.fromkeys(step.kind for step in described):
            positions = architecture.backbone.positions(kind)
            sites = [BuildContext(architecture, position, rng) for position in positions]
            built = KINDS[kind].for_sites(sites, dtype=dtype, autocast=False)
            self.steps |= dict(zip(positions, built, strict=True))
        tasks = architecture.tasks

        def by_level(value: Callable[[str, int], int]) -> list[list[int]]:
            return [[value(t.name, at) for at in self.layout.levels(t.name)] for t in tasks]

        self.head = LevelHead(
            self.layout,
            by_level(lambda task, level: architecture.head_sizes(task, level)[0]),
            [task.target.size for task in tasks],
            hidden=[task.hidden for task in tasks],
            widths=[step.width for step in described if step.read],
            rescaling=[(task.target.scale, task.target.offset) for task in tasks],
            seed=rng,
            name="head",
        )
        prototypes = [task.target.prototypes for task in tasks]
        self.detector = UnknownDetector(
            self.layout, by_level(architecture.detector_features), prototypes, name="detector"
        )
        layers = [*dict.fromkeys(layer for layer, _ in self.steps.values()), self.head]
        layers += [self.detector] if self.detector.weights else []
        self.layers = sorted(
            layers,
            key=lambda layer: min((_ORDER.index(p.kind) for p, _ in layer.parts()), default=9),
        )
        for layer in self.layers:
            layer.stored_by_network = True
        held = sum(int(np.prod(weight.shape)) for _, weight in self.parts() if weight.trainable)
        held += self.detector.count_params()
        if held != architecture.stored_parameters():
            raise DvnError(
                f"the steps of {architecture.backbone.name} must state their layers' parameters, "
                f"from which costs are counted; they give {architecture.stored_parameters():,}, "
                f"and the layers hold {held:,}"
            )

    def parts(self) -> list[tuple[Part, keras.Variable]]:
        """Every weight, with the part that it belongs to."""
        return [each for layer in self.layers for each in layer.parts()]

    def depths(self) -> dict[str, float]:
        """By name, how far along the blocks each weight of the steps lies, from 0 to 1."""
        steps = self.architecture.backbone.steps
        blocks = {
            weight.name: steps[position].block
            for position, (layer, _) in self.steps.items()
            for _, weight in layer.parts()
        }
        last = max([1, *blocks.values()])
        return {name: block / last for name, block in blocks.items()}

    def views(self, task: int, level: int) -> dict[str, list[WeightView]]:
        """The weights that a level uses, by layer name."""
        return {layer.name: views for layer in self.layers if (views := layer.views(task, level))}

    def walk(
        self,
        images: Maps,
        task: int,
        level: int,
        apply: Callable[[int, Any], Maps],
        done: dict[object, Maps] | None = None,
    ) -> list[Maps]:
        """Calls `apply(position, input)` for each step of a level. Returns what its head reads.

        Walks over the same images may share `done`, and then take no step twice.
        """
        steps, done = self.architecture.backbone.steps, {} if done is None else done
        maps: dict[int, Maps] = {}
        for position, key in self.architecture.output_keys(task, level).items():
            if key not in done:
                inputs = [maps[at] for at in steps[position].inputs] or [images]
                done[key] = apply(position, inputs if inputs[1:] else inputs[0])
            maps[position] = done[key]
        return [maps[position] for position in self.architecture.read_by(task, level)]

    def step(self, position: int, x: Any, task: int, level: int, **options: Any) -> tf.Tensor:
        """One step's output, before its activation."""
        layer, own = self.steps[position]
        return layer(x, task, level, **own, **options)

    def activate(self, position: int, y: tf.Tensor) -> tf.Tensor:
        """Applies a step's activation, if it has one."""
        return keras.activations.get(self.architecture.backbone.steps[position].activation)(y)

    def features(
        self, images: tf.Tensor, task: int, level: int, training: bool, shared: CallContext
    ) -> tf.Tensor:
        """[batch, n] in float32: what a level's head reads."""

        def apply(position: int, x: Any) -> tf.Tensor:
            y = self.step(position, x, task, level, training=training, shared=shared)
            return self.activate(position, y)

        def through(images: tf.Tensor) -> tf.Tensor:
            read = self.walk(images, task, level, apply, shared.done)
            return tf.squeeze(tf.concat(read, axis=3), axis=(1, 2))

        return through(images) if training else pad_lone_image(through, images)

    def float32_features(self, images: tf.Tensor, task: int) -> Sequence[tf.Tensor]:
        """Every level's features, in float32 throughout. What levels share is computed once."""
        done: dict[object, tf.Tensor] = {}
        return [
            self.features(images, task, level, False, CallContext(dtype="float32", done=done))
            for level in self.layout.levels(task)
        ]

    def logits(
        self,
        images: tf.Tensor,
        task: int,
        level: int,
        training: bool = False,
        shared: CallContext | None = None,
    ) -> tf.Tensor:
        """A level's logits. In training, `shared` gets the batch's statistics, for `update`."""
        shared = shared or CallContext()
        features = self.features(images, task, level, training, shared)
        return self.head(features, task, level, shared=shared)

    def float32_logits(self, images: tf.Tensor, task: int, level: int) -> tf.Tensor:
        """A level's logits in float32 throughout, whatever the network trains in."""
        return self.logits(images, task, level, shared=CallContext(dtype="float32"))

    def outputs(self, features: Any, task: int, level: int) -> tuple[np.ndarray, np.ndarray]:
        """From a level's features to what users get: its target's outputs, and `unknown` [n, 1]."""
        target = self.architecture.task(task).target
        logits, unknown = (
            np.asarray(x.call(features, task, level)) for x in (self.head, self.detector)
        )
        return target.with_unknown(target.activate(logits), unknown), unknown

    def update(
        self, task: int, level: int, statistics: dict[str, tf.Tensor], ran: tf.Tensor | None = None
    ) -> None:
        """Hands each layer what it found of a batch."""
        for layer in self.layers:
            if layer.name in statistics:
                layer.update(task, level, statistics[layer.name], ran)


def _check_known(what: str, name: str, known: list[str]) -> None:
    if name not in known:
        remedy = ". Import the module that defines it first" if what == "kind" else ""
        raise DvnError(f"a step's {what} must be {either(known)}; got {name!r}{remedy}")
