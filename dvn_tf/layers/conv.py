"""The paper's equation 2: intraconnections within units, and interconnections between them."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable, with_weights
from dvn_tf.layers.contexts import Affine, BuildContext, CallContext, Graph
from dvn_tf.layers.slices import Seed, SlicedWeight, generator, widest, xavier
from dvn_tf.layers.windows import FLOAT32, keras_padded
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part

ONNX_ORDER = (3, 2, 0, 1)


@serializable
class UnitConv2D(UnitLayer, kind="conv"):
    """A convolution whose kernel is a block for each pair of units in use.

        conv = UnitConv2D(Layout.paper(2), in_filters=16, filters=32, kernel_size=3)
        y = conv(x, task=1, level=1)        # from 8 channels to 16

    A level gets what the dense kernel would give with the other blocks at zero. The padding is
    Keras' "same", or with `centred`, PyTorch's. With `scaled`, each output channel then gets a
    scale and an offset, which is what a batch norm with frozen statistics comes to.
    """

    FOLDS_BATCH_NORM = True

    def __init__(
        self,
        layout: Layout,
        in_filters: int,
        filters: int,
        kernel_size: int,
        strides: int = 1,
        *,
        centred: bool = False,
        scaled: bool = False,
        seed: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs)
        self.check_sizes(
            in_filters=in_filters, filters=filters, kernel_size=kernel_size, strides=strides
        )
        self.in_filters, self.filters, self.scaled = in_filters, filters, scaled
        self.kernel_size, self.strides, self.centred = kernel_size, strides, centred
        inputs, outputs = layout.channels(in_filters), layout.channels(filters)
        kernel, rng = SlicedWeight({2: inputs, 3: outputs}), generator(seed)
        for i, o in layout.blocks():
            fans = sum(widest(layout.table, (i, o), side) for side in (inputs, outputs))
            shape = (kernel_size, kernel_size, inputs[i], outputs[o])
            values = xavier(rng, shape, fans * kernel_size**2)
            self.hold(kernel, (i, o), Part("block", (i, o)), f"_kernel_{i}_{o}", values)
        if scaled:
            hold_scale_and_offset(self, filters)

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        kwargs |= {"scaled": bool(site.step.per_channel), "seed": site.rng}
        return cls(site.layout, site.in_filters, site.step.width, **site.window, **kwargs)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        kernel, *bias = (tf.cast(each, x.dtype) for each in self._folded(task, level, shared))
        self.check_channels(x, task, level, kernel.shape[2])
        y = (shared or CallContext()).convolve(x, kernel, self.strides, self.centred)
        return tf.nn.bias_add(y, *bias) if bias else y

    def stock(self, x: Any, task: int, level: int, then: Affine | None = None) -> keras.KerasTensor:
        return keras_conv(x, self._folded(task, level), self.strides, self.centred, then)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        (kernel, *others), folded = self.views(task, level), self._folded(task, level)[0]
        weights = graph.weight(kernel, folded.numpy(), ONNX_ORDER), *map(graph.weight, others[1:])
        window = graph.window(x, self.kernel_size, self.strides, self.centred)
        return graph.node("Conv", x, *weights, **window)

    def _folded(self, task: int, level: int, shared: CallContext | None = None) -> list[tf.Tensor]:
        kernel, *affine = self.read(task, level, shared)
        return [kernel * affine[0], affine[1]] if affine else [kernel]


def hold_scale_and_offset(layer: UnitLayer, filters: int) -> None:
    """Gives a layer those two for each output channel. Each unit holds its own."""
    channels = layer.layout.channels(filters)
    for name, first in (("scale", 1), ("offset", 0)):
        sliced = SlicedWeight({0: channels})
        for unit in layer.layout.used_units():
            values = np.full(channels[unit], first)
            layer.hold(sliced, (unit,), Part("block", (unit, unit)), f"_{name}_{unit}", values)


def keras_conv(
    x: Any, weights: Sequence[tf.Tensor], stride: int, centred: bool, then: Affine | None
) -> keras.KerasTensor:
    """A `Conv2D` with this kernel and any bias, and with any gain and shift folded into them."""
    side, _, _, filters = weights[0].shape
    if then:
        weights = [weights[0] * then[0], sum(weights[1:]) * then[0] + then[1]]
    x, mode = keras_padded(x, side, stride, centred)
    conv = keras.layers.Conv2D(filters, side, stride, mode, use_bias=len(weights) > 1, **FLOAT32)
    return with_weights(conv, x, weights)
