"""The depthwise convolution of the mobile backbones."""

from typing import Any, Self

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable, with_weights
from dvn_tf.layers.contexts import BuildContext, CallContext, Graph
from dvn_tf.layers.conv import hold_scale_and_offset
from dvn_tf.layers.slices import Seed, SlicedWeight, generator, xavier
from dvn_tf.layers.windows import FLOAT32, keras_padded, padded
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part


@serializable
class UnitDepthwiseConv2D(UnitLayer, kind="depthwise"):
    """Convolves each channel alone, then scales and offsets it. Each unit holds its own channels.

    Example:
        `UnitDepthwiseConv2D(Layout.paper(2), filters=32, kernel_size=3)(x, task=1, level=1)`
    """

    def __init__(
        self,
        layout: Layout,
        filters: int,
        kernel_size: int,
        strides: int = 1,
        *,
        centred: bool = False,
        seed: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs)
        self.check_sizes(filters=filters, kernel_size=kernel_size, strides=strides)
        self.filters, self.centred = filters, centred
        self.kernel_size, self.strides = kernel_size, strides
        channels, rng = layout.channels(filters), generator(seed)
        kernel = SlicedWeight({2: channels})
        for unit in layout.used_units():
            values = xavier(rng, (kernel_size, kernel_size, channels[unit], 1), 2 * kernel_size**2)
            self.hold(kernel, (unit,), Part("block", (unit, unit)), f"_kernel_{unit}", values)
        hold_scale_and_offset(self, filters)

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        return cls(site.layout, site.step.width, **site.window, seed=site.rng, **kwargs)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        kernel, offset = (tf.cast(each, x.dtype) for each in self._folded(task, level, shared))
        self.check_channels(x, task, level, kernel.shape[2])
        x, mode = padded(x, self.kernel_size, self.strides, self.centred)
        y = tf.nn.depthwise_conv2d(x, kernel, (1, self.strides, self.strides, 1), mode)
        return tf.nn.bias_add(y, offset)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        x, mode = keras_padded(x, self.kernel_size, self.strides, self.centred)
        conv = keras.layers.DepthwiseConv2D(self.kernel_size, self.strides, mode, **FLOAT32)
        return with_weights(conv, x, self._folded(task, level))

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        (kernel, _, offset), folded = self.views(task, level), self._folded(task, level)[0]
        weights = graph.weight(kernel, folded.numpy(), order=(2, 3, 0, 1)), graph.weight(offset)
        window = graph.window(x, self.kernel_size, self.strides, self.centred)
        return graph.node("Conv", x, *weights, group=kernel.shape[2], **window)

    def _folded(self, task: int, level: int, shared: CallContext | None = None) -> list[tf.Tensor]:
        kernel, scale, offset = self.read(task, level, shared)
        return [kernel * scale[:, None], offset]
