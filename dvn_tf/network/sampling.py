"""Trains one of a task's middle levels in a step, chosen inside the one traced graph."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layout import Layout, Units
from dvn_tf.network.gradients import Differentiator, Outcome
from dvn_tf.network.objective import Term


def check_nested(layout: Layout) -> None:
    """Sampling relies on the top level to train every block of the levels that it skips."""
    for task, row in enumerate(layout.table, 1):
        if not all(set(low) <= set(high) for low, high in itertools.pairwise(row)):
            raise DvnError(
                f"sample_levels needs each level to contain the one below; task {task} has {row}"
            )


def is_sampled(layout: Layout, term: Term) -> bool:
    """Whether a term is one of several levels between its task's lowest and top."""
    top = layout.levels(term.route.task)[-1]
    return top > 3 and 1 < term.route.level < top


def one_of(
    differentiate: Differentiator, step: tf.Tensor, seed: int, candidates: Sequence[Term]
) -> Outcome:
    """Differentiates one of a task's terms, drawn from the seed and the step alone.

    Every branch must return the same tensors. So they all cut their kernels from the widest
    candidate's, and return its gradient, rather than one for each block.
    """
    net, task = differentiate.net, candidates[0].route.task
    pairs = [(task, term.route.level) for term in candidates]
    widest = tuple(sorted(net.layout.units(*pairs[-1])))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(differentiate.sources)
        wide = {f"{at}": conv.kernel(widest, net.compute_dtype) for at, conv in net.convs.items()}
    layers = [net.input_layers[task], *(by[p] for by in (net.norms, net.heads) for p in pairs)]
    names = [w.name for layer in layers for w in layer.weights if w.name in differentiate.sources]
    sources = wide | {name: differentiate.sources[name] for name in names}
    stored = [tf.convert_to_tensor(net.norms[pair].statistics.value) for pair in pairs]

    def branch(term: Term) -> Any:
        units = tuple(sorted(net.layout.units(task, term.route.level)))

        def cut() -> dict[int, tf.Tensor]:
            kernels, backbone = {}, net.architecture.backbone
            for at in net.convs:
                sizes = (backbone.input_width(at), backbone.steps[at].width)
                inputs, outputs = (_places(net.layout, widest, units, size) for size in sizes)
                kernels[at] = _take(_take(wide[f"{at}"], inputs, 2), outputs, 3)
            return kernels

        got = dataclasses.replace(differentiate, sources=sources)([term], cut)
        return (
            {
                name: got.gradients[name][0]
                if name in got.gradients
                else tf.zeros(s.shape, s.dtype)
                for name, s in sources.items()
            },
            [got.statistics.get(pair, now) for pair, now in zip(pairs, stored, strict=True)],
            [got.scores.get(pair, tf.zeros(3)) for pair in pairs],
        )

    key = tf.stack([tf.constant(seed * 1000 + task, tf.int64), tf.cast(step, tf.int64)])
    choice = tf.random.stateless_uniform((), key, 0, len(candidates), tf.int32, alg="philox")
    branches = [functools.partial(branch, term) for term in candidates]
    gradients, statistics, scores = tf.switch_case(choice, branches)
    upstream = [gradients.pop(name) for name in wide]
    gradients |= {
        name: gradient
        for name, gradient in tape.gradient(
            list(wide.values()), differentiate.sources, upstream
        ).items()
        if gradient is not None
    }
    return Outcome(
        {name: [gradient] for name, gradient in gradients.items()},
        dict(zip(pairs, statistics, strict=True)),
        dict(zip(pairs, scores, strict=True)),
    )


def _places(layout: Layout, whole: Units, units: Units, width: int) -> np.ndarray:
    """Where the channels of `units` lie among those of `whole`."""
    sizes = layout.channels(width)
    return np.flatnonzero(np.isin(np.repeat(whole, [sizes[unit] for unit in whole]), units))


def _take(kernel: tf.Tensor, places: np.ndarray, axis: int) -> tf.Tensor:
    first, after = int(places[0]), int(places[-1]) + 1
    if after - first > len(places):
        return tf.gather(kernel, places, axis=axis)
    return tf.split(kernel, [first, after - first, kernel.shape[axis] - after], axis)[1]
