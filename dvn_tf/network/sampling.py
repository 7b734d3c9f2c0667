"""Trains one of a task's middle levels in a step, chosen inside the one traced graph."""

import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.network import forward
from dvn_tf.network.gradients import Differentiator, Outcome
from dvn_tf.network.objective import Term
from dvn_tf.network.operations import assemble, disassemble, join
from dvn_tf.spec.layout import Layout, Units

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork


def check_nested(layout: Layout) -> None:
    """Sampling relies on the top level to train every block of the levels that it skips."""
    for task, row in enumerate(layout.table, 1):
        if not all(set(low) <= set(high) for low, high in itertools.pairwise(row)):
            raise DvnError(
                f"sample_levels needs each level to contain the one below; task {task} has {row}"
            )


def chance(layout: Layout, task: int, level: int) -> float:
    """The share of the steps that train a level. Those between the lowest and the top share one."""
    top = layout.levels(task)[-1]
    return 1 / (top - 2) if 1 < level < top else 1


def one_of(
    differentiate: Differentiator, step: tf.Tensor, seed: int, candidates: Sequence[Term]
) -> Outcome:
    """Differentiates one of a task's terms, drawn from the seed and the step alone.

    Every branch must return the same tensors. So all cut their kernels from the widest
    candidate's and return its gradient, with zeros and stored statistics for the others' own.
    """
    objective, values = differentiate.objective, differentiate.values
    net, routes = objective.net, [term.route for term in candidates]
    pairs, widest = [(route.task, route.level) for route in routes], routes[-1].units(net)
    blocks = forward.weights(net, routes[-1:])[0]
    blocks = tf.nest.map_structure(lambda weight: weight.name, blocks)
    wide = {at: assemble(tf.nest.map_structure(values.get, rows)) for at, rows in blocks.items()}
    own = {w.name for route in routes for w in tf.nest.flatten(forward.weights(net, [route])[1])}
    names = sorted(own & objective.weights.keys())

    def branch(term: Term) -> Any:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(wide)
            cut = {at: _cut(net, at, wide[at], widest, term.route.units(net)) for at in wide}
        got = differentiate([term], cut)
        return (
            tape.gradient(list(cut.values()), wide, [got.gradients[at][0] for at in cut]),
            [(got.gradients.get(name) or [tf.zeros_like(values[name])])[0] for name in names],
            [got.statistics.get(pair, values[net.norms[pair].statistics.name]) for pair in pairs],
            [got.scores.get(pair, tf.zeros(3)) for pair in pairs],
        )

    key = tf.stack([tf.constant(seed * 1000 + routes[0].task, tf.int64), tf.cast(step, tf.int64)])
    choice = tf.random.stateless_uniform((), key, 0, len(candidates), tf.int32, alg="philox")
    branches = [functools.partial(branch, term) for term in candidates]
    kernels, others, statistics, scores = tf.switch_case(choice, branches)
    gradients = dict(zip(names, others, strict=True))
    for at, rows in blocks.items():
        pieces = disassemble(kernels[at], tf.nest.map_structure(values.get, rows))
        gradients |= dict(zip(tf.nest.flatten(rows), pieces, strict=True))
    return Outcome(
        {name: [gradient] for name, gradient in gradients.items()},
        dict(zip(pairs, statistics, strict=True)),
        dict(zip(pairs, scores, strict=True)),
    )


def _cut(net: "VirtualNetwork", at: int, kernel: tf.Tensor, whole: Units, part: Units) -> tf.Tensor:
    """From the kernel of the units `whole`, that of the units `part`."""
    backbone = net.architecture.backbone
    for axis, width in ((2, backbone.input_width(at)), (3, backbone.steps[at].width)):
        sizes = net.layout.channels(width)
        runs = [list(units) for _, units in itertools.groupby(whole, part.__contains__)]
        pieces = tf.split(kernel, [sum(sizes[unit] for unit in run) for run in runs], axis)
        kernel = join([p for p, run in zip(pieces, runs, strict=True) if run[0] in part], axis)
    return kernel
