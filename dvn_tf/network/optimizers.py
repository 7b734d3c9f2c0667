"""The recipes' optimizers, in one operation for each weight where Keras' take a dozen.

A network has a weight for every block of every layer, so this shortens start-up.
"""

from collections.abc import Mapping

import keras
import tensorflow as tf

MOMENTUM = 0.9
SQUARES_MOMENTUM = 0.999
EPSILON = 1e-7


class FusedOptimizer(keras.optimizers.Optimizer):
    """An optimizer whose weights may each have their own multiple of the learning rate."""

    SLOTS: tuple[str, ...]

    def __init__(self, learning_rate: float = 0.0) -> None:
        super().__init__(learning_rate=learning_rate)
        self._multiples: dict[str, float] = {}

    def scale_rates(self, multiples: Mapping[str, float]) -> None:
        """Sets the multiples, by weight name, before `build`."""
        self._multiples = dict(multiples)

    def build(self, variables: list[keras.Variable]) -> None:
        super().build(variables)
        # Under a strategy, `update_step` is given each device's copy of a weight in turn.
        copies = tf.distribute.get_strategy().experimental_local_results
        named: dict[str, keras.Variable] = {}
        own = {}
        for weight in variables:
            slots = [self.add_variable_from_reference(weight, slot) for slot in self.SLOTS]
            named |= {f"{n}.{weight.name}": slot for n, slot in zip(self.SLOTS, slots, strict=True)}
            for copy, *kept in zip(*(copies(v.value) for v in (weight, *slots)), strict=True):
                own[copy.ref()] = self._multiples.get(weight.name, 1.0), kept
        # As functions, since Keras would track the variables in a dictionary a second time.
        self.named_slots, self._own = named.copy, own.__getitem__

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, rate: tf.Tensor) -> None:
        multiple, slots = self._own(variable.ref())
        handles = [each.handle for each in (variable, *slots)]
        self._apply(gradient, rate if multiple == 1 else multiple * rate, *handles)

    def _apply(self, gradient: tf.Tensor, rate: tf.Tensor, *handles: tf.Tensor) -> None:
        raise NotImplementedError


class FusedNesterov(FusedOptimizer):
    """SGD with Nesterov momentum."""

    SLOTS = ("momentum",)

    def _apply(self, gradient: tf.Tensor, rate: tf.Tensor, *handles: tf.Tensor) -> None:
        tf.raw_ops.ResourceApplyKerasMomentum(
            **dict(zip(("var", "accum"), handles, strict=True)),
            lr=rate,
            grad=gradient,
            momentum=MOMENTUM,
            use_nesterov=True,
        )


class FusedAdam(FusedOptimizer):
    """Adam."""

    SLOTS = ("momentum", "squares")

    def _apply(self, gradient: tf.Tensor, rate: tf.Tensor, *handles: tf.Tensor) -> None:
        steps = tf.cast(self.iterations, tf.float32) + 1
        tf.raw_ops.ResourceApplyAdam(
            **dict(zip(("var", "m", "v"), handles, strict=True)),
            beta1_power=MOMENTUM**steps,
            beta2_power=SQUARES_MOMENTUM**steps,
            lr=rate,
            beta1=MOMENTUM,
            beta2=SQUARES_MOMENTUM,
            epsilon=EPSILON,
            grad=gradient,
        )


def for_recipe(name: str) -> type[FusedOptimizer]:
    """A recipe's kind of optimizer."""
    return FusedAdam if name == "fine_tune" else FusedNesterov


def sync_overflow(
    optimizer: keras.optimizers.Optimizer, gradients: list[tuple[tf.Tensor, keras.Variable]]
) -> list[tuple[tf.Tensor, keras.Variable]]:
    """Makes an overflow on any replica show on all: Keras' loss scaler asks only the first."""
    context = tf.distribute.get_replica_context()
    scaled = isinstance(optimizer, keras.optimizers.LossScaleOptimizer)
    if not scaled or context.num_replicas_in_sync == 1:
        return gradients
    total = tf.add_n([tf.reduce_sum(gradient) for gradient, _ in gradients])
    flag = 1 - tf.cast(tf.math.is_finite(total), tf.float32)
    (first, weight), *others = gradients
    return [(tf.where(context.all_reduce("SUM", flag) > 0, float("nan"), first), weight), *others]
