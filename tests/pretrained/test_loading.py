import numpy as np
import pytest
from safetensors.numpy import save_file

import dvn_tf as dvn
from dvn_tf import methods
from tests import timm_like

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def pixels(count, shape, seed=0):
    rng = np.random.default_rng(seed)
    brightness = rng.uniform(0.1, 1, (count, 1, 1, shape[2]))
    return (rng.integers(0, 256, (count, *shape)) * brightness).astype(np.uint8)


def started(folder, found, layout, shapes):
    save_file(found, folder / "model.safetensors")
    tasks = [dvn.Task(f"t{n}", 2, shape) for n, shape in enumerate(shapes)]
    return dvn.VirtualNetwork(tasks, layout=layout, pretrained=folder, seed=0)


def assert_same(ours, theirs, share=1e-4):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=share * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("depth", "method"), [(18, "exits"), (18, "independent"), (34, "dvn"), (50, "exits")]
)
def test_the_top_level_computes_the_originals_features(tmp_path, depth, method):
    found = timm_like.tensors(depth)
    layout = None if method == "exits" else methods.find(method, "train")[1](2, 2).layout
    net = started(tmp_path, found, layout, [(40, 33, 3), (8, 8, 1)])
    for task in net.tasks:
        images = pixels(3, task.image_shape)
        wanted, ours = timm_like.features(found, images), net.features(images, task.name).numpy()
        if method == "exits":  # The last block's means come before its deviations.
            ours = ours[:, -2 * wanted.shape[1] : -wanted.shape[1]]
        assert_same(ours, wanted)
        assert not np.any(net(images, task.name))


def test_a_resnets_levels_end_after_its_stages(tmp_path):
    net = started(tmp_path, timm_like.tensors(34), None, [(8, 8, 3)])
    assert net.layout.spans == ((0, 7), (8, 13), (14, 16))
    assert {weight.name[:4] for weight in net.trainable_weights} == {"head"}


def test_a_narrower_unit_takes_each_layers_first_channels(tmp_path):
    found = timm_like.tensors()
    net = started(tmp_path, found, dvn.Layout([[[1]]], [0.5]), [(8, 8, 3)])
    kernel = found["layer1.0.conv1.weight"].transpose(2, 3, 1, 0)
    np.testing.assert_array_equal(net.get_layer("conv3").read(1, 1)[0], kernel[:, :, :2, :2])
