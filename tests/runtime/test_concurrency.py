import concurrent.futures
import os
import threading
import weakref

import numpy as np
import pytest

from dvn_tf.runtime import Runtime, active
from dvn_tf.runtime.engine import Engines
from tests.export.networks import python
from tests.runtime.scenarios import BUNDLE, IMAGE, answers


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")
@pytest.mark.parametrize(
    "scenario",
    [
        "forked_workers_change_level",
        "a_child_does_not_wait_for_its_parents_threads",
        "a_handler_interrupts_every_line",
    ],
)
def test_a_server(scenario):
    python("-m", "tests.runtime.scenarios", scenario)


@pytest.fixture
def alive(monkeypatch):
    """The engines that exist, and how many did as each was about to be loaded."""
    engines, counts, load = weakref.WeakSet(), [], Engines.load

    def counted(*arguments, **options):
        counts.append(len(engines))
        engines.add(engine := load(*arguments, **options))
        return engine

    monkeypatch.setattr(Engines, "load", counted)
    return engines, counts


@pytest.mark.parametrize("dense", [False, True])
def test_old_levels_leave_before_new_ones_are_read(alive, dense):
    with Runtime(BUNDLE, dense=dense) as runtime:
        for levels in ({1: 1}, {1: 2}, {2: 1}):
            runtime.activate(levels)
    assert (len(alive[0]), alive[1]) == (0, [0, 0, 0])


def test_a_stalled_prediction_holds_up_no_change_and_ends_at_its_own_level(alive, monkeypatch):
    monkeypatch.setattr(active, "DRAIN_SECONDS", 0.01)
    (task, wanted), runtime = answers(), Runtime(BUNDLE, dense=False)
    runtime.activate({task: 2})
    entered, go = threading.Event(), threading.Event()

    def frames():
        yield IMAGE
        entered.set()
        assert go.wait(60)
        yield IMAGE

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(runtime.predict, task, frames())
        assert entered.wait(60)
        runtime.activate({task: 1})
        np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[1], atol=1e-5)
        runtime.close()
        assert len(alive[0]) == 1
        go.set()
        np.testing.assert_allclose(running.result(), wanted[2].repeat(2, 0), atol=1e-5)
    assert not alive[0]


def test_no_read_moves_the_offset_that_forked_workers_share():
    with Runtime(BUNDLE) as runtime:
        runtime.activate()
        assert runtime._bundle._weights._file.tell() == 0
