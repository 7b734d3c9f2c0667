"""The gradient of a sum of terms, taken group by group so that memory stays bounded."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import tensorflow as tf

from dvn_tf.network.forward import forward
from dvn_tf.network.losses import score
from dvn_tf.network.objective import Term

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

GROUPS_AT_ONCE = 2
MOST_TERMS_IN_A_GROUP = 4

Pair = tuple[int, int]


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


@dataclass(frozen=True)
class Differentiator:
    """Differentiates `scale(loss)` with respect to `sources`, which are named tensors."""

    net: "VirtualNetwork"
    sources: Mapping[str, tf.Tensor]
    scale: Callable[[tf.Tensor], tf.Tensor]

    def __call__(
        self, group: Sequence[Term], kernels: Callable[[], Mapping[int, tf.Tensor]] = dict
    ) -> Outcome:
        """Goes forward and back through terms that share their units."""
        outcome, loss, routes = Outcome(), tf.zeros([]), [term.route for term in group]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(self.sources)
            outputs = forward(self.net, routes, self.net.compute_dtype, kernels(), training=True)
            for (route, target), (logits, statistics) in zip(group, outputs, strict=True):
                mean, scores = score(logits, target)
                loss += mean
                if statistics is not None:
                    outcome.statistics[route.task, route.level] = statistics
                    # A fused ReLU turns NaN into 0, which would hide a run that has blown up.
                    sound = tf.math.is_finite(tf.reduce_sum(statistics))
                    scores = tf.where(sound, scores, float("nan"))
                outcome.scores[route.task, route.level] = scores
            loss = self.scale(loss)
        gradients = tape.gradient(loss, self.sources)
        outcome.gradients = {name: [g] for name, g in gradients.items() if g is not None}
        return outcome


Job = tuple[Callable[[Sequence[Term]], Outcome], Sequence[Term]]


def groups(net: "VirtualNetwork", terms: Sequence[Term]) -> list[list[Term]]:
    """Terms with the same units, which can share one assembled kernel."""
    alike = collections.defaultdict(list)
    for term in terms:
        alike[frozenset(net.layout.units(term.route.task, term.route.level))].append(term)
    size = MOST_TERMS_IN_A_GROUP
    return [same[at : at + size] for same in alike.values() for at in range(0, len(same), size)]


def in_lanes(net: "VirtualNetwork", jobs: Sequence[Job]) -> Outcome:
    """Runs jobs a few at a time. All at once, every network's activations would be held."""

    def work(job: Job) -> int:
        return sum(net.cost(term.route.task, term.route.level).macs for term in job[1])

    inputs = {weight.name for part, weight in net.parts() if part.kind == "input"}
    lanes: list[tuple[int, list[tf.Tensor]]] = [(0, [])] * GROUPS_AT_ONCE
    total = Outcome()
    for job in sorted(jobs, key=work, reverse=True):
        lanes.sort(key=lambda lane: lane[0])
        (load, awaited), (run, terms) = lanes[0], job
        with tf.control_dependencies(awaited):
            routes = [dataclasses.replace(r, images=tf.identity(r.images)) for r, _ in terms]
        outcome = run([Term(route, t.target) for route, t in zip(routes, terms, strict=True)])
        # The input layers' gradients are the last that a backward pass computes.
        last = [
            g for name, summands in outcome.gradients.items() if name in inputs for g in summands
        ]
        lanes[0] = (load + work(job), last or list(outcome.scores.values()))
        total.add(outcome)
    return total
