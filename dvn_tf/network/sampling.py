"""Trains one of a task's middle levels in a step, chosen inside the one traced graph."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layout import Layout
from dvn_tf.network import forward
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

    Every branch must return the same tensors. So each gives zeros for the others' weights, and
    the stored statistics for their batch norms.
    """
    net, values = differentiate.objective.net, differentiate.values
    routes = [term.route for term in candidates]
    pairs = [(route.task, route.level) for route in routes]
    reached = {w.name for r in routes for w in tf.nest.flatten(forward.weights(net, [r]))}
    names = [name for name in differentiate.objective.weights if name in reached]

    def branch(term: Term) -> Any:
        got = differentiate([term])
        return (
            [(got.gradients.get(name) or [tf.zeros_like(values[name])])[0] for name in names],
            [got.statistics.get(pair, values[net.norms[pair].statistics.name]) for pair in pairs],
            [got.scores.get(pair, tf.zeros(3)) for pair in pairs],
        )

    key = tf.stack([tf.constant(seed * 1000 + routes[0].task, tf.int64), tf.cast(step, tf.int64)])
    choice = tf.random.stateless_uniform((), key, 0, len(candidates), tf.int32, alg="philox")
    branches = [functools.partial(branch, term) for term in candidates]
    gradients, statistics, scores = tf.switch_case(choice, branches)
    return Outcome(
        {name: [gradient] for name, gradient in zip(names, gradients, strict=True)},
        dict(zip(pairs, statistics, strict=True)),
        dict(zip(pairs, scores, strict=True)),
    )
