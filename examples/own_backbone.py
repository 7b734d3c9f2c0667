"""A backbone of your own, with a kind of layer of your own: trained, then exported.

python examples/own_backbone.py runs/own
"""

import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf import layers


class Halve(layers.UnitLayer, kind="halve"):
    """2 x 2 average pooling. It has no weights, so any units can use it."""

    def call(self, x: tf.Tensor, task: int, level: int, shared: object = None) -> tf.Tensor:
        return tf.nn.avg_pool2d(x, 2, 2, "SAME")

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        return keras.layers.AveragePooling2D(2, padding="same")(x)

    def onnx(self, graph: Any, x: str, task: int, level: int) -> str:
        return graph.node("AveragePool", x, **graph.window(x, 2, 2, centred=False))


def small_vgg() -> dvn.Backbone:
    """Convolution, batch norm and pooling, three times over."""
    steps = dvn.Steps(width=8, kernel=3)
    for width in (16, 32):
        steps.norm("relu")
        steps.then("halve", kernel=2, stride=2)
        steps.conv(width, kernel=3)
    steps.norm("relu")
    steps.mean()
    return dvn.Backbone("small-vgg", steps)


def stripes(count: int = 160) -> tuple[np.ndarray, list[str]]:
    """Noise that is striped across or down."""
    images = np.random.default_rng(0).integers(0, 128, (count, 12, 12), np.uint8)
    images[0::2, ::3, :] += 127
    images[1::2, :, ::3] += 127
    return images, ["across", "down"] * (count // 2)


def main(folder: Path) -> list[dict[str, Any]]:
    """Returns each level's accuracy."""
    rows = dvn.train({"stripes": stripes()}, folder / "run", backbone=small_vgg(), epochs=5)
    dvn.export_model(folder / "run", folder / "keras", "keras")
    dvn.export_model(folder / "run", folder / "bundle", "bundle")
    return rows


if __name__ == "__main__":
    for row in main(Path(sys.argv[1])):
        print(f"level {row['level']}: {row['parameters']:,} parameters, {row['accuracy']:.0%}")
