"""A stopped run of the method `narrowed`, which release 63067bb stored and today's lacks."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dvn_tf as dvn
from tests import timm_like
from tests.stored import make

STORED = Path(__file__).with_name("v2-narrowed")


def train(run, **more):
    weights = timm_like.write(Path(run).parent / "tiny.safetensors", first=2)
    options = make.OPTIONS | {"learning_rate": 0.001, "image_size": 16}
    return dvn.train(make.OLD, run, pretrained=weights, **options, **more)


@pytest.mark.slow
def test_the_same_command_continues_it_to_its_recorded_outputs(tmp_path, quick_runs):
    run = shutil.copytree(STORED / "stopped", tmp_path / "run")
    assert [row["units"] for row in train(run)] == [[1], [2]]
    found = make.outputs(run)
    for key, expected in json.loads((STORED / "expected.json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, atol=1e-4)
