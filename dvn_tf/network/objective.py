"""What a step minimises: which losses it sums, with what weights, and what it trains."""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.body import Body
from dvn_tf.layers.slices import WeightView
from dvn_tf.network import drift, losses
from dvn_tf.network.balance import LABEL_SMOOTHING, Balance
from dvn_tf.network.batches import Batch, ByTask, resize_images
from dvn_tf.network.losses import Logits
from dvn_tf.spec.phases import Part, Phase

Gradients = dict[WeightView, tuple[tf.Tensor, tf.Tensor]]
"""Some dense weights' gradients, each with its weight's value. Views may overlap."""


@dataclass(eq=False)
class Objective:
    """One phase's objective. Tasks go by name.

    Attributes:
        old: The network that distilled tasks imitate, or that drift is measured from.
        losses: A task's loss, where it is not its target's.
        weights: A (task, level)'s multiple of its loss, where it is not 1.
        class_weights: A task's weight for each class.
        decay: The L2 decay of the kernels.
        balanced: Whether losses and gradients are weighted, as the recipe of that name does.
        tie_inputs: With that, whether tasks train their input layers as one; see `Balance`.
        drift_weight: The weight of the penalty on features that move from `old`'s; see `drift`.
        seed: With the step, it decides which levels are sampled.
    """

    body: Body
    phase: Phase
    old: Body | None = None
    losses: Mapping[str, keras.losses.Loss] = field(default_factory=dict)
    weights: Mapping[tuple[str, int], float] = field(default_factory=dict)
    class_weights: Mapping[str, list[float]] = field(default_factory=dict)
    decay: float = 0.0
    balanced: bool = False
    tie_inputs: bool = False
    sample_levels: bool = False
    drift_weight: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        self.distilled = [self.body.layout.names[task - 1] for task in self.phase.distilled]
        self._parts = set(self.phase.trained_parts(self.body.layout))
        self.balance: Balance | None = None
        if self.balanced:
            self.balance = Balance(self.body, self.phase, self.sample_levels, self.tie_inputs)

    def trained(self) -> dict[str, keras.Variable]:
        """By name, what the optimizer gets. So neither decay nor momentum moves the rest."""
        return {w.name: w for part, w in self.body.parts() if w.trainable and part in self._parts}

    def first_updated_unit(self, task: int, level: int) -> float:
        """The first unit whose batch norm takes the batch's statistics."""
        if self.old and task in self.phase.distilled:
            return len(self.old.layout.widths) + 1  # The new images are not this task's.
        own = Part("norm", self.body.layout.units(task, level), task, level)
        return 1 if own in self._parts else math.inf

    def complete(self, batch: Batch) -> Batch:
        """Adds the classes' weights, and the distilled tasks, whose targets are old logits."""
        images, targets, weights = map(dict, batch)
        for name in targets.keys() & self.class_weights.keys():
            by_class = tf.gather(self.class_weights[name], losses.classes_of(targets[name]))
            weights[name] = by_class * weights.get(name, 1.0)
        for name in self.distilled:
            assert self.old
            (new,), shape = batch.images.values(), self.old.architecture.task(name).image_shape
            images[name] = resize_images(new, shape)
            targets[name] = self.old.float32_logits(images[name], *self.old.layout.locate(name))
        return Batch(images, targets, weights)

    def anchors(
        self, images: tf.Tensor, task: int, levels: Sequence[int]
    ) -> list[list[drift.Anchor]]:
        """For each of these levels, what its features of the images are held near, if anything."""
        if self.old and self.drift_weight:
            return drift.anchors(self.old, images, task, levels, self.drift_weight)
        return [[] for _ in levels]

    def weight(self, task: str, level: int) -> float:
        """A loss's multiple in the sum."""
        balance = self.balance.weights[self.body.layout.locate(task, level)] if self.balance else 1
        return balance * self.weights.get((task, level), 1)

    def loss(
        self,
        targets: ByTask,
        logits: Logits,
        sample_weights: ByTask,
        weight: Callable[[str, int], float | tf.Tensor] | None = None,
    ) -> tf.Tensor:
        """This replica's share of the paper's sum, over the levels that `logits` has."""
        weight = weight or self.weight
        smoothing = LABEL_SMOOTHING if self.balance else 0.0

        def mean(task: str, level: int, each: tf.Tensor) -> tf.Tensor:
            each = each * sample_weights[task] if task in sample_weights else each
            replicas = tf.distribute.get_strategy().num_replicas_in_sync
            return tf.reduce_mean(each) * (weight(task, level) / replicas)

        def labelled(task: str, level: int, labels: tf.Tensor, ours: tf.Tensor) -> tf.Tensor:
            if task in self.losses:  # Keras' losses divide by the replicas themselves.
                return self.losses[task](labels, ours, sample_weights.get(task)) * weight(
                    task, level
                )
            target = self.body.architecture.task(task).target
            return mean(task, level, losses.supervised(target, labels, ours, smoothing))

        def distilled(task: str, level: int, old: tf.Tensor, ours: tf.Tensor) -> tf.Tensor:
            target = self.body.architecture.task(task).target
            return mean(task, level, losses.distillation(target, old, ours))

        old_logits = {task: each for task, each in targets.items() if task in self.distilled}
        labels = {task: each for task, each in targets.items() if task not in self.distilled}
        if old_logits:
            return losses.sequential_loss(old_logits, labels, logits, distilled, labelled)
        return losses.joint_loss(labels, logits, labelled)

    def finish(self, found: Gradients, scale: tf.Tensor) -> list[tuple[tf.Tensor, keras.Variable]]:
        """Each weight's whole gradient: balanced, and with its L2 decay, times the loss's scale.

        Both act on the dense weights, which are far fewer than their blocks.
        """
        decay = scale * (self.decay / tf.distribute.get_strategy().num_replicas_in_sync)
        tied, spread = self.balance.tied if self.balance else {}, functools.cache(_by_channel)
        summands: dict[str, list[tf.Tensor]] = collections.defaultdict(list)
        for view, (gradient, value) in found.items():
            names = [tied.get(block.name, block.name) for block in view.variables]
            cuts = tuple((axis - len(view.shape), *view.sizes(axis)) for axis in view.sliced.axes)
            if self.balance:
                gradient /= spread(tuple(self.balance.divisors.get(n, 1.0) for n in names), cuts)
            undecayed = tuple(name not in summands for name in names)
            if self.decay and len(view.shape) > 1 and any(undecayed):
                gradient += value * (decay if all(undecayed) else decay * spread(undecayed, cuts))
            for name, piece in zip(names, view.split(gradient), strict=True):
                summands[name].append(piece)
        totals = {name: tf.add_n(each) if each[1:] else each[0] for name, each in summands.items()}
        pairs = ((totals.get(tied.get(name, name)), w) for name, w in self.trained().items())
        return [(total, weight) for total, weight in pairs if total is not None]


def _by_channel(values: tuple[float, ...], cuts: tuple[tuple[int, ...], ...]) -> tf.Tensor:
    """A value for each block, to broadcast over their dense weight.

    A cut is an axis, counted from the end, and then its units' channels.
    """
    if len(set(values)) == 1:
        return tf.constant(float(values[0]))
    units = {axis: len(sizes) for axis, *sizes in cuts}
    grid = np.reshape(values, [units.get(axis, 1) for axis in range(min(units), 0)])
    for axis, *sizes in cuts:
        grid = np.repeat(grid, sizes, axis)
    return tf.constant(grid.astype(np.float32))
