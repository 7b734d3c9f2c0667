import os

import pytest
from hypothesis import settings

import dvn_tf  # noqa: F401  (before TensorFlow, which it configures)

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["DVN_CACHE"] = str(tmp_path_factory.mktemp("cache"))
