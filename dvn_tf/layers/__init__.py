"""Keras layers that hold disjoint slices, and compute with those of one (task, level).

    layout = dvn.Layout.paper(tasks=2)
    conv = layers.UnitConv2D(layout, in_filters=16, filters=32, kernel_size=3)
    y = conv(x, task=1, level=1)        # x has the level's 8 channels, and y its 16

Widths are those of the whole layer. Maps are [batch, height, width, channels], and hold a level's
units by rising number. Each file here is one kind; `UnitLayer` says how to add another.
"""

# ruff: noqa: E402
from dvn_tf.environment import load_tensorflow

load_tensorflow()

from dvn_tf.layers.add import Add
from dvn_tf.layers.base import UnitLayer
from dvn_tf.layers.conv import UnitConv2D
from dvn_tf.layers.depthwise import UnitDepthwiseConv2D
from dvn_tf.layers.detector import UnknownDetector
from dvn_tf.layers.deviation import GlobalDeviation
from dvn_tf.layers.head import LevelHead
from dvn_tf.layers.input import TaskConv2D
from dvn_tf.layers.mean import GlobalMean
from dvn_tf.layers.multiply import Multiply
from dvn_tf.layers.norm import LevelBatchNormalization
from dvn_tf.layers.pixels import Pixels
from dvn_tf.layers.pool import MaxPool
from dvn_tf.layers.shortcut import UnitShortcut
from dvn_tf.layers.spread import GlobalSpread

__all__ = [
    "Add",
    "GlobalDeviation",
    "GlobalMean",
    "GlobalSpread",
    "LevelBatchNormalization",
    "LevelHead",
    "MaxPool",
    "Multiply",
    "Pixels",
    "TaskConv2D",
    "UnitConv2D",
    "UnitDepthwiseConv2D",
    "UnitLayer",
    "UnitShortcut",
    "UnknownDetector",
]
