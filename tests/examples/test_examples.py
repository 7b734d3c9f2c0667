import dataclasses

import pytest

import dvn_tf as dvn
from examples import own_backbone
from tests.export.networks import python


@pytest.mark.slow
def test_a_backbone_from_outside_trains_exports_and_serves_without_its_code(tmp_path):
    rows = own_backbone.main(tmp_path)
    assert rows[0]["parameters"] == 9 * (4 + 4 * 8 + 8 * 16) + 2 * (4 + 8 + 16) + 17 * 2
    assert min(row["accuracy"] for row in rows) > 0.9
    code = (
        "import sys, numpy as np, dvn_tf as dvn\n"
        "image = np.zeros((12, 12), np.uint8); image[::3] = 190\n"
        "print(dvn.predict(sys.argv[1], image + 60)[0]['label'], 'keras' in sys.modules)"
    )
    assert python("-c", code, tmp_path / "bundle").stdout.split() == ["across", "False"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "blur"}, "Import the module that defines it"),
        ({"per_pair": 1}, "must state their layers' parameters"),
        ({"activation": "gelu"}, "activation must be relu"),
        ({"inputs": (7,)}, "must take earlier steps"),
    ],
)
def test_a_faulty_description_is_named(change, cause):
    steps = list(own_backbone.small_vgg().steps)
    steps[3] = dataclasses.replace(steps[3], **change)
    with pytest.raises(dvn.DvnError, match=cause):
        dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], dvn.Backbone("mine", steps))
