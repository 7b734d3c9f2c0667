import numpy as np
import pytest
import tensorflow as tf
from safetensors.numpy import save_file

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.pretrained import shrinking
from dvn_tf.pretrained.loading import load_pretrained
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.spec.progress import silent
from tests import timm_like

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def pixels(count, shape, seed=0):
    rng = np.random.default_rng(seed)
    brightness = rng.uniform(0.1, 1, (count, 1, 1, shape[2]))
    return (rng.integers(0, 256, (count, *shape)) * brightness).astype(np.uint8)


def started(folder, found, method, shapes, fitting=4):
    """A network whose logits are its features."""
    save_file(found, folder / "model.safetensors")
    weights = read_pretrained(folder)
    width = weights.backbone.steps[-1].width
    tasks = [dvn.Task(f"t{n}", width, shape) for n, shape in enumerate(shapes)]
    layout = methods.find(method, "train")[1](len(tasks), None).layout
    net = dvn.VirtualNetwork(tasks, weights.backbone.name, layout, seed=0)
    batches = [tf.constant(pixels(fitting, shape, seed=1)) for shape in shapes]
    load_pretrained(net.body, weights.weights, lambda: batches, silent)
    for pair in layout.pairs():
        kernel = net.get_layer("head").views(*pair)[0]
        assert not np.any(kernel.tensor())
        kernel.assign(np.eye(*kernel.shape))
    return net


def assert_same(ours, theirs, share=1e-4):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=share * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("depth", "method"), [(18, "narrowed"), (18, "independent"), (34, "dvn"), (50, "narrowed")]
)
def test_the_top_level_computes_the_originals_features(tmp_path, depth, method):
    found = timm_like.tensors(depth)
    net = started(tmp_path, found, method, [(40, 33, 3), (8, 8, 1)])
    for task in net.tasks:
        images = pixels(3, task.image_shape)
        assert_same(net(images, task.name), timm_like.features(found, images))
    assert all(np.isfinite(weight).all() for weight in net.get_weights())


def doubled(found):
    """The same function from twice the channels, each beside its twin."""
    wide = {name: np.repeat(v, 2, 0) for name, v in found.items() if v.ndim}
    inner = (name for name, v in wide.items() if v.ndim == 4 and name != "conv1.weight")
    return wide | {name: np.repeat(wide[name], 2, 1) / 2 for name in inner}


@pytest.mark.parametrize("depth", [18, 50])
def test_shrinking_finds_a_network_that_was_doubled(tmp_path, monkeypatch, depth):
    monkeypatch.setattr(shrinking, "RIDGE", 1e-5)
    found, images = timm_like.tensors(depth, first=2), pixels(20, (32, 32, 3))
    wanted, errors = timm_like.features(found, images), {}
    for method in ("narrowed", "dvn"):
        net = started(tmp_path, doubled(found), method, [(32, 32, 3)], fitting=600)
        ours = net(images, 1, 1).numpy()
        # Each feature of the original must be among ours, in whatever place.
        nearest = np.abs(wanted[:, :, None] - ours[:, None, :]).mean(0).min(1)
        errors[method] = nearest.mean() / wanted.std(0).mean()
    assert errors["narrowed"] < 0.1 < 0.5 < errors["dvn"], errors
