"""The sum of a phase's losses over tasks and levels, and its gradient."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import keras
import tensorflow as tf

from dvn_tf.network import losses
from dvn_tf.network.forward import Pass, forward
from dvn_tf.phases import Part, Phase

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

import os
GROUPS_AT_ONCE = int(os.environ.get("LANES", 2))

Pair = tuple[int, int]
Batch = Mapping[int, tuple[tf.Tensor, tf.Tensor]]
Scale = Callable[[tf.Tensor], tf.Tensor]


class Term(NamedTuple):
    """One loss of the sum. The target is labels, or the old network's logits."""

    route: Pass
    target: tf.Tensor


@dataclass
class Outcome:
    """What some terms give. `gradients` lists, by weight name, the summands of its gradient."""

    gradients: dict[str, list[tf.Tensor]] = field(default_factory=dict)
    statistics: dict[Pair, tf.Tensor] = field(default_factory=dict)
    scores: dict[Pair, tf.Tensor] = field(default_factory=dict)

    def add(self, other: "Outcome") -> None:
        """Takes in what other terms gave."""
        for name, summands in other.gradients.items():
            self.gradients.setdefault(name, []).extend(summands)
        self.statistics |= other.statistics
        self.scores |= other.scores


def score(logits: tf.Tensor, target: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A term's mean loss, and its totals: the summed loss, the hits, and the images."""
    if target.dtype.is_integer:
        each, answers = losses.cross_entropy(logits, target), target
    else:
        each, answers = losses.distillation(logits, target), tf.argmax(target, 1, tf.int32)
    hits = tf.cast(tf.equal(tf.argmax(logits, 1, tf.int32), answers), tf.float32)
    totals = tf.reduce_sum(tf.stack([each, hits, tf.ones_like(hits)]), axis=1)
    return tf.reduce_mean(each), totals


class Objective:
    """What one phase minimises. `old` is the network that distilled tasks imitate."""

    def __init__(
        self, net: "VirtualNetwork", phase: Phase, old: "VirtualNetwork | None" = None
    ) -> None:
        self.net, self.phase, self.old = net, phase, old
        # Frozen weights never reach the optimizer, so neither decay nor momentum moves them.
        tasks = {*phase.labelled, *phase.distilled}
        levels = {units for task in tasks for units in net.layout.table[task - 1]}
        reached = {(i, o) for units in levels for i in units for o in units}
        self.weights: dict[str, keras.Variable] = {
            weight.name: weight
            for part, weight in net.parts()
            if weight.trainable
            and (part.task in tasks or (part.kind == "block" and part.units in reached))
            and phase.trains(part)
        }

    def terms(self, batch: Batch) -> list[Term]:
        """A loss for every level of every task: the paper's joint, or sequential, objective."""
        net, terms = self.net, []
        for task in (task for task in self.phase.labelled if task in batch):
            images, labels = batch[task]
            for level in net.layout.levels(task):
                live = net.norms[task, level].scale.name in self.weights
                terms.append(Term(Pass(task, level, images, 1 if live else math.inf), labels))
        for task in self.phase.distilled:
            assert self.old is not None
            images = _refit(batch[self.phase.labelled[0]][0], net.tasks[task - 1].image_shape)
            top = Pass(*self.old.layout.locate(task), images)
            target = forward(self.old, [top], net.compute_dtype)[0].logits
            # The new images are not this task's, so the old units keep their statistics.
            first_new_unit = len(self.old.layout.widths) + 1
            terms += [
                Term(Pass(task, level, images, first_new_unit), target)
                for level in net.layout.levels(task)
            ]
        return terms

    def differentiate(self, terms: Sequence[Term], scale: Scale) -> Outcome:
        """Goes forward and back through one group of terms after another.

        A group has the terms with the same units. Only a few run at once, which bounds the
        memory that activations take, however many tasks and levels there are.
        """
        groups = collections.defaultdict(list)
        for term in terms:
            groups[frozenset(self.net.layout.units(term.route.task, term.route.level))].append(term)
        lanes: list[tuple[int, list[tf.Tensor]]] = [(0, [])] * GROUPS_AT_ONCE
        total = Outcome()
        for group in sorted(groups.values(), key=self._work, reverse=True):
            lanes.sort(key=lambda lane: lane[0])
            with tf.control_dependencies(lanes[0][1]):
                group = [_after_dependencies(term) for term in group]
            outcome = self.differentiate_group(group, scale)
            last = [g for name, gs in outcome.gradients.items() if "input" in name for g in gs]
            lanes[0] = (lanes[0][0] + self._work(group), last or list(outcome.scores.values()))
            total.add(outcome)
        return total

    def differentiate_group(self, group: Sequence[Term], scale: Scale) -> Outcome:
        """The gradient of the summed losses of terms that share their units."""
        outcome, loss = Outcome(), tf.zeros([])
        sources = {name: weight.value for name, weight in self.weights.items()}
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(sources)
            outputs = forward(self.net, [term.route for term in group], self.net.compute_dtype)
            for (route, target), output in zip(group, outputs, strict=True):
                mean, outcome.scores[route.task, route.level] = score(output.logits, target)
                loss += mean
                if output.statistics is not None:
                    outcome.statistics[route.task, route.level] = output.statistics
            loss = scale(loss)
        gradients = tape.gradient(loss, sources)
        outcome.gradients = {name: [g] for name, g in gradients.items() if g is not None}
        return outcome

    def _work(self, group: Sequence[Term]) -> int:
        cost = self.net.architecture.cost
        return sum(cost(term.route.task, term.route.level).macs for term in group)


def _after_dependencies(term: Term) -> Term:
    route = term.route
    return Term(Pass(route.task, route.level, tf.identity(route.images), route.live_from), term[1])


def _refit(images: tf.Tensor, shape: tuple[int, int, int]) -> tf.Tensor:
    """Brings the new task's images to an old task's size and colours."""
    images = tf.cast(images, tf.float32)
    if images.shape[1:3] != shape[:2]:
        images = tf.image.resize(images, shape[:2], antialias=True)
    if images.shape[3] != shape[2]:
        convert = tf.image.rgb_to_grayscale if shape[2] == 1 else tf.image.grayscale_to_rgb
        images = convert(images)
    return images
