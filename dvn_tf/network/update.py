"""One training step: gradients, decay, the optimizer, and batch-norm statistics."""

import keras
import tensorflow as tf

from dvn_tf.network.layers import LevelNorms
from dvn_tf.network.objective import Batch, Objective

STATISTICS_RATE = 0.1


def move_statistics(
    norms: LevelNorms, seen: tf.Tensor, rate: tf.Tensor | float = STATISTICS_RATE
) -> None:
    """Moves the stored means and variances towards a batch's."""
    stored = tf.convert_to_tensor(norms.statistics.value)
    # A float16 overflow skips the step, and must not stay in the statistics either.
    seen = tf.where(tf.math.is_finite(seen), seen, stored)
    norms.statistics.assign(stored + rate * (seen - stored))


class Update:
    """Applies an objective to its network, once a call, on each replica."""

    def __init__(
        self,
        objective: Objective,
        optimizer: keras.optimizers.Optimizer,
        decay: float,
        sample_levels: bool = False,
    ) -> None:
        self.objective, self.optimizer = objective, optimizer
        self.decay, self.sample_levels = decay, sample_levels

    def __call__(self, batch: Batch) -> tf.Tensor:
        """Returns, for each (task, level), the summed loss, the hits and the images."""
        net, optimizer = self.objective.net, self.optimizer
        weights = {n: w for n, w in self.objective.weights.items() if w.trainable}
        if not optimizer.built:
            optimizer.build(list(weights.values()))
        step = tf.identity(optimizer.iterations.value)
        replicas = tf.distribute.get_strategy().num_replicas_in_sync

        def scale(loss: tf.Tensor) -> tf.Tensor:
            # The optimizer sums the replicas' gradients.
            return optimizer.scale_loss(loss / replicas)

        outcome = self.objective.differentiate(self.objective.terms(batch), scale)
        decay = scale(tf.constant(self.decay, tf.float32))
        pairs = []
        for name, weight in weights.items():
            if summands := outcome.gradients.get(name):
                if self.decay and len(weight.shape) > 1:
                    summands = [*summands, decay * weight.value]
                pairs.append((tf.add_n(summands) if summands[1:] else summands[0], weight))
        optimizer.apply_gradients(pairs)

        # Early batches count for more, so the statistics are right after a short run too.
        rate = tf.maximum(STATISTICS_RATE, 2 / (tf.cast(step, tf.float32) + 2))
        for pair, seen in outcome.statistics.items():
            move_statistics(net.norms[pair], seen, rate)
        return tf.stack([outcome.scores.get(pair, tf.zeros(3)) for pair in net.layout.pairs()])
