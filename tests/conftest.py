import contextlib
import os

import pytest
from hypothesis import settings

import dvn_tf  # noqa: F401  (before TensorFlow, which it configures)

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

# Deleting a tf.data iterator wakes its autotuner before the stop flag is set. On a busy core the
# tuner runs at once, misses the flag, and is then awaited for up to a minute. Under this Linux
# policy, which child processes inherit, a thread that wakes does not preempt its waker.
with contextlib.suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that the quick ones even out the workers at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["DVN_CACHE"] = str(tmp_path_factory.mktemp("cache"))
