import os
import shutil

import pytest

import dvn_tf as dvn
from dvn_tf.export.web import ENGINE_VARIABLE
from tests.web.networks import three_tasks


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """The exported page of three tasks. Tests that change it take a copy."""
    if not (shutil.which("npm") or os.environ.get(ENGINE_VARIABLE)):
        pytest.skip("needs npm on the PATH")
    folder = tmp_path_factory.mktemp("web") / "site"
    dvn.export_model(three_tasks(), folder, "web")
    return folder
