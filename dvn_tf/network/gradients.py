"""The gradient of a group of terms that share their units."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import tensorflow as tf

from dvn_tf.network import forward
from dvn_tf.network.forward import Form, Own
from dvn_tf.network.losses import score
from dvn_tf.network.objective import Objective, Term
from dvn_tf.network.operations import Blocks, assemble, disassemble

Pair = tuple[int, int]
Kernels = Mapping[int, tf.Tensor]


@dataclass
class Outcome:
    """What some terms give. `gradients` lists, by weight name, the summands of its gradient."""

    gradients: dict[Any, list[tf.Tensor]] = field(default_factory=dict)
    statistics: dict[Pair, tf.Tensor] = field(default_factory=dict)
    scores: dict[Pair, tf.Tensor] = field(default_factory=dict)

    def add(self, other: "Outcome") -> None:
        """Takes in what other terms gave."""
        for name, summands in other.gradients.items():
            self.gradients.setdefault(name, []).extend(summands)
        self.statistics |= other.statistics
        self.scores |= other.scores


@dataclass(frozen=True)
class Differentiator:
    """Differentiates `scale` times the loss. `values` has every weight's value, by name.

    The way through the network and back is a function of its own, kept in `traced`, and optimised
    once for all groups of one form. So start-up grows with the number of sizes, not of levels.
    """

    objective: Objective
    values: Mapping[str, tf.Tensor]
    scale: tf.Tensor
    traced: dict[Any, Callable[..., Any]]

    def __call__(self, group: Sequence[Term], dense: Kernels | None = None) -> Outcome:
        """Goes forward and back.

        `dense` kernels take the place of the blocks. Their gradients go by their positions.
        """
        net, routes = self.objective.net, [term.route for term in group]
        variables, own_variables = forward.weights(net, routes)
        shared, own_names = tf.nest.map_structure(lambda w: w.name, (variables, own_variables))
        values: Mapping[Any, tf.Tensor] = self.values
        if dense:
            shared, values = {at: [[at]] for at in dense}, {**values, **dense}
        names = tf.nest.flatten((shared, own_names))
        wanted = tuple(name in self.objective.weights or name in (dense or ()) for name in names)
        key = Form.of(net, routes, net.compute_dtype), wanted, group[0].smoothing
        if key not in self.traced:
            self.traced[key] = tf.function(
                functools.partial(_forward_and_back, *key),
                autograph=False,
                experimental_attributes={"_noinline": True},
            )
        blocks, own = tf.nest.map_structure(values.__getitem__, (shared, own_names))
        images, targets = [route.images for route in routes], [term.target for term in group]
        scales = [self.scale * term.weight for term in group]
        gradients, scores, statistics = self.traced[key](
            images, targets, blocks, [_for_any_classes(each) for each in own], scales
        )
        outcome = Outcome()
        for name, gradient in zip(itertools.compress(names, wanted), gradients, strict=True):
            gradient.set_shape(values[name].shape)
            outcome.gradients.setdefault(name, []).append(gradient)
        for route, totals, seen in zip(routes, scores, statistics, strict=True):
            outcome.scores[route.task, route.level] = totals
            if seen is not None:
                outcome.statistics[route.task, route.level] = seen
        return outcome


def _for_any_classes(own: Own) -> Own:
    """Hides the number of classes, so that tasks which differ only in that share a trace."""

    def hide(weights: list[tf.Tensor]) -> list[tf.Tensor]:
        shape = (*weights[-1].shape[:-1], None)
        return [*weights[:-1], tf.compat.v1.placeholder_with_default(weights[-1], shape)]

    head = own.head._replace(kernels=hide(own.head.kernels), biases=hide(own.head.biases))
    return own._replace(head=head)


def _forward_and_back(
    form: Form,
    wanted: Sequence[bool],
    smoothing: float,
    images: list[tf.Tensor],
    targets: list[tf.Tensor],
    blocks: Mapping[int, Blocks],
    own: list[Own],
    scales: list[tf.Tensor],
) -> tuple[list[tf.Tensor], list[tf.Tensor], list[tf.Tensor | None]]:
    """The wanted gradients, and each pass's scores and statistics."""
    marks, own_marks = tf.nest.pack_sequence_as((blocks, own), wanted)
    kernels = {at: assemble(blocks[at]) for at in sorted(blocks)}
    trained = {at: kernel for at, kernel in kernels.items() if any(tf.nest.flatten(marks[at]))}
    sources = trained, list(itertools.compress(*map(tf.nest.flatten, (own, own_marks))))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(sources)
        whole = {at: [[kernel]] for at, kernel in kernels.items()}
        outputs = forward.run(form, images, whole, own, training=True)
        scored = [score(o.logits, t, smoothing) for o, t in zip(outputs, targets, strict=True)]
        loss = tf.add_n([scale * mean for scale, (mean, _) in zip(scales, scored, strict=True)])
    scores = []
    for (_, totals), (_, seen) in zip(scored, outputs, strict=True):
        # A fused ReLU turns NaN into 0, which would hide a run that has blown up.
        sound = seen is None or tf.math.is_finite(tf.reduce_sum(seen))
        scores.append(tf.where(sound, totals, float("nan")))
    of_kernels, of_own = tape.gradient(loss, sources) if any(wanted) else sources
    of_blocks = [
        block
        for at in trained
        for block in itertools.compress(
            disassemble(of_kernels[at], blocks[at]), tf.nest.flatten(marks[at])
        )
    ]
    return [*of_blocks, *of_own], scores, [output.statistics for output in outputs]
