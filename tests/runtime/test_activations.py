"""The peak of the maps, against sums worked out from the backbones' papers."""

import pytest

import dvn_tf as dvn
from dvn_tf.runtime.activations import activation_bytes
from dvn_tf.spec.architecture import Architecture


@pytest.mark.parametrize(
    ("backbone", "side", "values"),
    [
        # The second block's depthwise convolution reads its sixfold expansion, at a stride of 2.
        ("mobilenetv2", 224, 112 * 112 * 96 + 56 * 56 * 96),
        # A first-stage block keeps its input for the sum, while a convolution reads and writes.
        ("wrn-16-1", 32, 3 * 32 * 32 * 16),
    ],
)
def test_the_peak_is_that_of_the_widest_step(backbone, side, values):
    task = dvn.Task("pets", 2, (side, side, 3))
    layout = dvn.Layout([[[1]]], spans=[(0, 17)] if backbone == "mobilenetv2" else ())
    architecture = Architecture.of([task], backbone, layout)
    # A few pooled features wait for the head.
    assert 0 <= activation_bytes(architecture, "pets", 1) - 4 * values < 1000


def test_info_and_plan_give_each_level_its_own_peak():
    net = dvn.VirtualNetwork([dvn.Task("pets", 2, (8, 8, 1))], "wrn-8-1", dvn.Layout.paper(1, 2))
    half, whole = dvn.info(net)
    assert 2 * half["activation_bytes"] == whole["activation_bytes"] > 0
    (planned,) = dvn.plan(net, half["bytes"])
    assert planned["activation_bytes"] == half["activation_bytes"]
