"""What the `balanced` recipe changes in a step, to lower what sharing costs in accuracy."""

import collections
import math

from dvn_tf.layers.body import Body
from dvn_tf.network import sampling
from dvn_tf.spec.phases import Phase, parts_of_level

LABEL_SMOOTHING = 0.1
LOWER_LEVEL_WEIGHT = 0.5
# A task's weight follows its number of classes only over the range in which that was measured.
MIN_CLASSES, MAX_CLASSES = 10, 100


class Balance:
    """A weight for each loss of a phase, and a divisor for each gradient.

    The divisor is the root of the summed squares of the weights of the losses that reach a
    variable. So a network that shares nothing trains as it would alone.

    With `tie`, tasks whose input layers have one shape train them as one layer: `tied` names
    the variable whose gradient and divisor another one shares.
    """

    def __init__(self, body: Body, phase: Phase, sample_levels: bool, tie: bool) -> None:
        architecture, layout = body.architecture, body.layout
        self.weights: dict[tuple[int, int], float] = {}
        squares: dict[object, float] = collections.defaultdict(float)
        for task in (*phase.labelled, *phase.distilled):
            classes = min(max(len(architecture.task(task).classes), MIN_CLASSES), MAX_CLASSES)
            levels = layout.levels(task)
            for level in levels:
                weight = (1 if level == levels[-1] else LOWER_LEVEL_WEIGHT) / math.log10(classes)
                self.weights[task, level] = weight
                chance = sampling.chance(layout, task, level) if sample_levels else 1
                for part in parts_of_level(layout, task, level):
                    squares[part] += chance * weight**2
        groups, trained = collections.defaultdict(list), set(phase.trained_parts(layout))
        for part, variable in body.parts():
            if variable.trainable and part in trained:
                key: object = variable.name
                if tie and part.kind == "input" and part.task:
                    key = part.units, architecture.input_layer(part.task), phase.rate(part)
                groups[key].append((variable, squares[part]))
        self._groups = [[variable for variable, _ in group] for group in groups.values()]
        self.tied = {other.name: first.name for first, *others in self._groups for other in others}
        self.divisors = {
            group[0][0].name: math.sqrt(sum(square for _, square in group))
            for group in groups.values()
        }

    def equalise(self) -> None:
        """Gives tied variables one first value. Equal gradients then keep them equal."""
        for first, *others in self._groups:
            for variable in others:
                variable.assign(first.numpy())
