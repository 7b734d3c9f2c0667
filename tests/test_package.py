import platform
import re

import pytest

import dvn_tf as dvn
from tests.export.networks import ROOT, python


def test_the_light_names_do_not_load_tensorflow():
    python(
        "-c",
        "import sys, dvn_tf as d, dvn_tf.runtime\n"
        "d.Task, d.Layout, d.read_image, d.info, d.plan, d.write_report, d.load_data\n"
        "assert 'tensorflow' not in sys.modules",
    )


@pytest.mark.parametrize("name", dvn.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(dvn, name).__name__ == name
    assert getattr(dvn, name).__doc__
    assert re.search(rf"`{name}[`(]", (ROOT / "docs/api.md").read_text())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="oneDNN is chosen on x86 only")
@pytest.mark.parametrize(("given", "used"), [(None, "1"), ("0", "0")])
def test_one_dnn_is_on_unless_the_user_has_chosen(monkeypatch, given, used):
    monkeypatch.delenv("TF_ENABLE_ONEDNN_OPTS", raising=False)
    if given:
        monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", given)
    done = python("-c", "import os, dvn_tf; print(os.environ['TF_ENABLE_ONEDNN_OPTS'])")
    assert done.stdout.strip() == used
