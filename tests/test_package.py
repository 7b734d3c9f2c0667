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


@pytest.mark.parametrize(("chosen", "is_on"), [(None, True), ("0", False)])
def test_the_usual_order_of_imports_has_one_dnn_unless_the_user_chose(monkeypatch, chosen, is_on):
    monkeypatch.delenv("TF_ENABLE_ONEDNN_OPTS", raising=False)
    if chosen:
        monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", chosen)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "0")
    done = python(
        "-c",
        "import os, dvn_tf; print(os.environ.get('TF_ENABLE_ONEDNN_OPTS'))\n"
        "import keras, tensorflow as tf; dvn_tf.layers, dvn_tf.train\n"
        "assert tf.config.threading.get_intra_op_parallelism_threads() == 0",
    )
    if platform.machine() == "x86_64":
        assert done.stdout.strip() == (chosen or "1")
        assert ("oneDNN custom operations are on" in done.stderr) == is_on
    assert "without oneDNN" not in done.stderr


def test_another_backend_is_named(monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    code = "import dvn_tf as d\ntry: d.VirtualNetwork\nexcept d.DvnError as e: print(e)"
    assert "KERAS_BACKEND=tensorflow" in python("-c", code).stdout


def test_the_source_uses_no_private_or_legacy_api():
    pattern = r"compat\.v1|keras\.src|tensorflow\.python|__internal__"
    sources = (ROOT / "dvn_tf").rglob("*.py")
    assert [path.name for path in sources if re.search(pattern, path.read_text())] == []
