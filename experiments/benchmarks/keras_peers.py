"""The naive Keras form, and a step's convolutions with nothing else."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from experiments.benchmarks.shapes import Shapes


class MaskedNetwork(keras.Model):
    """Dense kernels times masks, with stock batch norm."""

    def __init__(self, shapes: Shapes, dtype: str) -> None:
        super().__init__(dtype=dtype)
        self.shapes, side = shapes, shapes.input_kernel
        self.first = [
            self.add_weight((side, side, task.image_shape[2], shapes.first_width))
            for task in shapes.tasks
        ]
        self.kernels = [self.add_weight((3, 3, i, o)) for i, o, _ in shapes.convs]
        self.norms, self.heads = {}, {}
        for task, level in shapes.layout.pairs():
            norms = [keras.layers.BatchNormalization(dtype=dtype) for _ in shapes.norm_widths]
            for norm, width in zip(norms, shapes.norm_widths, strict=True):
                norm.build((None, None, None, width))
            head = keras.layers.Dense(len(shapes.tasks[task - 1].classes), dtype="float32")
            head.build((None, shapes.norm_widths[-1]))
            self.norms[task, level], self.heads[task, level] = norms, head
        self.built = True

    def logits(self, x: tf.Tensor, task: int, level: int) -> tf.Tensor:
        """One (task, level), at the cost of the whole width."""
        shapes, norms = self.shapes, iter(self.norms[task, level])

        def mask(width: int) -> np.ndarray:
            values = np.zeros(width, np.float32)
            values[shapes.channels(task, level, width)] = 1
            return values

        def conv(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
            return tf.nn.conv2d(x, tf.cast(kernel, x.dtype), stride, "SAME")

        x = tf.cast((tf.cast(x, tf.float32) - 120) / 64, self.compute_dtype)
        x = conv(x, self.first[task - 1] * mask(shapes.first_width), shapes.tasks[task - 1].stride)
        if shapes.input_norm:
            x = tf.nn.relu(next(norms)(x, training=True))
        for index in range(0, len(shapes.convs), 2):
            y = x
            for at in (index, index + 1):
                inputs, outputs, stride = shapes.convs[at]
                y = tf.nn.relu(next(norms)(y, training=True))
                y = conv(y, self.kernels[at] * np.outer(mask(inputs), mask(outputs)), stride)
            if shapes.convs[index][2] == 2:
                pieces = tf.split(tf.nn.avg_pool2d(x, 2, 2, "SAME"), shapes.units, axis=3)
                x = tf.concat([t for piece in pieces for t in (piece, tf.zeros_like(piece))], 3)
            x += y
        features = tf.reduce_mean(tf.nn.relu(next(norms)(x, training=True)), (1, 2))
        return self.heads[task, level](tf.cast(features, tf.float32) * mask(x.shape[-1]))

    def train_step(self, data: Mapping[str, Any]) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = tf.zeros([])
            for task, level in self.shapes.layout.pairs():
                images, labels = data[self.shapes.tasks[task - 1].name]
                logits = self.logits(images, task, level)
                loss += tf.reduce_mean(
                    tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
                )
        weights = self.trainable_weights
        self.optimizer.apply(tape.gradient(loss, weights), weights)
        return {"loss": loss}


def convolutions(shapes: Shapes, batch_size: int, dtype: str) -> Callable[[], None]:
    """TensorFlow's own forward and backward convolutions of one step, on tensors made once."""
    layers = []
    for task, level in shapes.layout.pairs():
        side, _, colours = shapes.tasks[task - 1].image_shape
        first = (colours, shapes.first_width, shapes.tasks[task - 1].stride)
        for index, (inputs, outputs, stride) in enumerate([first, *shapes.convs]):
            window = 3 if index else shapes.input_kernel
            inputs = inputs * level // shapes.units if index else inputs
            outputs, after = outputs * level // shapes.units, -(-side // stride)
            sizes = (
                (batch_size, side, side, inputs),
                (window, window, inputs, outputs),
                (batch_size, after, after, outputs),
            )
            layers.append(([tf.cast(tf.random.normal(s), dtype) for s in sizes], stride, index))
            side = after

    @tf.function(autograph=False)
    def run() -> list[tf.Tensor]:
        corners = []
        for (x, kernel, upstream), stride, index in layers:
            with tf.GradientTape() as tape:
                tape.watch([x, kernel])
                y = tf.nn.conv2d(x, kernel, stride, "SAME")
            results = [y, *tape.gradient(y, [kernel, x] if index else [kernel], upstream)]
            corners += [result[0, 0, 0, 0] for result in results]
        return corners

    def step() -> None:
        run()[-1].numpy()

    return step
