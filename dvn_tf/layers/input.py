"""Each task's own first layer, from pixels to the channels of its units."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers.base import Pair, serializable
from dvn_tf.layers.contexts import Affine, BuildContext, CallContext, Graph
from dvn_tf.layers.conv import ONNX_ORDER, keras_conv
from dvn_tf.layers.pixels import Pixels
from dvn_tf.layers.slices import Seed, SlicedWeight, WeightView, generator, widest, xavier
from dvn_tf.layers.windows import convolve
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part


@serializable
class TaskConv2D(Pixels, kind="input"):
    """A convolution for each task, of pixels from 0 to 255, with a block for each of its units.

        first = TaskConv2D(Layout.paper(2), filters=16, windows=[(3, 1, 3), (5, 2, 1)])
        y = first(images, task=2, level=1)

    `windows` has each task's kernel size, stride and colours. Pixels enter as
    (pixel - mean) / scale; with three values for these, grey counts as three equal colours.
    """

    FOLDS_BATCH_NORM = True

    def __init__(
        self,
        layout: Layout,
        filters: int,
        windows: Sequence[Sequence[int]],
        *,
        mean: float | Sequence[float] = 120.0,
        scale: float | Sequence[float] = 64.0,
        centred: bool = False,
        seed: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, mean, scale, **kwargs)
        if len(windows) != len(layout.table):
            raise DvnError(f"windows must have an entry for each task; got {windows!r}")
        self.filters, self.windows = filters, [list(window) for window in windows]
        self.centred = centred
        outputs, rng = layout.channels(filters), generator(seed)
        for task, (row, (side, _, colours)) in enumerate(
            zip(layout.table, windows, strict=True), 1
        ):
            kernel = SlicedWeight({3: outputs})
            for unit in sorted(set().union(*row)):
                fans = side**2 * (colours + widest([row], (unit,), outputs))
                values = xavier(rng, (side, side, colours, outputs[unit]), fans)
                part = Part("input", (unit,), task)
                self.hold(kernel, (unit,), part, f"{task}_kernel_{unit}", values)

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        backbone = site.architecture.backbone
        windows = [backbone.input_layer(task) for task in site.architecture.tasks]
        kwargs |= {"name": "input", "mean": backbone.pixel_mean, "scale": backbone.pixel_scale}
        kwargs |= {"centred": backbone.centred, "seed": site.rng}
        return cls(site.layout, site.step.width, windows, **kwargs)

    def views(self, task: int, level: int) -> list[WeightView]:
        return [super().views(task, level)[task - 1]]

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        (kernel,) = self.read(task, level, shared)
        x = super().call(x, task, level, shared)
        self.check_channels(x, task, level, kernel.shape[2])
        return convolve(x, tf.cast(kernel, x.dtype), self.windows[task - 1][1], self.centred)

    def stock(self, x: Any, task: int, level: int, then: Affine | None = None) -> keras.KerasTensor:
        x, stride = super().stock(x, task, level), self.windows[task - 1][1]
        return keras_conv(x, self.read(task, level), stride, self.centred, then)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        side, stride, _ = self.windows[task - 1]
        window = graph.window(x, side, stride, self.centred)
        x = super().onnx(graph, x, task, level)
        kernel = graph.weight(self.views(task, level)[0], order=ONNX_ORDER)
        return graph.node("Conv", x, kernel, **window)

    def inherit(self, old: Self, source: Pair, target: Pair) -> None:
        given = old.slices[source[0] - 1].blocks
        for key, block in self.slices[target[0] - 1].blocks.items():
            if key in given and given[key].shape == block.shape:
                block.assign(given[key].numpy())
