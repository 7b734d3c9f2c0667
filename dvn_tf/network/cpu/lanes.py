"""In which groups and order a step's terms run, so that its memory stays bounded."""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import tensorflow as tf

from dvn_tf.network.forward import Form
from dvn_tf.network.gradients import Outcome
from dvn_tf.network.objective import Term

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

DEEPEST_PAIRED = 50  # steps. A pair is traced apart from a single term, which is slow if deep.
MOST_ACTIVATIONS_FOR_A_WEIGHT = 10
USUAL_BATCH_SIZE = 128

Job = tuple[Callable[[Sequence[Term]], Outcome], Sequence[Term]]


def groups(net: "VirtualNetwork", terms: Sequence[Term]) -> list[list[Term]]:
    """Terms with the same units go in pairs where moving the kernels is much of their work."""
    alike = collections.defaultdict(list)
    for term in terms:
        alike[term.route.units(net)].append(term)
    shallow = len(net.architecture.backbone.steps) <= DEEPEST_PAIRED
    found = []
    for units, same in alike.items():
        weights = net.architecture.block_parameters(itertools.product(units, units))
        heavy = weights * MOST_ACTIVATIONS_FOR_A_WEIGHT >= _activations(net, same[0])
        size = 2 if heavy and shallow else 1
        found += [same[at : at + size] for at in range(0, len(same), size)]
    return found


def _activations(net: "VirtualNetwork", term: Term) -> int:
    """The values that a term keeps for its backward pass: each batch norm's input and output."""
    form, maps = (
        Form.of(net, [term.route], net.compute_dtype),
        net.architecture.map_sizes(term.route.task),
    )
    each = sum(
        math.prod(maps[at]) * sum(form.channels[at]) for at in form.backbone.positions("norm")
    )
    return 2 * each * (term.route.images.shape[0] or USUAL_BATCH_SIZE)


def in_lanes(net: "VirtualNetwork", jobs: Sequence[Job]) -> Outcome:
    """Runs jobs two at a time. All at once, every network's activations would be held.

    One lane takes half of the work, from the largest job down. The other takes the rest from the
    smallest up, so that two of the largest do not meet.
    """

    def work(job: Job) -> int:
        return sum(net.cost(term.route.task, term.route.level).macs for term in job[1])

    down: list[Job] = []
    up: list[Job] = []
    room = sum(map(work, jobs)) / 2
    for job in sorted(jobs, key=work, reverse=True):
        if work(job) <= room:
            room -= work(job)
            down.append(job)
        else:
            up.insert(0, job)
    total = Outcome()
    for lane in (down, up):
        awaited: list[tf.Tensor] = []
        for run, terms in lane:
            with tf.control_dependencies(awaited):
                outcome = run(terms)
            awaited = list(outcome.scores.values())[:1]
            total.add(outcome)
    return total
