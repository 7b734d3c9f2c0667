import os
import shutil

import pytest
from hypothesis import settings
from selenium import webdriver

from tests import graphs

os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # Tests may import TensorFlow first.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

QUIET = ("disable-background-networking", "disable-component-update", "disable-sync")


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that the quick ones even out the workers at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["DVN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module")
def quick_runs():
    """For tests of what surrounds a step. Reports are written, but their charts are not drawn."""
    with graphs.optimised(False), pytest.MonkeyPatch.context() as patch:
        patch.setattr("dvn_tf.report.charts.chart", lambda *_: "data:,")
        yield


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("headless", "disable-gpu", "disable-quic", "no-first-run", *QUIET):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
