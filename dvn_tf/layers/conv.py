"""The paper's convolution: intraconnections within units, and interconnections between them."""

from typing import Any, Self

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable, with_weights
from dvn_tf.layers.passes import Affine, Graph, Pass, Site
from dvn_tf.layers.slices import Seed, Sliced, generator, widest, xavier
from dvn_tf.layers.windows import FLOAT32, stock_padded
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part

ONNX_ORDER = (3, 2, 0, 1)


@serializable
class UnitConv2D(UnitLayer, kind="conv"):
    """A convolution without bias, whose kernel is a block for each pair of units in use.

        conv = UnitConv2D(Layout.paper(2), in_filters=16, filters=32, kernel_size=3)
        y = conv(x, task=1, level=1)        # from 8 channels to 16

    A level gets what the dense kernel would give with the other blocks at zero. The padding is
    Keras' "same", or with `centred`, PyTorch's.
    """

    FOLDS = True

    def __init__(
        self,
        layout: Layout,
        in_filters: int,
        filters: int,
        kernel_size: int,
        strides: int = 1,
        *,
        centred: bool = False,
        seed: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs)
        self.check_sizes(
            in_filters=in_filters, filters=filters, kernel_size=kernel_size, strides=strides
        )
        self.in_filters, self.filters = in_filters, filters
        self.kernel_size, self.strides, self.centred = kernel_size, strides, centred
        inputs, outputs = layout.channels(in_filters), layout.channels(filters)
        kernel, rng = Sliced({2: inputs, 3: outputs}), generator(seed)
        for i, o in layout.blocks():
            fans = sum(widest(layout.table, (i, o), side) for side in (inputs, outputs))
            shape = (kernel_size, kernel_size, inputs[i], outputs[o])
            values = xavier(rng, shape, fans * kernel_size**2)
            self.hold(kernel, (i, o), Part("block", (i, o)), f"_kernel_{i}_{o}", values)

    @classmethod
    def from_site(cls, site: Site, **kwargs: Any) -> Self:
        return cls(
            site.layout, site.in_filters, site.step.width, **site.window, seed=site.rng, **kwargs
        )

    def call(self, x: tf.Tensor, task: int, level: int, shared: Pass | None = None) -> tf.Tensor:
        (kernel,) = self.read(task, level, shared)
        self.check_channels(x, task, level, kernel.shape[2])
        return (shared or Pass()).convolve(x, tf.cast(kernel, x.dtype), self.strides, self.centred)

    def stock(self, x: Any, task: int, level: int, then: Affine | None = None) -> keras.KerasTensor:
        return stock_conv(x, self.read(task, level)[0], self.strides, self.centred, then)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        kernel = graph.weight(self.views(task, level)[0], order=ONNX_ORDER)
        window = graph.window(x, self.kernel_size, self.strides, self.centred)
        return graph.node("Conv", x, kernel, **window)


def stock_conv(
    x: keras.KerasTensor, kernel: tf.Tensor, stride: int, centred: bool, then: Affine | None
) -> keras.KerasTensor:
    """A `Conv2D` with this kernel, and with any gain and shift folded into it."""
    side, _, _, filters = kernel.shape
    x, mode = stock_padded(x, side, stride, centred)
    conv = keras.layers.Conv2D(filters, side, stride, mode, use_bias=bool(then), **FLOAT32)
    return with_weights(conv, x, [kernel * then[0], then[1]] if then else [kernel])
