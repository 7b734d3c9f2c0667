"""One image gets the answer that it gets in a batch, and not from oneDNN's reference kernel."""

import platform

import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from tests import toys
from tests.export.networks import python

SHAPE = (8, 8, 3)
EVERY_WAY = """
import sys, keras, numpy as np, tensorflow as tf, dvn_tf as dvn
from pathlib import Path
from dvn_tf.export.converters import CONVERTERS
from tests import toys

folder, image = Path(sys.argv[1]), np.ones((1, 8, 8, 1), np.float32)
options = toys.QUICK | {"backbone": toys.tiny(), "epochs": 1, "units": 1, "precision": "float32"}
source = toys.source(folder / "a.npz", count=505)
[row] = dvn.train({"a": source}, folder / "run", callbacks=[keras.callbacks.History()], **options)
assert row["examples"] == 101, row  # a batch of 100, and one over
net = dvn.load(folder / "run")
net.predict(image)
tf.function(lambda x: net(x), input_signature=[tf.TensorSpec((None, 8, 8, 1))])(image)
dvn.predict(folder / "run", image, task="a")
for name in ("saved_model", "keras"):
    path = Path(dvn.export_model(net, folder / name, name)[0]["path"])
    assert CONVERTERS[name].open(path)(image)["logits"].shape == (1, 2)
"""


@pytest.mark.parametrize("known", [1, None])
def test_its_logits_are_those_that_it_has_in_a_batch(known):
    net = dvn.VirtualNetwork([dvn.Task("a", 3, SHAPE)], toys.tiny(), seed=0)
    images = np.random.default_rng(0).uniform(0, 255, (3, *SHAPE)).astype(np.float32)
    wanted = net(images).numpy()
    call = tf.function(net, autograph=False).get_concrete_function(tf.TensorSpec((known, *SHAPE)))
    assert call.output_shapes.as_list() == [known, 3]
    for count in [1] if known else [1, 2, 3]:
        np.testing.assert_allclose(call(tf.constant(images[-count:])), wanted[-count:], atol=1e-5)
    np.testing.assert_allclose(net.predict(images, batch_size=2), wanted, atol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="oneDNN's x86 kernels")
def test_no_way_to_ask_takes_the_reference_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", "1")
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
    monkeypatch.setenv("ONEDNN_VERBOSE", "1")
    log = python("-c", EVERY_WAY, tmp_path).stdout.splitlines()
    ran = [line for line in log if ",exec,cpu,convolution," in line]
    assert ran
    assert [line for line in ran if ",convolution,ref" in line] == []
