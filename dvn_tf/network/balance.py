"""What the `balanced` recipe changes in a step, to lower what sharing costs in accuracy."""

import collections
import functools
import math
from collections.abc import Mapping, Sequence

import tensorflow as tf

from dvn_tf.network import sampling
from dvn_tf.network.objective import Objective
from dvn_tf.spec.phases import parts_of_level

LABEL_SMOOTHING = 0.1
LOWER_LEVEL_WEIGHT = 0.5
# A task's weight follows its number of classes only over the range in which that was measured.
FEWEST_CLASSES, MOST_CLASSES = 10, 100


class Balance:
    """A weight for each loss of an objective, and a divisor for each gradient.

    The divisor is the root of the summed squares of the weights of the losses that reach a
    variable. So a network that shares nothing trains as it would alone.

    With `tie`, tasks whose input layers have one shape train them as one layer.
    """

    def __init__(self, objective: Objective, sample_levels: bool, tie: bool) -> None:
        self._objective = objective
        net, phase = objective.net, objective.phase
        self.weights: dict[tuple[int, int], float] = {}
        squares: dict[object, float] = collections.defaultdict(float)
        for task in (*phase.labelled, *phase.distilled):
            classes = min(max(len(net.tasks[task - 1].classes), FEWEST_CLASSES), MOST_CLASSES)
            levels = net.layout.levels(task)
            for level in levels:
                weight = (1 if level == levels[-1] else LOWER_LEVEL_WEIGHT) / math.log10(classes)
                self.weights[task, level] = weight
                chance = sampling.chance(net.layout, task, level) if sample_levels else 1
                for part in parts_of_level(net.layout, task, level):
                    squares[part] += chance * weight**2
        groups = collections.defaultdict(list)
        for part, variable in net.parts():
            if variable.name in objective.weights:
                key: object = variable.name
                if tie and part.kind == "input" and part.task:
                    key = part.units, net.architecture.input_layer(part.task), phase.rate(part)
                groups[key].append((variable.name, squares[part]))
        self._groups = [
            ([name for name, _ in group], math.sqrt(sum(square for _, square in group)))
            for group in groups.values()
        ]

    def equalise(self) -> None:
        """Gives tied variables one first value. Equal gradients then keep them equal."""
        variables = self._objective.weights
        for (first, *others), _ in self._groups:
            for name in others:
                variables[name].assign(variables[first].numpy())

    def gradients(self, summands: Mapping[str, Sequence[tf.Tensor]]) -> dict[str, list[tf.Tensor]]:
        """Each variable's one balanced summand, from those of the weighted losses."""
        found: dict[str, list[tf.Tensor]] = {}
        constant = functools.cache(tf.constant)
        for names, divisor in self._groups:
            parts = [each for name in names for each in summands[name]]
            total = (tf.add_n(parts) if parts[1:] else parts[0]) / constant(divisor)
            found |= {name: [total] for name in names}
        return found
