"""The recipes' optimizer."""

import keras
import tensorflow as tf

MOMENTUM = 0.9


class FusedNesterov(keras.optimizers.SGD):
    """Keras' SGD with Nesterov momentum, in one operation for each weight instead of a dozen.

    A network has a weight for every block of every layer, so this shortens start-up.
    """

    def __init__(self) -> None:
        super().__init__(0.0, MOMENTUM, nesterov=True)

    def build(self, variables: list[keras.Variable]) -> None:
        super().build(variables)
        # Under a strategy, `update_step` is given each device's copy of a weight in turn.
        copies = tf.distribute.get_strategy().experimental_local_results
        momentum_of = {
            copy.ref(): momentum_copy
            for variable, momentum in zip(variables, self.momentums, strict=True)
            for copy, momentum_copy in zip(
                copies(variable.value), copies(momentum.value), strict=True
            )
        }
        self._momentum_of = momentum_of.__getitem__

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, rate: tf.Tensor) -> None:
        tf.raw_ops.ResourceApplyKerasMomentum(
            var=variable.handle,
            accum=self._momentum_of(variable.ref()).handle,
            lr=rate,
            grad=gradient,
            momentum=MOMENTUM,
            use_nesterov=True,
        )
