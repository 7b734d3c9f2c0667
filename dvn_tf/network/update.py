"""One training step: gradients, decay, the optimizer, and batch-norm statistics."""

import functools
from dataclasses import dataclass, field
from typing import Any

import keras
import tensorflow as tf

from dvn_tf.network import sampling
from dvn_tf.network.balance import LABEL_SMOOTHING, Balance
from dvn_tf.network.cpu.lanes import Job, groups, in_lanes
from dvn_tf.network.gradients import Differentiator
from dvn_tf.network.layers import LevelNorms
from dvn_tf.network.objective import Batch, Objective, Term
from dvn_tf.network.operations import read

STATISTICS_RATE = 0.1


def move_statistics(
    norms: LevelNorms, seen: tf.Tensor, rate: tf.Tensor | float = STATISTICS_RATE
) -> None:
    """Moves the stored means and variances towards a batch's."""
    stored = tf.convert_to_tensor(norms.statistics.value)
    norms.statistics.assign(stored + rate * (seen - stored))


@dataclass(eq=False)
class Update:
    """Applies an objective to its network, once a call, on each replica."""

    objective: Objective
    optimizer: keras.optimizers.Optimizer
    decay: float
    sample_levels: bool = False
    seed: int = 0
    balance: Balance | None = None
    _traced: dict[Any, Any] = field(default_factory=dict, init=False)

    def __call__(self, batch: Batch) -> tf.Tensor:
        """Returns, for each (task, level), the summed loss, the hits and the images."""
        net, optimizer, weights = self.objective.net, self.optimizer, self.objective.weights
        if not optimizer.built:
            optimizer.build(list(weights.values()))
        # Keras may hand back the variable itself, which must be read before the update.
        step = tf.convert_to_tensor(keras.ops.convert_to_tensor(optimizer.iterations))
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        # TensorFlow optimises a function again for each call that passes it a constant. This is 1.
        one = tf.cast(step >= 0, tf.float32)
        scale = optimizer.scale_loss(one / replicas)  # The optimizer sums the replicas' gradients.
        values = read({weight.name: weight for _, weight in net.parts()})
        differentiate = Differentiator(self.objective, values, scale, self._traced)
        outcome = in_lanes(net, self._jobs(batch, differentiate, step))
        gradients = self.balance.gradients(outcome.gradients) if self.balance else outcome.gradients
        decay = scale * self.decay
        pairs = []
        for name, weight in weights.items():
            if summands := gradients.get(name):
                if self.decay and len(weight.shape) > 1:
                    summands = [*summands, decay * values[name]]
                gradient = tf.add_n(summands) if summands[1:] else summands[0]
                pairs.append((gradient, weight))
        optimizer.apply_gradients(pairs)

        # Early batches count for more, so the statistics are right after a short run too.
        rate = tf.maximum(STATISTICS_RATE, 2 / (tf.cast(step, tf.float32) + 2))
        for pair, seen in outcome.statistics.items():
            move_statistics(net.norms[pair], seen, rate)
        return tf.stack([outcome.scores.get(pair, tf.zeros(3)) for pair in net.layout.pairs()])

    def _jobs(self, batch: Batch, differentiate: Differentiator, step: tf.Tensor) -> list[Job]:
        net, always = self.objective.net, []
        sampled: dict[int, list[Term]] = {}
        for term in self.objective.terms(batch):
            task, level = term.route.task, term.route.level
            if self.balance:
                term = term._replace(
                    weight=self.balance.weights[task, level], smoothing=LABEL_SMOOTHING
                )
            if self.sample_levels and sampling.chance(net.layout, task, level) < 1:
                sampled.setdefault(task, []).append(term)
            else:
                always.append(term)
        one_of = functools.partial(sampling.one_of, differentiate, step, self.seed)
        jobs: list[Job] = [(differentiate, group) for group in groups(net, always)]
        return jobs + [(one_of, candidates) for candidates in sampled.values()]
