"""The gradient of the paper's sum, one term at a time.

One tape over the whole sum would hold every level's activations, and trace every level. Here a
term's way forward and back is a function of tensors, which all levels of one shape share. So
memory is bounded, and start-up grows with the number of shapes. Tests hold it to the one tape.
Where a task's levels share their maps, they are one term, so that the trunk runs once for all.
"""

import functools
import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from dvn_tf import layers
from dvn_tf.layers.contexts import CallContext
from dvn_tf.layers.slices import WeightView
from dvn_tf.network import sampling
from dvn_tf.network.batches import Batch, ByTask
from dvn_tf.network.cpu import lanes, winograd
from dvn_tf.network.dense import DenseWeights
from dvn_tf.network.drift import Anchor
from dvn_tf.network.objective import Gradients, Objective

Pair = tuple[int, int]
Places = list[dict[str, list[int]]]
"""For each of a term's levels, and by layer name, where its weights stand among the term's."""


class Result(NamedTuple):
    """A step's unscaled loss, its gradients, and the logits by task name and level.

    `ran` is 1 or 0 for each sampled (task, level). One that did not run has logits of zero.
    """

    loss: tf.Tensor
    gradients: Gradients
    logits: dict[str, dict[int, tf.Tensor]]
    ran: dict[Pair, tf.Tensor]


class TermGradients:
    """Differentiates an objective, and moves the statistics of batch norm.

    With `jit`, XLA compiles each term. Unlike a whole step, a term holds no exchange between
    replicas, so this works under any strategy.
    """

    def __init__(self, objective: Objective, jit: bool = False) -> None:
        self.objective, self.body, self.jit = objective, objective.body, jit
        self.traced: dict[object, Callable[..., Any]] = {}

    def __call__(self, batch: Batch, step: tf.Tensor, scale: tf.Tensor) -> Result:
        """The gradients are those of the loss times `scale`."""
        objective, layout = self.objective, self.body.layout
        pairs = [pair for pair in layout.pairs() if layout.names[pair[0] - 1] in batch.images]
        views, trained = {pair: self.body.views(*pair) for pair in pairs}, objective.trained()
        dense = DenseWeights(view for pair in pairs for view in tf.nest.flatten(views[pair]))
        drawn = {
            (task, level): chosen
            for task in range(1, len(layout.table) + 1) if objective.sample_levels
            for level, chosen in sampling.drawn(layout, task, objective.seed, step).items()
        }  # fmt: skip
        # TensorFlow optimises a function again for each call that passes it a constant. This is 1.
        one = tf.cast(step >= 0, tf.float32)
        scale, losses = scale * one, []
        result = Result(0.0, {}, {name: {} for name in batch.images}, {})
        together = layout.cut.shares_activations and not objective.sample_levels
        tops = [pair for pair in pairs if not together or pair == layout.locate(pair[0])]
        for lane in lanes.divide(self.body.architecture, tops, objective.sample_levels):
            awaited: list[tf.Tensor] = []
            for task, top in lane:
                name, levels = layout.names[task - 1], layout.levels(task) if together else [top]
                own = [views[task, level] for level in levels]
                flat: list[WeightView] = list(dict.fromkeys(tf.nest.flatten(own)))
                places = tf.nest.map_structure({v: at for at, v in enumerate(flat)}.get, own)
                wanted = tuple(any(v.name in trained for v in view.variables) for view in flat)
                given = [[part[name]] if name in part else [] for part in batch]
                multiples = [objective.weight(name, level) * one for level in levels]
                anchors = objective.anchors(batch.images[name], task, levels)
                values = [dense.values[view] for view in flat]
                arguments = (*given, values, multiples, anchors, scale)
                term = self._function(task, levels, places, wanted, arguments)
                learning = list(itertools.compress(flat, wanted))
                classes = self.body.architecture.task(task).target.size
                with tf.control_dependencies(awaited):
                    if (chosen := drawn.get((task, top))) is None:
                        outputs = term(*arguments)
                    else:
                        outputs = _if_chosen(chosen, term, arguments, learning, classes)
                        result.ran[task, top] = tf.cast(chosen, tf.float32)
                loss, by_level, gradients, statistics = outputs
                awaited = [loss]
                for view, gradient in zip(learning, gradients, strict=True):
                    gradient.set_shape(view.shape)
                    dense.add(view, gradient)
                for level, logits, seen in zip(levels, by_level, statistics, strict=True):
                    self.body.update(task, level, seen, result.ran.get((task, level)))
                    logits.set_shape((None, classes))
                    result.logits[name][level] = logits
                losses.append(loss)
        return result._replace(loss=tf.add_n(losses), gradients=dense.gradients())

    def _function(
        self,
        task: int,
        levels: Sequence[int],
        places: Places,
        wanted: tuple[bool, ...],
        arguments: Any,
    ) -> Any:
        """The traced term of these levels, or an earlier one that differs only in its tensors."""
        objective, architecture = self.objective, self.body.architecture
        name, layout = architecture.task(task).name, architecture.layout
        specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, arguments)
        if name not in objective.losses:  # The paper's losses need not know the number of classes.
            for at in (at for each in places for at in each[self.body.head.name][-2:]):
                specs[3][at] = tf.TensorSpec((*specs[3][at].shape[:-1], None))
        target, level = architecture.task(task).target, levels[-1]
        widths = {step.width for step in architecture.backbone.steps}
        ours = all(getattr(layers, type(x).__name__, None) is type(x) for x in self.body.layers)
        key = (
            tuple((spec.dtype, tuple(spec.shape)) for spec in tf.nest.flatten(specs)),
            tuple(tuple(layout.level_channels(task, level, width)) for width in sorted(widths)),
            sum(
                unit < objective.first_updated_unit(task, level)
                for unit in layout.units(task, level)
            ),
            (architecture.input_layer(task), repr(places), wanted),
            (name in objective.distilled, objective.losses.get(name, target.loss)),
            (target.scale, target.offset),
            None if ours else (task, level),  # Another's layer may depend on them in any way.
        )
        if key not in self.traced:
            self.traced[key] = tf.function(
                functools.partial(self._term, task, levels, places, wanted),
                input_signature=specs,
                autograph=False,
                jit_compile=self.jit or None,
                # TensorFlow does not inline such a function, so it optimises it once for all calls.
                # It has no public switch for that; tests/network/test_graph.py fails if this stops.
                experimental_attributes={"api_implements": f"term_{uuid.uuid4().hex}"},
            )
        return self.traced[key]

    def _term(
        self,
        task: int,
        levels: Sequence[int],
        places: Places,
        wanted: tuple[bool, ...],
        images: list[tf.Tensor],
        targets: list[tf.Tensor],
        sample_weights: list[tf.Tensor],
        weights: list[tf.Tensor],
        multiples: list[tf.Tensor],
        anchors: list[list[Anchor]],
        scale: tf.Tensor,
    ) -> tuple[tf.Tensor, list[tf.Tensor], list[tf.Tensor], list[ByTask]]:
        name, logits, statistics, penalties = self.body.layout.names[task - 1], {}, [], []
        sources, done = list(itertools.compress(weights, wanted)), dict[object, tf.Tensor]()
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(sources)
            for level, own, held in zip(levels, places, anchors, strict=True):
                shared = CallContext(
                    first_updated_unit=self.objective.first_updated_unit(task, level),
                    weights=tf.nest.map_structure(weights.__getitem__, own),
                    convolve=winograd.Convolver(),
                    done=done,
                )
                features = self.body.features(images[0], task, level, True, shared)
                logits[level] = self.body.head(features, task, level, shared=shared)
                penalties += [anchor.penalty(features) for anchor in held]
                statistics.append(shared.statistics)
            loss = self.objective.loss(
                {name: targets[0]},
                {name: logits},
                {name: sample_weights[0]} if sample_weights else {},
                lambda _, level: multiples[levels.index(level)],
            )
            loss = sum(penalties, loss)
        gradients = tape.gradient(loss, sources, scale, "zero") if sources else []
        return loss, list(logits.values()), gradients, statistics


def _if_chosen(
    chosen: tf.Tensor, term: Any, arguments: Any, learning: list[WeightView], classes: int
) -> Any:
    """Calls one level's term, or gives zeros in place of all that it returns."""
    [statistics] = term.get_concrete_function().structured_outputs[3]

    def skip() -> Any:
        logits = tf.zeros((tf.shape(arguments[0][0])[0], classes))
        seen = {name: tf.zeros(each.shape) for name, each in statistics.items()}
        return 0.0, [logits], [tf.zeros(view.shape) for view in learning], [seen]

    return tf.cond(chosen, lambda: term(*arguments), skip)
